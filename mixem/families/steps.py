"""The contract of Steps: a family's E-step and M-step, bound to a batch of data sets."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._kernels.families.family import CompiledFamily
from mixem._support.conditions import UNDETERMINED, Finding
from mixem._support.immutable import copied
from mixem._support.layout import Layout
from mixem._support.numerics import quietly, some
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.data.data_summary import DataSummary, has_labels
from mixem.data.floor import DataFloor
from mixem.families.density import Density, Model
from mixem.prior import Prior

# Python functions that replace the kernel's operations of the same names. Each is called with the
# Points of all runs at once.
Overrides = dict[str, Callable[[Points], None]]


class Step(NamedTuple):
    """The results of one E-step and M-step. Every array has a row for each model."""

    log_likelihood: Floats  # before the step; -inf for invalid parameters
    update: Floats  # the updated parameter vector, except for its mixing weights
    counts: Floats  # (k,): the summed posterior probabilities
    # (k,) of np.intc: the number of directions in which each component has collapsed to a floor
    collapsed: Array
    cache: Floats  # any further statistics that the score needs

    def store(self, points: Points) -> None:
        """Write these results into the engine's Points."""
        points.objective, points.update, points.counts, points.collapsed, points.cache = self


class State(Protocol):
    """Parameter vectors, one for each model, with the results of an EM step from them."""

    @property
    def theta(self) -> Floats: ...
    @property
    def update(self) -> Floats: ...
    @property
    def counts(self) -> Floats: ...
    @property
    def cache(self) -> Floats: ...


class Binding(NamedTuple):
    """What a family needs to set up its Steps: the data, the layout, and the constraints.

    The caller restores `fixed` parameters after each M-step. The Steps need only take their fixed
    values into account when they update the other parameters.
    """

    data_summary: DataSummary
    layout: Layout
    fixed: dict[str, Mask]  # for each parameter, the components in which it is fixed
    prior: Prior | None  # None unless there is a prior on the components
    floor: Floats | None = None  # (d,): the variance floor, if the user gave one
    # The number of average rows whose information is added to that of regression coefficients
    # before PRECONDITION inverts it. Standard errors need this ridge under separation, to keep
    # their finite differences short.
    ridge: float = 0.0
    # There are equality constraints, so the engine replaces the family's M-step: see
    # _kernels/engine/constraints.pxi.
    is_tied: bool = False
    # The rows are censored or truncated. The E-step is then on intervals, while the data summary
    # has only a point inside each.
    is_cut: bool = False

    def free(self, name: str) -> Mask:
        """Return a mask `(k,)` of the components in which the named parameter is estimated."""
        return ~self.fixed.get(name, np.zeros(self.layout.k, bool))


