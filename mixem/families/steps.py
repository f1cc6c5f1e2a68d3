"""A family bound to a batch of data sets: the E- and M-steps of its components.

The mixing weights are the latent structure's concern. Steps must define `maximize`, `guess` and
`scales`, and for the fast solvers `score` and `precondition`. The other methods have defaults.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mixem._support.conditions import Finding
from mixem._support.immutable import copied
from mixem._support.layout import Layout
from mixem._support.numerics import quietly, some
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.data.floor import DataFloor
from mixem.data.survey import Survey, has_labels
from mixem.families.density import Density, Model
from mixem.prior import Prior

NO_COUNT = 1e-150  # a component with less keeps its parameters


class Step(NamedTuple):
    """One E-step and M-step. Every array has a row for each model."""

    log_likelihood: Floats  # before the step; -inf for invalid parameters
    update: Floats  # a theta, but for its weights
    counts: Floats  # (k,): summed posteriors
    collapsed: Array  # (k,) of np.intc: in how many directions a floor holds each component
    cache: Floats  # whatever else the score needs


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

    survey: Survey
    layout: Layout
    fixed: dict[str, Mask]  # over components
    prior: Prior | None  # None unless it has a part for the components
    floor: Floats | None = None  # (d,), if the user gave one
    # The information of so many average rows is added where `precondition` inverts that of
    # coefficients. Standard errors need it under separation, to keep their differences short.
    ridge: float = 0.0

    def free(self, name: str) -> Mask:
        """The components in which a parameter is estimated."""
        return ~self.fixed.get(name, np.zeros(self.layout.k, bool))


@dataclass(frozen=True)
class Assignment:
    """A starting E-step, by the distance of the rows' points from centers."""

    centers: Floats  # (k * d,) for each model
    metric: Floats  # (d,): what differences are multiplied by
    options: dict[str, Any] = field(default_factory=dict)  # of the sweep


