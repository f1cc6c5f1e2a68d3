"""A family bound to a batch of data sets: the E- and M-steps of its components."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._kernels.families.family import CompiledFamily
from mixem._support.conditions import Finding
from mixem._support.immutable import copied
from mixem._support.layout import Layout
from mixem._support.numerics import quietly, some
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.data.data_summary import DataSummary, has_labels
from mixem.data.floor import DataFloor
from mixem.families.density import Density, Model
from mixem.prior import Prior

# Python functions that replace the operations of those names. Each gets the Points of all runs.
Overrides = dict[str, Callable[[Points], None]]


class Step(NamedTuple):
    """One E-step and M-step. Every array has a row for each model."""

    log_likelihood: Floats  # before the step; -inf for invalid parameters
    update: Floats  # a theta, but for its weights
    counts: Floats  # (k,): summed posteriors
    collapsed: Array  # (k,) of np.intc: in how many directions a floor holds each component
    cache: Floats  # whatever else the score needs

    def store(self, points: Points) -> None:
        points.objective, points.update, points.counts, points.collapsed, points.cache = self


class State(Protocol):
    """Thetas, with what a step told of them."""

    @property
    def theta(self) -> Floats: ...
    @property
    def update(self) -> Floats: ...
    @property
    def counts(self) -> Floats: ...
    @property
    def cache(self) -> Floats: ...


class Binding(NamedTuple):
    """Steps need only respect `fixed` in the other parameters: the caller restores it."""

    data_summary: DataSummary
    layout: Layout
    fixed: dict[str, Mask]  # over components
    prior: Prior | None  # None unless it has a part for the components
    floor: Floats | None = None  # (d,), if the user gave one
    # The information of so many average rows is added where PRECONDITION inverts that of
    # coefficients. Standard errors need it under separation, to keep their differences short.
    ridge: float = 0.0
    is_tied: bool = False  # the engine replaces its M-step: see _kernels/engine/constraints.pxi
    is_cut: bool = False  # the E-step is on intervals, of which the survey has only inner points

    def free(self, name: str) -> Mask:
        """The components in which a parameter is estimated."""
        return ~self.fixed.get(name, np.zeros(self.layout.k, bool))


class Steps:
    """A density, and a `kernel`: the table of operations in _kernels/families/family.pxd.

    The engine calls the kernel directly. A subclass binds the kernel to the data sets, sets the
    attributes below, and may define these:

    - `overrides`, for operations that are written in Python.
    - `on_boundary`, `conditions`, `undetermined`, `collapse_causes` and `collapsed_entries`, which
      explain an irregular optimum (_support/conditions.py).
    - `component_scores` and `covariate_means`, which make standard errors more accurate.

    The other methods are Python's way to the kernel. They take a theta for each model, and in
    `sets` the data set of each. An `index` is that of one data set. The mixing weights are the
    latent structure's concern.
    """

    has_score = True
    exact_score = True  # else it only vanishes where the gradient does
    exact_em = False  # the update is EM's, and PRECONDITION has its complete-data information
    ascends = True  # the update never lowers the objective
    ascends_on_floor = True  # nor does it where a variance floor holds
    extrapolates = False  # REFINE lengthens the textbook's update, and may overshoot
    may_be_irregular = False  # `conditions` may find something
    start_steps = 1  # from a guess to the estimate of a part of the rows
    # The factor on tol where nothing hints at a plateau. The hints are less sure than the normal's.
    flatness = 1e-2
    idle: Mask | None = None  # the components that take no part in a starting assignment
    given: Floats | None = None  # a theta with the values in `fixed`, and otherwise NaN
    # In place of a START that cannot be interrupted: from the sets, the centers, the metric and the
    # options of the sweep.
    start: Callable[[Indices, Floats, Floats, dict[str, Any]], Step] | None = None

    def __init__(self, binding: Binding, density: Density, kernel: CompiledFamily) -> None:
        self.data_summary, self.layout, self.density = binding.data_summary, binding.layout, density
        self.batch, self.points, self.kernel = (
            self.data_summary.batch,
            self.data_summary.points,
            kernel,
        )
        kernel.threads, self.apply = self.batch.threads, density.guarded(kernel.apply)
        self.labelled = has_labels(self.batch)
        # By data set: the directions in which any component of it collapses.
        self.forced_collapse = np.zeros(self.batch.count, np.intp)
        self.forced_columns = np.zeros((self.batch.count, self.batch.d), bool)  # that cause it
        # (k, d): the variances that are free, and can have a floor.
        self.floored = np.zeros((self.layout.k, self.batch.d), bool)
        self.data_floor: DataFloor | None = None
        # (sets, k, d): least variances that hold from the start, beside a family of counts.
        self.count_floor: Floats | None = None
        # By data set: the free entries that no row can tell of, such as levels that never occur.
        self.n_unidentified = np.zeros(self.batch.count, np.intp)

    def overrides(self, textbook: bool) -> Overrides:
        """With `textbook`, the update must be the one in the papers, even if another is cheaper."""
        return {}

    @property
    def redundant_columns(self) -> Mask:
        """(sets, d): the columns that are constant, or linearly dependent on earlier ones.

        A data set with no more rows than columns has none, as any such data would be dependent.
        """
        found: Mask = self.forced_columns & (self.data_summary.live > self.batch.d)[:, None]
        return found

    @cached_property
    def rows(self) -> Batch:
        """Encoded. The steps of a part may never need them."""
        return self.batch.mapped(self.density.encode).kept()

    def on(self, batch: Batch) -> Self:
        """The same steps, floors and prior on other rows of the same sets."""
        steps = copied(self)
        steps.batch, steps.points = batch, self.data_summary.points_of(batch)
        vars(steps).pop("rows", None)
        return steps

    def sweep(self, sets: Indices, model: Model, **options: Any) -> Floats:
        return self.rows.total(self.density.sweep, sets, model, **options)

    @quietly
    def step(self, sets: Indices, theta: Floats, *, given: bool = False, **options: Any) -> Step:
        """An E-step and an M-step. Options are the sweep's."""
        model = self.density.prepare(theta, sets, given=given)
        return self.maximize(sets, theta, self.sweep(sets, model, **options))

    def maximize(self, sets: Indices, theta: Floats, results: Floats) -> Step:
        """The M-step, from the density's results at theta."""
        return self._maximize(sets, theta, results)[0]

    def _maximize(
        self, sets: Indices, theta: Floats, results: Floats, **arguments: Any
    ) -> tuple[Step, Points]:
        count, k, theta = len(sets), self.layout.k, np.ascontiguousarray(theta)
        step = Step(
            results[:, 0].copy(), theta.copy(), np.empty((count, k)), np.empty((count, k), np.intc),
            np.empty((count, self.kernel.cache_size)),
        )  # fmt: skip
        arguments |= zip(step._fields[1:], step[1:], strict=True)
        statistics = np.ascontiguousarray(results)
        return step, self.apply("maximize", sets, theta=theta, statistics=statistics, **arguments)

    def guess(self, sets: Indices) -> Params:
        """Valid parameters, the same for every component, near those of each whole set."""
        self.apply("guess", sets, theta=(theta := np.ones((len(sets), self.layout.size))))
        return self.layout.params(theta)

    def scales(self, at: State) -> Floats:
        """For each entry, the size of a change that alters its component noticeably."""
        names, scales = ("theta", "update", "counts", "cache"), at.theta.copy()
        arrays: dict[str, Any] = {name: np.ascontiguousarray(getattr(at, name)) for name in names}
        self.apply("scales", np.zeros(len(scales), np.intp), vector=scales, **arrays)
        return scales

    def workable(self, least: Floats) -> Floats:
        """(models, k, d): the lowest floors at or above these that the family can keep."""
        self.apply("share_floor", np.zeros(len(least), np.intp), least=(least := least.copy()))
        return least * self.floored

    def variances(self, theta: Floats) -> Floats:
        """(models, k, d): of each column, given the others. Only those that are floored matter."""
        variances = np.full((len(theta), *self.floored.shape), np.inf)
        self.apply("variances", np.zeros(len(theta), np.intp), theta=theta, variances=variances)
        return variances

    def component_scores(self, theta: Floats, x: Floats, posterior: Floats) -> Params | None:
        """For one model, each row's gradient: the parameters' shapes with a row axis in front.

        None leaves it to finite differences.
        """
        return None

    def covariate_means(self, index: int) -> Params:
        """For coefficients with an intercept in front: the point at which a set knows them best."""
        return {}

    def on_boundary(self, sets: Indices, at: State) -> Mask | None:
        """Over each theta: the entries at an end of their range. None if no range has an end."""
        return None

    def conditions(self, sets: Indices, at: State) -> Array:
        """(models, k): UNDETERMINED, ZERO_VARIANCE or REGULAR."""
        return np.zeros(at.counts.shape, np.int8)

    def undetermined(self, index: int, theta: Floats, results: Floats) -> list[Finding]:
        """What makes components of one model UNDETERMINED, from a sweep's results at theta."""
        return []

    def collapse_causes(self, index: int) -> list[str]:
        """What makes every fit of a data set collapse, each with its remedy."""
        return []

    def collapsed_entries(self, theta: Floats, columns: Mask) -> Mask:
        """Over one theta: the entries that have no standard error if components have collapsed
        in those columns (k, d). By default they are all of such a component's."""
        return self.layout.entries(dict.fromkeys(self.layout.params(theta), some(columns)))
