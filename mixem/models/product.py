"""The E-step and the family's M-step for a latent structure combined with a family.

Independent rows keep the family's fused sweep. Any other structure splits it: the family gives
log-densities, the structure turns them into posteriors, and the family accumulates its sufficient
statistics.
"""

from functools import partial
from typing import Any

import numpy as np

from mixem._kernels.engine.stopping import flat
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices, Params
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.bound import Binding, State
from mixem.families.composite import base as composite
from mixem.families.composite.density import CompositeDensity
from mixem.families.composite.steps import CompositeSteps
from mixem.families.density import Density, Model
from mixem.families.steps import Steps
from mixem.latent import Latent
from mixem.models.truncation import TruncatedDensity, TruncatedSteps

# The number of log-densities in a block, when kernels do all the work. They fit in the last-level
# cache, and are enough for every thread.
_DENSITIES_AT_ONCE = 1 << 19


class _Density(CompositeDensity):
    """The E-step of a family under a latent structure other than independent rows.

    A prepared model ends with the structure's data summary and the parameter vector, and a sweep's
    results end with the structure's statistics. `add_joint` treats the rows as independent with the
    same mixing weights, which is what starts and moves work on.
    """

    def __init__(self, latent: Latent, layout: Layout, *arguments: Any) -> None:
        self.latent, self.tail = latent, latent.n_statistics(layout.k)
        super().__init__(layout, *arguments)
        self.sufficient &= latent.is_sufficient
        self.is_fused, self.skips_all_missing, self.counts_all_missing = False, True, False

    @property
    def block_rows(self) -> int:
        is_compiled = all(density.is_compiled for density in self.densities)
        return max(super().block_rows, _DENSITIES_AT_ONCE // self.k * is_compiled)

    def encode(self, batch: Batch) -> Batch:
        """Encode the rows for the structure and the family, including rows of zero weight, whose
        densities are still needed.
        """
        rows = batch.refilled(weight=None)
        if (encoded := self.latent.encode(rows.sample)) is not rows.sample:
            rows = rows.holding(encoded)
        rows.has_missing = batch.has_missing
        return self._encode_parts(rows, batch).refilled(weight=batch.sample.weight)

    def working(self, theta: Floats) -> Floats:
        self.latent.working(self.layout.views(theta := super().working(theta)))
        return theta

    def public(self, theta: Floats) -> Floats:
        self.latent.public(self.layout.views(theta := super().public(theta)))
        return theta

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        none = np.zeros((len(theta), self.latent.n_summary))
        summary = none if self.summaries is None else self.summaries[sets]
        return [*super().prepare(theta, sets, given=given), summary, theta]

    def weigh(self, rows: Batch, model: Model, joint: Floats, options: dict[str, Any]) -> Floats:
        """Run the latent structure's E-step, turning the log-densities `joint` into posteriors."""
        params = self.layout.views(model[-1]) | {"summary": model[-2]}
        return self.latent.weigh(rows, params, joint, options)

    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        unweighted = [np.where(np.isnan(model[0]), np.nan, 0), *model[1:]]
        return super().sweep(rows, sets, unweighted, statistics=statistics, **options)


class _Steps(CompositeSteps):
    """A family's E- and M-steps under a latent structure other than independent rows.

    The cache of each point ends with the structure's statistics.
    """

    density: _Density

    def __init__(self, latent: Latent, family: Family, binding: Binding) -> None:
        self.latent, k = latent, binding.layout.k
        super().__init__(composite.parts_of(family, k), binding, partial(_Density, latent))
        self.summaries = self.density.summaries = latent.summary(self.batch)
        self.kernel.bind(self.summaries)
        if latent.may_diverge:  # its parameters may diverge, which becomes apparent only late
            self.flatness = flat

    # The engine needs the following only for the family's parameters, but other callers need them
    # for the structure's too.

    def guess(self, sets: Indices) -> Params:
        return super().guess(sets) | self.latent.guess(self.layout.k)

    def covariate_means(self, index: int) -> Params:
        return super().covariate_means(index) | self.latent.covariate_means(self.summaries[index])

    def scales(self, at: State) -> Floats:
        scales = np.where(self.layout.places(self.layout.latent[1:]), 1, super().scales(at))
        self.latent.scales(at.cache[:, -self.density.tail :], self.layout.views(scales))
        return np.where(self.layout.places(self.latent.derived), 0, scales)


def density_for(latent: Latent, family: Family, layout: Layout, sample: Sample) -> Density:
    """Return the Density (the E-step) of a model, for samples with the same fields as `sample`."""
    if latent.is_fused:
        return composite.density_for(family, layout, sample)
    if sample._has_row_windows:
        return composite.in_parts(family, layout, sample, TruncatedDensity)
    return composite.in_parts(family, layout, sample, partial(_Density, latent))


def steps_for(latent: Latent, family: Family, binding: Binding) -> Steps:
    """Return the Steps (the E- and M-steps) that suit the model and the data in `binding`."""
    if binding.data_summary.batch.sample._has_row_windows:
        return TruncatedSteps(
            composite.parts_of(family, binding.layout.k), binding, TruncatedDensity
        )
    if not latent.is_fused:
        return _Steps(latent, family, binding)
    batch = binding.data_summary.batch
    if batch.sample._is_cut or composite.has_labelled_missing(
        family, batch.sample, batch.has_missing
    ):
        return CompositeSteps(composite.parts_of(family, binding.layout.k), binding)
    return family._bind(binding)