class Steps:
    """A family's E-step and M-step, bound to a batch of data sets.

    It holds a Density and a `kernel`, the table of operations in _kernels/families/family.pxd,
    which the engine calls directly. A new family's subclass usually defines or sets these:

    - `__init__`: binds the kernel to the data summary, the fixed parameters and the prior.
    - `exact_em`: whether the update is exactly EM's.
    - `ascends`: whether the update never lowers the objective.
    - `start_steps`: how many M-steps lead from a guess to a starting estimate.
    - `floored`: which variances can have a variance floor.
    - `forced_collapse`, `forced_columns`: the collapses that the data force on every component.
    - `n_unidentified`: how many free entries the data cannot identify.
    - `overrides`: any operations that are written in Python.
    - `on_boundary`: which entries of an estimate lie on the boundary of their range.
    - `may_be_irregular`, `conditions`: which components have no finite and unique estimate.
    - `undetermined`: which entries cause that, with a message.
    - `collapse_causes`: messages on why every fit of a data set collapses.

    The other members are optional hooks with working defaults, or Python's way to call the kernel.
    _support/conditions.py describes the kinds of irregular optimum.

    In all methods, `theta` has a parameter vector for each model, `sets` has the number of each
    model's data set, and `index` is the number of one data set. The latent structure, not the
    family, updates the mixing weights.
    """

    has_score = True  # the table has SCORE and PRECONDITION, which quasi-Newton solvers need
    exact_score = True  # SCORE is the gradient; otherwise it only has the same zeros
    exact_em = False  # the update is EM's, and PRECONDITION inverts the complete-data information
    ascends = True  # the update never lowers the objective
    ascends_on_floor = True  # the update also ascends while a variance floor is active
    extrapolates = False  # REFINE lengthens the textbook update, and may overshoot
    may_be_irregular = False  # `conditions` may return something other than REGULAR
    start_steps = 1  # M-steps from a guess to an estimate on a starting partition of the rows
    # The factor by which `tol` is tightened when there is no sign of a plateau in the likelihood.
    # It is below 1 because those signs are less reliable for most families than for the normal.
    flatness = 1e-2
    idle: Mask | None = None  # (k,): the components that get no rows in a starting partition
    given: Floats | None = None  # a parameter vector with the fixed values, and NaN elsewhere
    # A Python version of the kernel's START, for use where that operation could not be interrupted.
    # Its arguments are the data sets, the centers, the metric and the options of the sweep.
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
        # (sets,): the number of directions in which the data force every component to collapse.
        self.forced_collapse = np.zeros(self.batch.count, np.intp)
        # (sets, d): the columns that cause those collapses.
        self.forced_columns = np.zeros((self.batch.count, self.batch.d), bool)
        # (k, d): the variances that are estimated and can have a variance floor.
        self.floored = np.zeros((self.layout.k, self.batch.d), bool)
        self.data_floor: DataFloor | None = None
        # (sets, k, d): variance floors that are active from the start, because other components of
        # the mixture are discrete.
        self.count_floor: Floats | None = None
        # (sets,): the number of free entries that the data cannot identify, such as the
        # probabilities of levels that never occur.
        self.n_unidentified = np.zeros(self.batch.count, np.intp)

    def overrides(self, textbook: bool) -> Overrides:
        """Return Python functions that replace operations of the kernel, by operation name.

        With `textbook`, the update must be the published one, even if another is cheaper.
        """
        return {}

    @property
    def redundant_columns(self) -> Mask:
        """A mask `(sets, d)` of the columns that are constant, or linearly dependent on earlier
        columns.

        A data set with no more rows than columns has none, as any such data would be dependent.
        """
        found: Mask = self.forced_columns & (self.data_summary.n_positive > self.batch.d)[:, None]
        return found

    @cached_property
    def rows(self) -> Batch:
        """The batch as the density encodes it.

        It is computed on first use, since the steps of a composite family's part may never need it.
        """
        return self.batch.mapped(self.density.encode).kept()

    def on(self, batch: Batch) -> Self:
        """Return a copy with the same floors and prior that works on other rows of the same data
        sets, such as a subsample."""
        steps = copied(self)
        steps.batch, steps.points = batch, self.data_summary.points_of(batch)
        vars(steps).pop("rows", None)
        return steps

    def sweep(self, sets: Indices, model: Model, **options: Any) -> Floats:
        """Run the E-step over all chunks. Returns each model's log-likelihood and statistics."""
        return self.rows.total(self.density.sweep, sets, model, **options)

    @quietly
    def step(self, sets: Indices, theta: Floats, *, given: bool = False, **options: Any) -> Step:
        """Run one E-step and one M-step from each parameter vector.

        With `given`, a model is valid even below the numerical variance limit. The `options` are
        passed to the sweep.
        """
        model = self.density.prepare(theta, sets, given=given)
        return self.maximize(sets, theta, self.sweep(sets, model, **options))

    def maximize(self, sets: Indices, theta: Floats, results: Floats) -> Step:
        """Run the M-step, from the log-likelihood and statistics (`results`) of a sweep at
        theta."""
        return self._maximize(sets, theta, results)[0]

    def _maximize(
        self, sets: Indices, theta: Floats, results: Floats, **arguments: Any
    ) -> tuple[Step, Points]:
        """Run the kernel's MAXIMIZE with further Point fields. Returns the step, and the Points,
        whose flags the kernel may have set."""
        count, k, theta = len(sets), self.layout.k, np.ascontiguousarray(theta)
        step = Step(
            results[:, 0].copy(), theta.copy(), np.empty((count, k)), np.empty((count, k), np.intc),
            np.empty((count, self.kernel.cache_size)),
        )  # fmt: skip
        arguments |= zip(step._fields[1:], step[1:], strict=True)
        statistics = np.ascontiguousarray(results)
        return step, self.apply("maximize", sets, theta=theta, statistics=statistics, **arguments)

    def guess(self, sets: Indices) -> Params:
        """Return valid parameters that are equal in all components and roughly fit each whole data
        set."""
        self.apply("guess", sets, theta=(theta := np.ones((len(sets), self.layout.size))))
        return self.layout.params(theta)

    def scales(self, at: State) -> Floats:
        """Return, for each entry of the parameter vectors, the size of a change that alters its
        component noticeably."""
        names, scales = ("theta", "update", "counts", "cache"), at.theta.copy()
        arrays: dict[str, Any] = {name: np.ascontiguousarray(getattr(at, name)) for name in names}
        self.apply("scales", np.zeros(len(scales), np.intp), vector=scales, **arrays)
        return scales

    def workable(self, least: Floats) -> Floats:
        """Return the lowest variance floors `(models, k, d)` that are at least `least` and that the
        family's constraints allow. They are zero for variances that cannot have a floor."""
        self.apply("share_floor", np.zeros(len(least), np.intp), least=(least := least.copy()))
        return least * self.floored

    def variances(self, theta: Floats) -> Floats:
        """Return each component's variance in each column, conditional on the other columns.

        The shape is `(models, k, d)`. Only the entries in `floored` are meaningful.
        """
        variances = np.full((len(theta), *self.floored.shape), np.inf)
        self.apply("variances", np.zeros(len(theta), np.intp), theta=theta, variances=variances)
        return variances

    def component_scores(self, theta: Floats, x: Floats, posterior: Floats) -> Params | None:
        """Return the gradient of each row's log-likelihood in the component parameters, for one
        model.

        The arrays have the parameters' shapes, with a row axis in front. The default, None, makes
        standard errors use finite differences, which are less accurate.
        """
        return None

    def covariate_means(self, index: int) -> Params:
        """Return a data set's covariate means, for each coefficient parameter with an intercept.

        The predictor is best determined at those means, so using them makes standard errors more
        accurate.
        """
        return {}

    def on_boundary(self, sets: Indices, at: State) -> Mask | None:
        """Return a mask over each parameter vector of the entries on the boundary of their range.

        None means that there are none.
        """
        if not self.kernel.has("on_boundary"):
            return None
        marks, unit = np.zeros(at.theta.shape), self.data_summary.row_weight[sets]
        theta, cache = np.ascontiguousarray(at.theta), np.ascontiguousarray(at.cache)
        self.apply("on_boundary", sets, theta=theta, cache=cache, value=unit, vector=marks)
        return marks > 0 if np.count_nonzero(marks) else None

    def conditions(self, sets: Indices, at: State) -> Array:
        """Classify each component `(models, k)` as UNDETERMINED, ZERO_VARIANCE or REGULAR."""
        found = np.zeros(at.counts.shape, bool)
        self.apply("undetermined", sets, cache=np.ascontiguousarray(at.cache), at_floor=found)
        return found * np.int8(UNDETERMINED)

    @property
    def is_diagnosed_by_kernel(self) -> bool:
        """Whether the kernel finds every irregular estimate, without a method in Python."""
        kind = type(self)
        return kind.on_boundary is Steps.on_boundary and kind.conditions is Steps.conditions

    def undetermined(self, index: int, theta: Floats, results: Floats) -> list[Finding]:
        """Explain why components of one model have no finite and unique estimate.

        `results` are those of a sweep at theta. Each Finding has the affected entries and a
        message.
        """
        return []

    def collapse_causes(self, index: int) -> list[str]:
        """Return messages on why every fit of a data set collapses, each with its remedy."""
        return []

    def collapsed_entries(self, theta: Floats, columns: Mask) -> Mask:
        """Return a mask over one parameter vector of the entries that have no standard error, given
        the columns `(k, d)` in which each component has collapsed.

        By default these are all the entries of a collapsed component.
        """
        return self.layout.entries(dict.fromkeys(self.layout.params(theta), some(columns)))
