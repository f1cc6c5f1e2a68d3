"""The contract of a latent structure, and the simplest one: independent rows (RW 4.5)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, Self

import numpy as np

from mixem._kernels.structures.structure import CompiledStructure, IndependentRows
from mixem._support.conditions import FEWEST_EVENTS, Finding, shares_on_boundary
from mixem._support.immutable import Immutable, copied
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Mask, Params, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.prior import Prior


class Structure(Immutable, ABC):
    """What users pass as `latent`, where no field of the Sample tells the structure."""

    _ties_rows = True  # without a key, all rows of a data set are one unit

    @property
    def _name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def _latent(self) -> "Latent": ...

    def _latent_for(self, sample: Sample) -> "Latent":
        return self._latent()

    def _for_start(self, params: Params) -> Self:
        """With what else a starting model's parameters tell."""
        return self


class Latent:
    """How rows come by their components. Here each row draws one, with constant weights.

    Another structure overrides what differs, and docs/architecture.md walks through one:

    - Its E-step: `is_fused = False`, `weigh` and `n_statistics`; and `draw`, for simulation.
    - Its parameters: `guess`, `n_params` and `reorder`; and `working`, `public`, `derive`,
      `restart` and `scales` if they have better coordinates, or depend on one another.
    - Its M-step: a compiled table from `_kernel`, or else those of `maximize`, `score`,
      `precondition` and `constrain` that differ.
    - Its data: `observations`, `encode`, `summary`, and the checks `check` and `fault`.
    - Its irregular optima: `on_boundary`, `conditions`, `undetermined` and `n_unidentified`.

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
    takes: tuple[str, ...] = ()  # fields that by themselves would ask for another structure
    # What asked for it, if no field did, and the key that it may read. Without that key each data
    # set is one unit.
    declared: Structure | None = None
    key: str | None = None
    observation = "row"  # what draws a component
    rows: int | None = None  # that every data set must have
    # Its E-step goes on from what it has kept of the last one, and the fit is approximate.
    has_memory = False
    ascends = True  # its M-step never lowers the objective
    # Its parameters that lie on simplices, and those that follow from the others.
    shares: tuple[str, ...] = ("weights",)
    derived: tuple[str, ...] = ()
    is_sufficient = True  # its statistics serve an M-step at any model
    n_summary = 0  # see `summary`
    may_diverge = False  # its parameters may have no finite estimate

    def __init__(self, sample: Sample | None = None) -> None:
        """It may note the shapes of the sample's fields, or refuse some."""

    # Its shape.

    def guess(self, k: int) -> Params:
        """Its parameters other than the weights, at values to start from."""
        return {}

    def check(self, k: int, fixed: dict[str, Mask], prior: Prior | None) -> None:
        """Raises for options that do not go with it."""
        if prior is not None and prior._concentration.ndim > 1:
            raise ValueError("a matrix of concentrations is for the transitions of a Markov chain")

    def n_params(self, k: int, fixed: dict[str, Mask]) -> int:
        return max(k - (int(fixed["weights"].sum()) if "weights" in fixed else 0) - 1, 0)

    def n_statistics(self, k: int) -> int:
        return k

    def row_work(self, k: int) -> float:
        """A rough count of the operations of its E-step, for one row and component."""
        return 0

    def observations(self, batch: Batch) -> Batch:
        """The same sets, with a row for each draw of a component. Their weight is BIC's n."""
        return batch

    def unit_rows(self, rows: Batch) -> Batch | None:
        """Of encoded rows: a row for each unit, if its kernel's E-step reads them."""
        return None

    def wrong_size(self, rows: int) -> str:
        return (
            f"the field has {self.rows:,} sites, but x has {rows:,} rows: give a row for each "
            "site, such as image.ravel(), or image.reshape(-1, 3) for colours"
        )

    def fault(self, sample: Sample) -> str | None:
        """Why no model can give one data set, if that is for its fields."""
        return None

    def keyed(self, sample: Sample) -> Sample:
        """With a field that tells its units."""
        if self.declared is None or not self.declared._ties_rows or sample._key is not None:
            return sample
        return sample._with(_whole=np.broadcast_to(np.int8(0), len(sample)))

    def encode(self, sample: Sample) -> Sample:
        """With its fields as `weigh` takes them."""
        return sample

    def summary(self, batch: Batch) -> Floats:
        """(sets, n_summary): what it must know of each whole set in a fit. `weigh` gets that among
        the parameters, and leaves room for it at the end of its statistics."""
        return np.zeros((batch.count, 0))

    def covariate_means(self, summary: Floats) -> Params:
        """For coefficients with an intercept in front: the point at which a set knows them best."""
        return {}

    def new_memory(self) -> Any:
        """If it drifts: what one run keeps."""

    def is_sensitive(self, params: Params) -> Mask:
        """If it drifts: the models in which that follows a change of the parameters far."""
        return np.zeros(len(params["weights"]), bool)

    def smoothed(self, points: Batch) -> Batch | None:
        """Further points to start from, in which rows that are likely alike are more so."""
        return None

    def in_pieces(self, sample: Sample) -> Sample:
        """Of units that lie together: with short ones in place of those that a subsample, which is
        only for starts, cannot afford."""
        return sample

    # Its parameters. These methods change them in place, for any number of models.

    def working(self, params: Params) -> None:
        """To the coordinates in which all other methods but `draw` and `restart` have them."""

    def public(self, params: Params) -> None:
        """Back to those that users see."""

    def derive(self, params: Params) -> None:
        """Fill in the `derived` ones."""

    def restart(self, params: Params) -> None:
        """Set the others from the weights, for a start."""

    def started_from(self, params: Params, known: Params) -> None:
        """Set those that a starting model lacks, which has the `known` ones."""
        self.restart(params)

    def reorder(self, params: Params, order: Indices) -> None:
        """Make the others follow the weights, which are in this order now."""

    def scales(self, statistics: Floats, scales: Params) -> None:
        """Change those of its own parameters that are not about one."""

    # One model's distribution.

    def log_weights(self, rows: Batch, params: Params) -> Floats:
        """(k, rows), up to a constant for each row. `params` has a model for each set."""
        return np.log(params["weights"]).T.repeat(rows.rows, axis=1)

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

    # The M-step, of a structure that is bound to data. Each writes only its own entries.

    def bound(
        self, layout: Layout, fixed: dict[str, Mask], prior: Prior | None, batch: Batch
    ) -> Self:
        bound = copied(self)
        bound.layout, bound._free = layout, ~fixed["weights"] if "weights" in fixed else None
        bound.kernel = bound._kernel(fixed, prior, batch)
        return bound

    layout: Layout
    kernel: CompiledStructure  # _kernels/structures/structure.pxd has its contract
    _table = IndependentRows
    _prior: Floats | None
    _free: Mask | None  # of the weights

    @property
    def simplex(self) -> CompiledStructure:
        """The steps of the weights from plain counts, without a prior or strata."""
        k = self.layout.k
        return IndependentRows(k, self.layout.size, k, self._free, None, None)

    def _kernel(
        self, fixed: dict[str, Mask], prior: Prior | None, batch: Batch
    ) -> CompiledStructure:
        k, free = self.layout.k, self._free
        self._prior = (
            None if prior is None else prior._extra_counts(k) * (1 if free is None else free)
        )
        strata = None  # by set: the stratified rows, which stay out of the weights (RW 4.2)
        if batch.sample.stratified is not None:
            observed = batch.mapped(self.observations)
            strata = observed.total(lambda rows: rows.sizes_by(rows.sample._strata, k))
        return self._table(k, self.layout.size, self.n_statistics(k), free, self._prior, strata)

    def _apply(self, operation: str, sets: Indices, statistics: Floats, **arrays: Any) -> None:
        self.kernel.apply(operation, sets, statistics=np.ascontiguousarray(statistics), **arrays)

    def counts(self, sets: Indices, statistics: Floats) -> Floats:
        """Behind the weights, with the prior's."""
        counts = np.empty((len(statistics), self.layout.k))
        self._apply("counts", sets, statistics, counts=counts)
        return counts

    def maximize(self, sets: Indices, theta: Floats, statistics: Floats, update: Floats) -> None:
        self._apply("maximize", sets, statistics, theta=theta, update=update)

    def score(self, sets: Indices, theta: Floats, statistics: Floats, score: Floats) -> None:
        """The gradient of the objective, along the constraints."""
        self._apply("score", sets, statistics, theta=theta, vector=score)

    def precondition(
        self, sets: Indices, theta: Floats, statistics: Floats, vector: Floats
    ) -> None:
        """Multiply by the inverse complete-data information, which takes the score to EM's step."""
        self._apply("precondition", sets, statistics, theta=theta, vector=vector)

    def constrain(self, theta: Floats, near: Floats) -> None:
        """Restore the constraints, after a solver's step from `near`."""
        self.kernel.apply("constrain", np.zeros(len(theta), np.intp), theta=near, vector=theta)

    def set_ridge(self, ridge: float) -> None:
        """If it may diverge: as in a family's Binding."""

    def settle(self, theta: Floats, statistics: Floats) -> None:
        """In a result, fill in the `derived` parameters that depend on the rows."""

    # Irregular optima: see _support/conditions.py. `unit` is the weight of one row, by model.

    def on_boundary(
        self, sets: Indices, theta: Floats, statistics: Floats, unit: Floats
    ) -> Mask | None:
        """Over each theta: its entries at an end of their range. None if there are none."""
        counts = self.counts(sets, statistics) / unit[:, None]
        if counts.min() >= FEWEST_EVENTS:
            return None
        found, total = np.zeros(theta.shape, bool), counts.sum(axis=1, keepdims=True)
        self.layout.weights(found)[:] = shares_on_boundary(self.layout.weights(theta), total)
        return found

    def conditions(self, theta: Floats, statistics: Floats, unit: Floats) -> Array | None:
        """(models, k): WEIGHTS_UNDETERMINED, UNIDENTIFIED or REGULAR. None if all are regular."""
        return None

    def undetermined(self, theta: Floats, statistics: Floats, unit: Floats) -> list[Finding]:
        """What is behind those conditions, for one model."""
        return []

    def n_unidentified(self, statistics: Floats) -> Indices | int:
        """For each model, the free parameters that no row of its data set can tell of."""
        return 0


def rule_out_other_labels(sample: Sample, joint: Floats) -> None:
    if (label := sample.label) is not None:
        joint[(label >= 0) & (label != np.arange(len(joint))[:, None])] = -np.inf


def convert(
    kernel: CompiledStructure, operation: str, params: Params, names: Sequence[str]
) -> None:
    """Run an operation in place on some models' weights and the other parameters with those names.

    The kernel is that of a model whose components have no parameters.
    """
    arrays = [params[name] for name in ("weights", *names)]
    count = math.prod(arrays[0].shape[:-1])
    widths = [math.prod(array.shape[arrays[0].ndim - 1 :]) for array in arrays]
    theta = np.concatenate([a.reshape(count, w) for a, w in zip(arrays, widths, strict=True)], 1)
    kernel.apply(operation, np.zeros(count, np.intp), theta=theta)
    for array, stop, width in zip(arrays, accumulate(widths), widths, strict=True):
        array[:] = theta[:, stop - width : stop].reshape(array.shape)
