"""A family that is bound to a batch of data sets: its table of operations, and calls of it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._kernels.families.family import CompiledFamily
from mixem._support.immutable import copied
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.data.data_summary import DataSummary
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


class UpdateTraits:
    """What the engine must know about a family's update. All members have defaults.

    - `has_score`, `exact_score`: whether there is a gradient, and whether it is exact.
    - `exact_em`, `extrapolates`: whether the update is EM's, or is lengthened.
    - `ascends`, `ascends_on_floor`: whether the update never lowers the objective.
    - `flatness`: how far `tol` is tightened.
    - `start_steps`, `start`, `idle`, `given`: how starting values are made.
    - `overrides`: any operations that are written in Python.
    """

    has_score = True  # the table has SCORE and PRECONDITION, which quasi-Newton solvers need
    exact_score = True  # SCORE is the gradient; otherwise it only has the same zeros
    exact_em = False  # the update is EM's, and PRECONDITION inverts the complete-data information
    ascends = True  # the update never lowers the objective
    ascends_on_floor = True  # the update also ascends while a variance floor is active
    extrapolates = False  # REFINE lengthens the textbook update, and may overshoot
    start_steps = 1  # M-steps from a guess to an estimate on a starting partition of the rows
    # The factor by which `tol` is tightened when there is no sign of a plateau in the likelihood.
    # It is below 1 because those signs are less reliable for most families than for the normal.
    flatness = 1e-2
    idle: Mask | None = None  # (k,): the components that get no rows in a starting partition
    given: Floats | None = None  # a parameter vector with the fixed values, and NaN elsewhere
    # A Python version of the kernel's START, for use where that operation could not be interrupted.
    # Its arguments are the data sets, the centers, the metric and the options of the sweep.
    start: Callable[[Indices, Floats, Floats, dict[str, Any]], Step] | None = None

    def overrides(self, textbook: bool) -> Overrides:
        """Return Python functions that replace operations of the kernel, by operation name.

        With `textbook`, the update must be the published one, even if another is cheaper.
        """
        return {}


class BoundFamily(UpdateTraits):
    """A family's E-step and M-step on a batch of data sets, for code that calls them from Python.

    - `kernel`, `apply`: the table of operations in _kernels/families/family.pxd, and a call of it.
    - `density`, `layout`: the E-step, and the layout of the parameter vectors.
    - `data_summary`, `batch`, `points`, `rows`: the data, as given, as points and as encoded.
    - `on`: a copy that works on other rows.
    - `sweep`, `maximize`, `step`: the E-step, the M-step, and both.

    In all methods, `theta` has a parameter vector for each model, `sets` has the number of each
    model's data set, and `index` is the number of one data set. The latent structure, not the
    family, updates the mixing weights.
    """

    def __init__(self, binding: Binding, density: Density, kernel: CompiledFamily) -> None:
        self.data_summary, self.layout, self.density = binding.data_summary, binding.layout, density
        self.batch, self.points = self.data_summary.batch, self.data_summary.points
        kernel.threads, self.apply = self.batch.threads, density.guarded(kernel.apply)
        self.kernel = kernel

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
