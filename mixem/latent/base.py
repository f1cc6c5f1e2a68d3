"""The contract of a latent structure, and the simplest one: independent rows.

Every structure has mixing weights, which this class estimates (RW 4.5). Another structure overrides
the methods in which it differs. docs/architecture.md walks through one.
"""

import copy
from typing import Any, Self

import numpy as np

from mixem._kernels.proportions import Proportions
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Params, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.prior import Prior

# Of a stratum's rows, so much still counts for its weight, which must stay positive.
_TRACE = 1e-13


class Latent:
    """Each row draws its own component.

    A `theta` has a row for each model, and `sets` has the data set of each. A row of `statistics`
    is the k counts behind the weights, and then whatever else `weigh` has added up.
    """

    # Its E-step is part of the family's compiled sweep, and `weigh` is not called.
    is_fused = True
    # The order of a unit's rows does not matter, and they may be merged, sorted or dropped.
    is_exchangeable = True
    # Its fields refer to components by number, so a fit must not sort them.
    names_components = False
    # Fields that it does not go with. To take strata, `weigh` must leave their weights out of each
    # row's "log_density", and the M-step must leave them out of its counts.
    refuses: tuple[str, ...] = ("stratified",)

    def __init__(self, sample: Sample | None = None) -> None:
        """It may note the shapes of the sample's fields, or refuse some."""

    # Its shape.

    def guess(self, k: int) -> Params:
        """Its parameters other than the weights, at values to start from."""
        return {}

    def n_params(self, k: int, fixed: dict[str, Mask]) -> int:
        return max(k - (int(fixed["weights"].sum()) if "weights" in fixed else 0) - 1, 0)

    def n_statistics(self, k: int) -> int:
        return k

    def observations(self, batch: Batch) -> Batch:
        """The same sets, with a row for each draw of a component. Their weight is BIC's n."""
        return batch

    def fault(self, sample: Sample) -> str | None:
        """Why no model can give one data set, if that is for its fields."""
        return None

    # One model's distribution.

    def weigh(self, rows: Batch, params: Params, joint: Floats, options: dict[str, Any]) -> Floats:
        """The E-step: turn log-densities (k, rows) into posteriors times the rows' weights, in
        place. Returns a row for each set: its log-likelihood, and then its statistics.

        The sets hold whole units, and `params` has a model for each. `options` are as in
        `Batch.posteriors`.
        """
        return rows.posteriors(joint, np.log(params["weights"]), options)

    def draw(self, params: Params, rows: Batch, rng: Random) -> Indices:
        """A component for each of the rows, which hold whole units."""
        weights, strata = params["weights"], self.observations(rows).sample._strata
        return np.where(strata >= 0, strata, rng.choice(len(weights), len(strata), p=weights))

    def reorder(self, params: Params, order: Indices) -> None:
        """In place, make its other parameters follow the weights, which are in this order now."""

    # The M-step, of a structure that is bound to data. Each writes only its own entries.

    def bound(
        self, layout: Layout, fixed: dict[str, Mask], prior: Prior | None, batch: Batch
    ) -> Self:
        bound, k = copy.copy(self), layout.k
        free = ~fixed["weights"] if "weights" in fixed else None
        bound.layout, bound._simplex = layout, Proportions(k, layout.size, free)
        bound._prior = None if prior is None else prior._extra_counts(k)
        if bound._prior is not None and free is not None:
            bound._prior *= free
        bound._strata = None  # by set: the stratified rows, which stay out of the weights (RW 4.2)
        if batch.sample.stratified is not None:
            observed = batch.mapped(self.observations)
            bound._strata = observed.total(lambda own: own.sizes_by(own.sample._strata, k))
        return bound

    layout: Layout
    _simplex: Proportions
    _prior: Floats | None
    _strata: Floats | None

    def _counts(self, sets: Indices, statistics: Floats) -> Floats:
        counts = statistics if self.is_fused else statistics[:, : self.layout.k].copy()
        if self._strata is not None:
            counts = np.maximum(counts - self._strata[sets], _TRACE * self._strata[sets])
        return counts if self._prior is None else counts + self._prior

    def maximize(self, sets: Indices, theta: Floats, statistics: Floats, update: Floats) -> None:
        self._simplex.maximize(theta, self._counts(sets, statistics), update)

    def score(self, sets: Indices, theta: Floats, statistics: Floats, score: Floats) -> None:
        """The gradient of the objective, along the constraints."""
        self._simplex.score(theta, self._counts(sets, statistics), score)

    def score_weights(self, theta: Floats, counts: Floats, score: Floats) -> None:
        """The same for the weights alone, of what a single unit counts."""
        self._simplex.score(theta, counts, score)

    def precondition(
        self, sets: Indices, theta: Floats, statistics: Floats, vector: Floats
    ) -> None:
        """Multiply by the inverse complete-data information, which takes the score to EM's step."""
        self._simplex.precondition(theta, self._counts(sets, statistics), vector)

    def constrain(self, theta: Floats) -> None:
        """Restore the constraints, after a solver's step."""
        self._simplex.normalize(theta)

    @quietly
    def log_prior(self, theta: Floats) -> Floats | float:
        """Without its constant."""
        if self._prior is None or not len(used := np.flatnonzero(self._prior)):
            return 0.0
        logs = np.log(self.layout.weights(theta).take(used, axis=1))
        total: Floats = (logs * self._prior[used]).sum(axis=1)
        return total

    def design_term(self, sets: Indices, theta: Floats) -> Floats | None:
        """What the E-step has added for components that were set by design, and not drawn."""
        if self._strata is None:
            return None
        weights = self.layout.weights(theta)
        logs = np.log(weights, out=np.zeros(weights.shape), where=weights > 0)
        total: Floats = (self._strata[sets] * logs).sum(axis=1)
        return total
