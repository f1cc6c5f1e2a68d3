"""The EM steps of a composite model, bound to a batch of data sets."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._kernels.engine.stopping import flat
from mixem._kernels.families.composite import CompositeFamily
from mixem._support.conditions import UNDETERMINED, Finding
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.chunked.data_summary import summarize_data
from mixem.data.convert.arrays import column_name
from mixem.data.noise import with_noise_shrunk
from mixem.data.windows import UNSEEN_CAUSE, are_unseen
from mixem.families.adapter import run_compiled, table_of
from mixem.families.bound import Binding, Overrides, State, Step
from mixem.families.composite.density import CompositeDensity, DensityMaker
from mixem.families.composite.parts import Part, Slot
from mixem.families.steps import Steps


class _PartState(NamedTuple):
    """One part's share of a composite model's State."""

    theta: Floats
    update: Floats
    counts: Floats
    cache: Floats


def _bound(part: Part, binding: Binding) -> Steps:
    """Create one part's Steps, on its columns of the data with a point in place of each
    interval."""
    batch, family = binding.data_summary.batch, part.family
    exact = batch.mapped(
        lambda rows: rows.holding(part.sample(rows.sample)._as_exact(family._lowest))
    )
    prior = binding.prior if family.parameters else None
    data_summary = with_noise_shrunk(summarize_data(exact, 1, family._locate))
    floor = None if binding.floor is None else binding.floor[part.places(batch.d)]
    layout, fixed = part.layout(batch.d), part.fixed(binding.fixed)
    steps = family._bind(
        Binding(
            data_summary,
            layout,
            fixed,
            prior,
            floor,
            binding.ridge,
            binding.is_tied,
            batch.sample._is_cut,
        )
    )
    if "refine" in steps.overrides(textbook=False):
        raise ValueError(
            f"the algorithm of {family!r} has several cycles, so it cannot be a part, and its rows "
            "must be independent: leave its algorithm at the default"
        )
    return steps


class CompositeSteps(Steps):
    """The EM steps of a model that is made of parts, or whose rows are censored or truncated.

    Each part has its own Steps, in `members`. _kernels/families/composite.pyx combines their
    tables, and gives the order of the statistics and of the cache.
    """

    density: CompositeDensity
    kernel: CompositeFamily
    kernel_type: type[CompositeFamily] = CompositeFamily

    def __init__(
        self, parts: Sequence[Part], binding: Binding, make_density: DensityMaker = CompositeDensity
    ) -> None:
        self.parts, self.members = parts, [_bound(part, binding) for part in parts]
        sample, members, layout = binding.data_summary.batch.sample, self.members, binding.layout
        if sample.window is not None and "weights" in binding.fixed:
            raise ValueError("weights cannot be fixed under a window")
        densities, d = [steps.density for steps in members], sample.x.shape[1]
        density = make_density(layout, parts, densities, sample)
        tables = [table_of(steps, steps.overrides(textbook=False)) for steps in members]
        pieces = [
            (
                table,
                part.components,
                np.array(part.places(d)),
                slot.place.start,
                part.family.discrete,
            )
            for table, part, slot in zip(tables, parts, density.slots, strict=True)
        ]
        kernel = self.kernel_type(
            pieces, layout.k, d, layout.size, density.tail, density.counts_all_missing
        )
        super().__init__(binding, density, kernel)
        self.cache_bounds = [*accumulate((t.k + t.cache_size for t in tables), initial=0)]
        self.has_score = all(steps.has_score for steps in members)
        self.exact_score = all(steps.exact_score for steps in members)
        self.counts_in_window = density.windowed and all(part.family.discrete for part in parts)
        self.may_be_irregular = self.counts_in_window or any(s.may_be_irregular for s in members)
        self.extrapolates = any(steps.extrapolates for steps in members)
        self.exact_em = all(steps.exact_em for steps in members)
        self.ascends = sample.window is None and all(steps.ascends for steps in members)
        # A second step takes the statistics about the components' own means.
        self.start_steps = max(2 + 2 * sample._is_cut, *(steps.start_steps for steps in members))
        self.flatness = min(self.flatness, *(steps.flatness for steps in members))
        if sample._is_cut or binding.layout.owners:
            self.flatness = flat
        self.forced_collapse = np.sum([steps.forced_collapse for steps in members], axis=0)
        self.n_unidentified += np.sum([steps.n_unidentified for steps in members], axis=0)
        self.ascends_on_floor = all(s.ascends_on_floor for s in members if s.floored.any())
        self.places: list[tuple[Indices, Indices]] = [
            (np.array(part.components)[:, None], np.array(part.places(self.batch.d)))
            for part in parts
        ]
        for place, steps in zip(self.places, members, strict=True):
            np.logical_or.at(self.floored, place, steps.floored)
            self.forced_columns[:, place[1]] |= steps.forced_columns
        idle = np.ones(self.layout.k, bool)
        for part in parts:
            idle[part.components] &= not part.family.parameters
        self.idle = idle if idle.any() else None
        names = (name for part in parts for name in part.names.values())
        self.unshared = [name for name in names if name not in self.layout.shared]

    def _each(self) -> Iterator[tuple[Part, Slot, Steps]]:
        return zip(self.parts, self.density.slots, self.members, strict=True)

    def _states(self, at: State) -> Iterator[tuple[Slot, Steps, State]]:
        """Split the whole model's state, and yield each part's slot, steps and state."""
        places = pairwise(self.cache_bounds)
        for (_, slot, steps), (first, stop) in zip(self._each(), places, strict=True):
            counts, cache = at.cache[:, first : first + slot.k], at.cache[:, first + slot.k : stop]
            state = _PartState(
                slot.take(at.theta), slot.take(at.update), counts.copy(), cache.copy()
            )
            yield slot, steps, state

    def maximize(self, sets: Indices, theta: Floats, results: Floats) -> Step:
        step = super().maximize(sets, theta, results)
        if self.density.windowed:
            step.collapsed[:] += self._keep_in_window(step.update, theta)
        return step

    def overrides(self, textbook: bool) -> Overrides:
        def maximize(points: Points) -> None:
            self.maximize(points.sets, points.theta, points.statistics).store(points)

        def constrain(points: Points) -> None:
            run_compiled(self, "constrain", points)
            self._keep_in_window(theta := points.vector, points.update)
            points.vector = theta

        return {"maximize": maximize, "constrain": constrain} if self.density.windowed else {}

    def _keep_in_window(self, theta: Floats, before: Floats) -> Mask:
        """Reset the components that have run out of the truncation window to their parameters in
        `before`, in place. Returns a mask `(models, k)` of those components."""
        gone = self.density.runaway(theta)
        for row in np.flatnonzero(gone.any(axis=1)):
            entries = self.layout.entries(dict.fromkeys(self.unshared, gone[row]))
            theta[row, entries] = before[row, entries]
        return gone

    def covariate_means(self, index: int) -> Params:
        found = (part.renamed(steps.covariate_means(index)) for part, _, steps in self._each())
        return {name: means for params in found for name, means in params.items()}

    def _in_whole(self, slot: Slot, entries: Mask) -> Mask:
        """Expand masks over a part's parameter vectors to masks over the whole model's."""
        whole = np.zeros((len(entries), self.layout.size), bool)
        slot.put(whole, entries)
        return whole

    def on_boundary(self, sets: Indices, at: State) -> Mask | None:
        found = super().on_boundary(sets, at)
        if self.is_diagnosed_by_kernel:
            return found
        for slot, steps, state in self._states(at):
            if (entries := steps.on_boundary(sets, state)) is not None:
                found = self._in_whole(slot, entries) | (False if found is None else found)
        return found

    @property
    def is_diagnosed_by_kernel(self) -> bool:
        return not self.counts_in_window and all(s.is_diagnosed_by_kernel for s in self.members)

    def _unseen(self, theta: Floats) -> Mask:
        """Return a mask `(models, k)` of the discrete components that have almost no probability
        inside the truncation window."""
        if not self.counts_in_window:
            return np.zeros((len(theta), self.layout.k), bool)
        return are_unseen(self.density.log_mass(theta))

    def conditions(self, sets: Indices, at: State) -> Array:
        found = super().conditions(sets, at)
        for part, (_, steps, state) in zip(self.parts, self._states(at), strict=True):
            before, new = found[:, part.components], steps.conditions(sets, state)
            found[:, part.components] = np.where((before == 0) | (new == UNDETERMINED), new, before)
        return np.where(self._unseen(at.theta), UNDETERMINED, found)

    def undetermined(self, index: int, theta: Floats, results: Floats) -> list[Finding]:
        findings = []
        for (part, slot, steps), place in zip(
            self._each(), pairwise(self.density.edges), strict=True
        ):
            names = self.batch.sample.columns
            whose = "" if part.columns is None else f"for {column_name(names, part.columns[0])}, "
            findings += [
                Finding(self._in_whole(slot, entries[None])[0], whose + text)
                for entries, text in steps.undetermined(
                    index, slot.take(theta), results[:, slice(*place)].copy()
                )
            ]
        if (unseen := self._unseen(theta)[0]).any():
            masks = dict.fromkeys(self.unshared, unseen) | {"weights": unseen | True}
            findings.append(Finding(self.layout.entries(masks), UNSEEN_CAUSE))
        return findings

    def collapsed_entries(self, theta: Floats, columns: Mask) -> Mask:
        whole = np.zeros((1, self.layout.size), bool)
        for place, (_, slot, steps) in zip(self.places, self._each(), strict=True):
            entries = steps.collapsed_entries(slot.take(theta[None])[0], columns[place])
            slot.put(whole, entries[None])
        return whole.ravel()

    def collapse_causes(self, index: int) -> list[str]:
        causes = (cause for steps in self.members for cause in steps.collapse_causes(index))
        if self.density.windowed:
            return [*dict.fromkeys(causes)] or [
                "too few rows support it, or it runs out of the window: use a lower k"
            ]
        return list(dict.fromkeys(causes))