class Steps(ABC):
    """Methods take a theta for each model, and in `sets` the data set of each."""

    calls_python = True  # see TableSteps
    has_score = True
    exact_score = True  # else it only vanishes where the gradient does
    exact_em = False  # the update is EM's, and `precondition` has its complete-data information
    ascends = True  # the update never lowers the objective
    start_steps = 1  # from a guess to the estimate of a part of the rows
    # The factor on tol where nothing hints at a plateau. The hints are less sure than the normal's.
    flatness = 1e-2
    # Components that take no part in a starting assignment.
    idle: Mask | None = None
    ascends_on_floor = True
    hastens = False  # see `hasten`
    may_be_irregular = False  # see `conditions`
    # Optional methods, in place of the engine's general rules: see _kernels/families/family.pxd.
    start: Callable[[Indices, Assignment], Step] | None = None
    soften: Any = None
    escapes: Any = None
    given: Floats | None = None  # a theta with the values in `fixed`, and otherwise NaN

    def __init__(self, binding: Binding, density: Density) -> None:
        self.survey, self.layout, self.density = binding.survey, binding.layout, density
        self.batch, self.points = self.survey.batch, self.survey.points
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

    @property
    def redundant_columns(self) -> Mask:
        """(sets, d): the columns that are constant, or linearly dependent on earlier ones.

        A data set with no more rows than columns has none, as any such data would be dependent.
        """
        found: Mask = self.forced_columns & (self.survey.live > self.batch.d)[:, None]
        return found

    @cached_property
    def rows(self) -> Batch:
        """Encoded. The steps of a part may never need them."""
        return self.batch.mapped(self.density.encode).kept()

    def on(self, batch: Batch) -> Self:
        """The same steps, floors and prior on other rows of the same sets."""
        steps = copied(self)
        steps.batch, steps.points = batch, self.survey.points_of(batch)
        vars(steps).pop("rows", None)
        return steps

    def hold(self, theta: Floats) -> None:
        """Put the given values into a start."""
        if self.given is not None:
            np.copyto(theta, self.given, where=~np.isnan(self.given))

    @property
    def has_compiled_sweep(self) -> bool:
        """Whether the engine can take the E-step without Python, on rows in memory."""
        return False

    def sweep(self, sets: Indices, model: Model, **options: Any) -> Floats:
        return self.rows.total(self.density.sweep, sets, model, **options)

    @quietly
    def step(self, sets: Indices, theta: Floats, *, given: bool = False, **options: Any) -> Step:
        """Options are the sweep's."""
        model = self.density.prepare(theta, sets, given=given)
        return self.maximize(sets, theta, self.sweep(sets, model, **options))

    def hasten(self, at: State, is_regular: Mask) -> None:  # noqa: B027
        """Replace the textbook's update of the regular models by a longer one, which may
        overshoot."""

    def later_cycles(self, sets: Indices, theta: Floats, update: Floats) -> Array:
        """Finish, in place, an update that needs more sweeps. Returns how many each took."""
        return np.zeros(len(sets), np.intp)

    def has_later_cycles(self, textbook: bool) -> bool:
        return False

    @abstractmethod
    def maximize(self, sets: Indices, theta: Floats, results: Floats) -> Step:
        """The M-step, from the density's results at theta."""

    @abstractmethod
    def guess(self, sets: Indices) -> Params:
        """Valid parameters, the same for every component, near those of each whole set."""

    def score(self, at: State) -> Floats:
        """The gradient of the objective, in a new array."""
        raise NotImplementedError

    def precondition(self, at: State, vector: Floats) -> None:
        """Multiply by the inverse of the complete-data information. In place."""
        raise NotImplementedError

    def component_scores(self, theta: Floats, x: Floats, posterior: Floats) -> Params | None:
        """For one model, each row's gradient: the parameters' shapes with a row axis in front.

        None leaves it to finite differences.
        """
        return None

    @abstractmethod
    def scales(self, at: State) -> Floats:
        """For each entry, the size of a change that alters its component noticeably."""

    def constrain(self, theta: Floats, counts: Floats, near: Floats) -> None:  # noqa: B027
        """Move parameters back within the family's constraints, which `near` keeps. In place."""

    def project(self, at: State, theta: Floats) -> None:  # noqa: B027
        """The same after a solver's step, where that needs the cache of its start."""

    # A `least` is (models, k, d): the least variances, or zero where there is no floor.

    def workable(self, least: Floats) -> Floats:
        """The lowest floor at or above this one that the family can keep."""
        return least * self.floored

    def variances(self, theta: Floats) -> Floats:
        """(models, k, d): of each column, given the others. Only those that are floored matter."""
        return np.full((len(theta), *self.floored.shape), np.inf)

    def raise_to(self, theta: Floats, counts: Floats, near: Floats, least: Floats) -> Mask:
        """Like `constrain`, and after it. Returns the components that the floor holds."""
        return np.zeros(counts.shape, bool)

    def floor_update(self, at: State, least: Floats) -> Mask:
        """Make the update, and the cache, those of the M-step above a floor. Returns the same."""
        return self.raise_to(at.update, at.counts, at.theta, least)

    def log_prior(self, sets: Indices, theta: Floats) -> Floats | float:
        return 0.0

    def anchored(self, index: int) -> Params:
        """For coefficients with an intercept in front: the point at which a set knows them best."""
        return {}

    # Irregular optima: see _support/conditions.py. An `index` is that of a data set.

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

    def collapsed_entries(self, theta: Floats, cells: Mask) -> Mask:
        """Over one theta: the entries that have no standard error if components have collapsed
        in those columns (k, d). By default they are all of such a component's."""
        return self.layout.entries(dict.fromkeys(self.layout.params(theta), some(cells)))

    def tol_factor(self, sets: Indices, at: Any) -> Floats:
        """A factor on tol. `at` is a State that also has the engine's `general_factor`."""
        general: Floats = at.general_factor
        return general

    def lifted(self, at: State) -> Floats:
        """Theta, with each parameter that is creeping off an end of its range moved inside."""
        return at.theta
