"""The contract of a latent structure, and the simplest structure: independent rows (RW 4.5).

To add a structure, start with the docstring of `Latent`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, Self

import numpy as np

from mixem._kernels.structures.structure import CompiledStructure, IndependentRows
from mixem._support.conditions import Finding
from mixem._support.immutable import Immutable, copied
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Mask, Params, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.prior import Prior


class Structure(Immutable, ABC):
    """An immutable description of a latent structure, which creates the Latent that implements it.

    Users pass one as `latent` when no field of the Sample selects the structure.
    """

    _ties_rows = True  # without a key field, all rows of a data set form one unit

    @property
    def _name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def _latent(self) -> "Latent":
        """Create the Latent that implements this structure."""

    def _latent_for(self, sample: Sample) -> "Latent":
        """Create the Latent for a sample. A subclass may check or use the sample's fields."""
        return self._latent()

    def _for_start(self, params: Params) -> Self:
        """Return this structure with any further constraints that a starting model's parameters
        imply, such as forbidden transitions."""
        return self


class Latent:
    """A latent structure: how the rows are assigned to components.

    This base class is the plain mixture, in which each row draws its component independently, with
    constant weights. A new structure overrides what differs, usually these:

    - `is_fused`: False, so that its own E-step is called.
    - `weigh`: the E-step, from log-densities to posteriors and statistics.
    - `n_statistics`: how many statistics `weigh` returns.
    - `draw`: the simulation of the rows' components.
    - `observations`: what draws a component, if that is not each row.
    - `guess`: the names, shapes and initial values of its parameters other than the weights.
    - `n_params`: the number of its free parameters.
    - `reorder`: how its parameters follow a relabelling of the components.
    - `maximize`: the M-step.
    - `score`: the gradient of the objective.
    - `precondition`: multiplication by the inverse complete-data information.
    - `constrain`: the return to valid parameters after a solver's step.
    - `_kernel`: a compiled table of operations, in place of the last four methods.

    The other members are optional hooks with working defaults, or Python's way to call the kernel.
    "Adding a structure" in docs/architecture.md works through an example.

    In all methods, `theta` has a parameter vector for each model, and `sets` has the number of each
    model's data set. A row of `statistics` has the k counts from which the weights are estimated,
    and then whatever else `weigh` has summed. A unit is a set of rows that is never split, such as
    a group or a series.
    """

    # The E-step is part of the family's compiled sweep, so `weigh` is not called.
    is_fused = True
    # The order of a unit's rows does not matter, so they may be merged, sorted or dropped.
    is_exchangeable = True
    # The structure refers to components by number, so a fit must not sort them.
    names_components = False
    # The sample fields that cannot be combined with the structure. To accept stratified rows,
    # `weigh` must leave the mixing weights out of their "log_density", and the M-step must leave
    # those rows out of its counts.
    refuses: tuple[str, ...] = ("stratified",)
    takes: tuple[str, ...] = ()  # accepted fields that alone would select another structure
    # The Structure that selected this one, if no field did, and the name of the sample field that
    # divides the rows into units. Without that field, each data set is one unit.
    declared: Structure | None = None
    key: str | None = None
    observation = "row"  # the word, in messages, for what draws a component
    rows: int | None = None  # the number of rows that every data set must have, if any
    # The E-step continues from a state that the previous E-step left, and the fit is approximate.
    has_memory = False
    ascends = True  # the M-step never lowers the objective
    # The names of the parameters that lie on simplices, and of those that follow from the others.
    shares: tuple[str, ...] = ("weights",)
    derived: tuple[str, ...] = ()
    is_sufficient = True  # the statistics serve an M-step at any parameters
    n_summary = 0  # the number of columns that `summary` returns
    may_diverge = False  # the parameters may have no finite estimate

    def __init__(self, sample: Sample | None = None) -> None:
        """Create the structure. A subclass may record the shapes of the sample's fields, or reject
        some of them."""

    # Hooks for the structure's sizes, its checks and its data.

    def guess(self, k: int) -> Params:
        """Return the structure's parameters other than the mixing weights, at their initial
        values."""
        return {}

    def check(self, k: int, fixed: dict[str, Mask], prior: Prior | None) -> None:
        """Raise ValueError if k, the fixed parameters or the prior cannot be used with this
        structure."""
        if prior is not None and prior._concentration.ndim > 1:
            raise ValueError("a matrix of concentrations is for the transitions of a Markov chain")

    def n_params(self, k: int, fixed: dict[str, Mask]) -> int:
        """Return the number of the structure's free parameters, including the mixing weights."""
        return max(k - (int(fixed["weights"].sum()) if "weights" in fixed else 0) - 1, 0)

    def n_statistics(self, k: int) -> int:
        """Return the number of statistics that `weigh` returns for each data set, after its
        log-likelihood."""
        return k

    def row_work(self, k: int) -> float:
        """Return a rough count of the operations of the structure's E-step, for one row and
        component."""
        return 0

    def observations(self, batch: Batch) -> Batch:
        """Return the batch with one row for each draw of a component, such as one for each group.

        The total weight of those rows is the sample size n in BIC.
        """
        return batch

    def unit_rows(self, rows: Batch) -> Batch | None:
        """Return the table about the units that the kernel's E-step reads, from the encoded rows.

        It has a row for each unit, with its weight, label and any concomitants. A chain with
        concomitants keeps all its rows. None means that the kernel needs no such table.
        """
        return None

    def wrong_size(self, rows: int) -> str:
        """Return the error message for a data set that does not have the required number of
        rows."""
        return (
            f"the field has {self.rows:,} sites, but x has {rows:,} rows: give a row for each "
            "site, such as image.ravel(), or image.reshape(-1, 3) for colours"
        )

    def fault(self, sample: Sample) -> str | None:
        """Return a message if the fields of one data set are impossible under every model, as
        contradictory labels are. Otherwise return None."""
        return None

    def keyed(self, sample: Sample) -> Sample:
        """Return the sample with a key field that identifies its units.

        If the structure links the rows and the sample has no key, one is added that makes each data
        set a single unit.
        """
        if self.declared is None or not self.declared._ties_rows or sample._key is not None:
            return sample
        return sample._with(_whole=np.broadcast_to(np.int8(0), len(sample)))

    def encode(self, sample: Sample) -> Sample:
        """Return the sample with its fields in the form that `weigh` takes, such as a design
        matrix."""
        return sample

    def summary(self, batch: Batch) -> Floats:
        """Return the numbers `(sets, n_summary)` that a fit must know about each whole data set,
        such as the concomitants' means.

        `weigh` receives them as `params["summary"]`, and leaves room for them at the end of its
        statistics.
        """
        return np.zeros((batch.count, 0))

    def covariate_means(self, summary: Floats) -> Params:
        """Return the concomitants' means from one data set's summary, for each coefficient
        parameter with an intercept. The predictor is best determined at those means."""
        return {}

    def new_memory(self) -> Any:
        """Create the state that one run keeps from one E-step to the next, if `has_memory` is
        set."""

    def is_sensitive(self, params: Params) -> Mask:
        """Return a mask of the models whose kept state reacts strongly to a change in the
        parameters, so that a solver should not extrapolate. It matters only if `has_memory` is set.
        """
        return np.zeros(len(params["weights"]), bool)

    def smoothed(self, points: Batch) -> Batch | None:
        """Return smoothed points for further starts, in which rows that probably share a component
        are closer together. None if the structure has no such points."""
        return None

    def in_pieces(self, sample: Sample) -> Sample:
        """Return the sample with its long units split into short ones, for the subsample on which
        starts are made, which cannot afford whole units. Each unit's rows must be contiguous."""
        return sample

    # Hooks for the structure's parameters. They change `params` in place, for any number of models.

    def working(self, params: Params) -> None:
        """Convert the parameters to working coordinates, in place.

        All other methods take working coordinates, except `draw` and `restart`.
        """

    def public(self, params: Params) -> None:
        """Convert the parameters from working coordinates to those that users see, in place."""

    def derive(self, params: Params) -> None:
        """Compute the parameters named in `derived` from the others, in place."""

    def restart(self, params: Params) -> None:
        """Set the structure's other parameters from the mixing weights, in place, for a start."""

    def started_from(self, params: Params, known: Params) -> None:
        """Fill in the structure's parameters that a user's starting model lacks, in place. `known`
        has the parameters that it does supply."""
        self.restart(params)

    def reorder(self, params: Params, order: Indices) -> None:
        """Permute the structure's other parameters in place, to match mixing weights that have
        already been permuted by `order`."""

    def scales(self, statistics: Floats, scales: Params) -> None:
        """Set the scales of the structure's parameters in place, where the default of 1 does not
        fit.

        A scale is the size of a change that alters the model noticeably.
        """

    # Hooks for the distribution of the components: the E-step and simulation.

    def log_weights(self, rows: Batch, params: Params) -> Floats:
        """Return each row's log prior probabilities of the components, as `(k, rows)`, up to a
        constant for each row. `params` has a model for each data set."""
        return np.log(params["weights"]).T.repeat(rows.rows, axis=1)

    def weigh(self, rows: Batch, params: Params, joint: Floats, options: dict[str, Any]) -> Floats:
        """Run the E-step: turn log-densities `(k, rows)` into posteriors times row weights, in
        place.

        Returns a row for each data set: its log-likelihood, and then its statistics. The data sets
        hold whole units, and `params` has a model for each. `options` are as in `Batch.posteriors`.
        """
        return rows.posteriors(joint, np.log(params["weights"]), options)

    def draw(self, params: Params, rows: Batch, rng: Random) -> Indices:
        """Draw a component for each row under one model. The rows hold whole units."""
        weights, strata = params["weights"], self.observations(rows).sample._strata
        return np.where(strata >= 0, strata, rng.choice(len(weights), len(strata), p=weights))

    # The M-step, which needs a structure that is bound to data. Each method writes only the
    # structure's entries of the parameter vector.

    def bound(
        self, layout: Layout, fixed: dict[str, Mask], prior: Prior | None, batch: Batch
    ) -> Self:
        """Return a copy that has a kernel for this layout, fixed parameters, prior and batch."""
        bound = copied(self)
        bound.layout, bound._free = layout, ~fixed["weights"] if "weights" in fixed else None
        bound.kernel = bound._kernel(fixed, prior, batch)
        return bound

    layout: Layout
    kernel: CompiledStructure  # _kernels/structures/structure.pxd has its contract
    _table = IndependentRows  # the class of the default kernel
    _prior: Floats | None  # the pseudo-counts of the Dirichlet prior
    _free: Mask | None  # the mixing weights that are estimated, or None for all

    @property
    def simplex(self) -> CompiledStructure:
        """A kernel that estimates the mixing weights from k plain counts, without a prior or
        strata."""
        k = self.layout.k
        return IndependentRows(k, self.layout.size, k, self._free, None, None)

    def _kernel(
        self, fixed: dict[str, Mask], prior: Prior | None, batch: Batch
    ) -> CompiledStructure:
        """Create the structure's compiled table of operations, for these constraints and data."""
        k, free = self.layout.k, self._free
        self._prior = (
            None if prior is None else prior._extra_counts(k) * (1 if free is None else free)
        )
        # (sets, k): the weight of the stratified rows, which do not inform the mixing weights
        # (RW 4.2).
        strata = None
        if batch.sample.stratified is not None:
            observed = batch.mapped(self.observations)
            strata = observed.total(lambda rows: rows.sizes_by(rows.sample._strata, k))
        return self._table(k, self.layout.size, self.n_statistics(k), free, self._prior, strata)

    def _apply(self, operation: str, sets: Indices, statistics: Floats, **arrays: Any) -> None:
        self.kernel.apply(operation, sets, statistics=np.ascontiguousarray(statistics), **arrays)

    def counts(self, sets: Indices, statistics: Floats) -> Floats:
        """Return the counts `(models, k)` from which the weights are estimated, including the
        prior's pseudo-counts."""
        counts = np.empty((len(statistics), self.layout.k))
        self._apply("counts", sets, statistics, counts=counts)
        return counts

    def maximize(self, sets: Indices, theta: Floats, statistics: Floats, update: Floats) -> None:
        """Run the M-step, and write the structure's new parameters into `update`."""
        self._apply("maximize", sets, statistics, theta=theta, update=update)

    def score(self, sets: Indices, theta: Floats, statistics: Floats, score: Floats) -> None:
        """Write the objective's gradient in the structure's parameters into `score`, projected onto
        the constraints."""
        self._apply("score", sets, statistics, theta=theta, vector=score)

    def precondition(
        self, sets: Indices, theta: Floats, statistics: Floats, vector: Floats
    ) -> None:
        """Multiply the structure's entries of `vector` by the inverse complete-data information, in
        place. Applied to the score, this gives EM's step."""
        self._apply("precondition", sets, statistics, theta=theta, vector=vector)

    def constrain(self, theta: Floats, near: Floats) -> None:
        """Move the structure's parameters back within their constraints, in place, after a solver's
        step from `near`."""
        self.kernel.apply("constrain", np.zeros(len(theta), np.intp), theta=near, vector=theta)

    def set_ridge(self, ridge: float) -> None:
        """Add the information of `ridge` average rows where PRECONDITION inverts that of
        coefficients, like a family's `Binding.ridge`. It matters only if `may_diverge` is set."""

    def settle(self, theta: Floats, statistics: Floats) -> None:
        """Fill in the `derived` parameters that depend on the data, in place, in a final
        estimate."""
        if self.kernel.has("settle"):
            self._apply("settle", np.zeros(len(theta), np.intp), statistics, theta=theta)

    # Hooks for irregular optima: see _support/conditions.py. `unit` has, for each model, the weight
    # of one observation in its data set.

    def on_boundary(
        self, sets: Indices, theta: Floats, statistics: Floats, unit: Floats
    ) -> Mask | None:
        """Return a mask over each parameter vector of the structure's entries on the boundary of
        their range, such as weights of zero. None means that there are none."""
        marks, theta = np.zeros(theta.shape), np.ascontiguousarray(theta)
        self._apply("on_boundary", sets, statistics, theta=theta, value=unit, vector=marks)
        return marks > 0 if np.count_nonzero(marks) else None

    def conditions(self, theta: Floats, statistics: Floats, unit: Floats) -> Array | None:
        """Classify each component `(models, k)` as WEIGHTS_UNDETERMINED, UNIDENTIFIED or REGULAR.

        None means that all are regular.
        """
        return None

    def undetermined(self, theta: Floats, statistics: Floats, unit: Floats) -> list[Finding]:
        """Explain the irregular components that `conditions` finds in one model. Each Finding has
        the affected entries and a message."""
        return []

    def n_unidentified(self, statistics: Floats) -> Indices | int:
        """Count, for each model, the structure's free parameters that its data set cannot
        identify."""
        return 0


def rule_out_other_labels(sample: Sample, joint: Floats) -> None:
    """Set each labelled row's log-density to -inf under every component except its label, in
    place."""
    if (label := sample.label) is not None:
        joint[(label >= 0) & (label != np.arange(len(joint))[:, None])] = -np.inf


def convert(
    kernel: CompiledStructure, operation: str, params: Params, names: Sequence[str]
) -> None:
    """Run a kernel operation in place on some models' weights and their parameters in `names`.

    The kernel must be built for a layout in which the components have no parameters.
    """
    arrays = [params[name] for name in ("weights", *names)]
    count = math.prod(arrays[0].shape[:-1])
    widths = [math.prod(array.shape[arrays[0].ndim - 1 :]) for array in arrays]
    theta = np.concatenate([a.reshape(count, w) for a, w in zip(arrays, widths, strict=True)], 1)
    kernel.apply(operation, np.zeros(count, np.intp), theta=theta)
    for array, stop, width in zip(arrays, accumulate(widths), widths, strict=True):
        array[:] = theta[:, stop - width : stop].reshape(array.shape)
