"""The E-step and the M-step of components that are mixtures themselves.

With k outer components of m inner ones each, the model is a composite whose only part has all k * m
inner components. _kernels/families/nested.pxi has the compiled steps.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from mixem._kernels.engine.stopping import flat
from mixem._kernels.families.composite import NestedFamily
from mixem._support.conditions import FEWEST_EVENTS, UNDETERMINED, Finding
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.bound import Binding, State
from mixem.families.composite.base import parts_of
from mixem.families.composite.density import CompositeDensity
from mixem.families.composite.parts import Part
from mixem.families.composite.steps import CompositeSteps
from mixem.families.density import Density, Finish, Model, as_results, by_row, by_set
from mixem.families.tails import log_sum

INNER_WEIGHTS = "inner_weights"


class NestedDensity(CompositeDensity):
    """The E-step of a mixture of mixtures. The inner weights act as the mixing weights of its only
    part, which has all inner components."""

    def __init__(
        self, layout: Layout, parts: Sequence[Part], densities: Sequence[Density], sample: Sample
    ) -> None:
        super().__init__(layout, parts, densities, sample)
        self.skips_all_missing = False  # its part, or an enclosing model, handles those rows

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        inner = self.densities[0].prepare(theta[:, self.k :].copy(), sets, given=given)
        self.lengths = [len(inner)]
        return [self.log_weights(theta, ~np.isnan(inner[0])), *inner]

    @quietly
    def inner_joint(self, rows: Batch, model: Model) -> tuple[Floats, Finish]:
        """Return log(inner weight * inner density) as `(k, m, rows)`, and the function that
        computes the inner components' statistics from their posteriors."""
        inner_logs = np.zeros((self.densities[0].k, len(rows.sample)))
        finish = self.densities[0].add_joint(rows.parts[0], model[1:], inner_logs)
        return inner_logs.reshape(self.k, -1, len(rows.sample)), finish

    @quietly
    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        inner_logs, finish_inner = self.inner_joint(rows, model)
        logs = log_sum(inner_logs, 1)
        joint += by_row(model[0].T, rows) + logs

        @quietly
        def finish(posterior: Floats) -> Floats:
            shares = np.nan_to_num(np.exp(inner_logs - logs[:, None])) * posterior[:, None]
            inner = finish_inner(shares.reshape(-1, shares.shape[-1]))
            return np.hstack([as_results(by_set(posterior, rows)), inner])

        return finish


class NestedSteps(CompositeSteps):
    """The EM steps of a mixture of mixtures, with the diagnosis of empty inner components."""

    kernel: NestedFamily
    kernel_type = NestedFamily

    def __init__(self, part: Part, binding: Binding) -> None:
        super().__init__([part], binding, NestedDensity)
        k, layout = self.layout.k, part.layout(self.batch.d)
        kinds, is_moved = np.full(layout.k, -1), np.zeros(layout.size, bool)
        for number, member in enumerate(parts_of(part.family, layout.k)):
            kinds[member.components] = number if member.names else -1
            names = list(member.names.values())
            # Coincident components are moved apart in their first free parameter, the location.
            free = [name for name in names if name not in binding.fixed]
            for name in free if binding.is_tied else free[:1]:
                layout.view(is_moved, name)[...] = name not in layout.shared
                if (is_common := part.family._common_entries(name)) is not None:
                    layout.view(is_moved, name)[:, is_common] = False
        self.has_parameters = (kinds >= 0).reshape(k, -1)
        self.kernel.nest(
            kinds[: layout.k // k].copy(), k + _places(layout), np.r_[np.zeros(k, bool), is_moved]
        )
        # The first M-step leaves the inner components nearly equal. Two more let them separate.
        self.start_steps += 2
        self.flatness, self.may_be_irregular, self.exact_em = flat, True, False
        self.idle = None if self.has_parameters.any() else self.idle

    def _inner_counts(self, cache: Floats) -> Floats:
        """Return the inner components' summed posteriors `(models, k, m)`, from a step's cache."""
        return cache[:, : self.has_parameters.size].reshape(-1, *self.has_parameters.shape)

    def _are_empty(self, sets: Indices, cache: Floats) -> Mask:
        """Return a mask `(models, k, m)` of the inner components that have parameters but almost no
        rows."""
        least = FEWEST_EVENTS * self.data_summary.row_weight[sets, None, None]
        empty: Mask = (self._inner_counts(cache) < least) & self.has_parameters
        return empty

    def conditions(self, sets: Indices, at: State) -> Array:
        ((_, steps, state),) = self._states(at)
        inner = steps.conditions(sets, state).reshape(-1, *self.has_parameters.shape)
        is_undetermined = (inner == UNDETERMINED) | self._are_empty(sets, at.cache)
        return np.where(is_undetermined.any(axis=2), UNDETERMINED, inner.max(axis=2))

    def undetermined(self, index: int, theta: Floats, results: Floats) -> list[Finding]:
        sets, inner = np.array([index]), self.members[0].layout
        is_empty = self._are_empty(sets, self.maximize(sets, theta, results).cache)[0]
        if not is_empty.any():
            return super().undetermined(index, theta, results)
        entries = inner.entries(dict.fromkeys(inner.shapes.keys() - inner.shared, is_empty.ravel()))
        text = "an inner component has no rows: give Nested fewer components"
        return [Finding(np.r_[np.zeros(self.layout.k, bool), entries], text)]


def _places(layout: Layout) -> Indices:
    """Return the indices of each component's unshared entries in the parameter vector.

    The result has a row for each component. Shorter rows are padded by repeating their first index.
    """
    found: list[list[int]] = [[] for _ in range(layout.k)]
    names = list(layout.shapes)[1:]
    for name in compress(names, [name not in layout.shared for name in names]):
        entries = layout.view(np.arange(layout.size), name)
        for c, indices in zip(layout.owners_of(name), entries, strict=True):
            found[c] += indices.ravel().tolist()
    most = max(1, *map(len, found))
    return np.array(
        [indices + (indices or [0])[:1] * (most - len(indices)) for indices in found], np.intp
    )
