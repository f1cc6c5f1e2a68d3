"""The interfaces between solvers and models: Problem, Point, Solver and Run.

A Problem is a batch of EM maps, numbered from zero. Arrays have a row for each problem that is
being worked on, and `ids` gives those problems' numbers. A solver keeps its state in arrays over
the whole batch, indexed by id, so a finished problem simply stops appearing. No row's arithmetic
depends on another's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from mixem._kernels.engine.em_map import CompiledMap
from mixem._support.types import Array, Floats, Indices, Mask


class Point(NamedTuple):
    """Parameter vectors with the results of one E-step and M-step at them, one row per problem."""

    ids: Indices
    theta: Floats
    objective: Floats  # -inf where theta is invalid
    update: Floats  # the EM update of theta
    counts: Floats  # the expected number of rows in each component
    collapsed: Array  # positive where the update is degenerate, negative where it is at a bound
    cache: Floats  # whatever else the problem needs for its score

    def take(self, rows: Indices | Mask) -> "Point":
        index = rows.nonzero()[0] if rows.dtype == bool else rows
        return Point._make([field.take(index, axis=0) for field in self])

    def put(self, rows: Indices | Mask, other: "Point") -> None:
        """Overwrite the given rows in place with `other`, which has later points of
        the same problems."""
        for field, values in zip(self[1:], other[1:], strict=True):
            if field.size:
                field[rows] = values


class Problem(ABC):
    """A batch of EM maps, as a solver sees it.

    If a subclass has no score, the EM step stands in for the gradient, with the Euclidean metric.
    """

    has_score = False
    has_memory = False  # whether the objective also depends on state that `refreshed` updates
    compiled: CompiledMap | None = None  # the map, if the loop can run it without Python
    # If set, it creates the Run instead of the solver, from the problem, solver and each id's tol.
    wrap: "Callable[[Problem, Solver, Floats], Run] | None" = None

    def __init__(self, count: int, size: int, dimension: int, threads: int) -> None:
        self.count = count
        self.size = size  # the length of a parameter vector
        self.dimension = dimension  # the number of free parameters
        self.threads = threads
        self.passes = np.zeros(count, np.intp)
        self.sets = np.zeros(count, np.intp)  # the data set of each id

    def empty_point(self, ids: Indices, theta: Floats) -> Point:
        """Allocate a Point for the evaluation of theta, with uninitialized results.

        The problem must be compiled.
        """
        assert self.compiled is not None
        count, k = len(ids), self.compiled.k
        return Point(
            ids, theta, np.empty(count), np.empty(theta.shape), np.empty((count, k)),
            np.empty((count, k), np.intc), np.empty((count, self.compiled.cache_size)),
        )  # fmt: skip

    @abstractmethod
    def evaluate(self, ids: Indices, theta: Floats) -> Point:
        """Run one E-step and M-step at theta, and return the Point, which may share
        theta's memory."""

    def refreshed(self, ids: Indices, theta: Floats) -> Point:
        """Update the problem's auxiliary state, such as a neighbour field, by one step toward
        theta, and then evaluate theta."""
        return self.evaluate(ids, theta)

    def is_sensitive(self, point: Point) -> Mask:
        """Return a mask of the points from which a solver should not extrapolate.

        At such a point a long step would greatly change the state that is kept between iterations,
        such as the neighbour field of a Markov random field. By default no point is marked.
        """
        return np.zeros(len(point.ids), bool)

    def repair(self, point: Point, theta: Floats) -> Floats:
        """Move parameters that were extrapolated from `point` back within the constraints.

        It may modify `theta` in place.
        """
        return theta

    def score(self, point: Point) -> Floats:
        """Return the gradient of the objective at each point. The default is the EM step."""
        return point.update - point.theta

    def precondition(self, point: Point, vector: Floats) -> Floats:
        """Multiply by the inverse complete-data information, which maps the score to the EM step.

        It may modify `vector` in place.
        """
        return vector


class Scans(NamedTuple):
    """The settings for one round of incremental or sparse EM, which is several
    scans of the rows."""

    method: str
    blocks: int | None
    threshold: float  # posterior probabilities below it are frozen
    length: int  # the number of scans in the round


class MixtureMap(Problem):
    """A Problem whose missing data are the rows' components, with the operations that allows."""

    @abstractmethod
    def simulate(self, ids: Indices, theta: Floats, draws: int, iteration: int) -> Point:
        """Evaluate theta with a Monte Carlo E-step, which draws each row's
        component `draws` times."""

    @abstractmethod
    def empirical_information(self, point: Point) -> Floats:
        """Return a (size, size) matrix for each point: the sum of outer products of
        the rows' scores."""

    @abstractmethod
    def check_scans(self, scans: Scans) -> None:
        """Raise a ValueError if this model or its data do not support such
        incremental or sparse scans."""

    @abstractmethod
    def scan(self, point: Point, scans: Scans) -> Floats:
        """Run one round of incremental or sparse EM from a single point's update, and return the
        new parameter vector."""


class Run(ABC):
    """The state of one solver while it iterates on one batch of problems."""

    monotone: bool = True  # whether it never lowers the objective on purpose
    # Whether `remaining` can be trusted. Otherwise it is a hint, which the stopping rule checks.
    certifies: bool = False
    # The rows that the last `advance` left unchanged, in order to try again.
    waiting: Mask | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def remaining(self, point: Point, hint: Floats, tol: Floats) -> Floats:
        """Return the estimated gap between each point's objective and its optimum.

        It is called on each point before `advance`. `hint` is an extrapolation of the last gains.
        """
        return hint

    # Makes one iteration from each point, and returns the new points, evaluated.
    @abstractmethod
    def advance(self, point: Point) -> Point: ...

    def gains(self, point: Point, advanced: Point) -> Floats:
        """Return the progress of the last iteration, for the stopping rule: by default, the
        increase of the objective."""
        return advanced.objective - point.objective

    def forget(self, ids: Indices) -> None:  # noqa: B027
        """Discard the stored history of the problems `ids`, whose points were
        changed from outside."""

    def em_step(self, point: Point) -> Point:
        """Take a plain EM step from each point, and return the evaluated result."""
        return self.problem.evaluate(point.ids, point.update)

    def move(self, point: Point, step: Floats) -> Point:
        """Return the evaluated point at theta + step, after restoring the constraints."""
        return self.problem.evaluate(point.ids, self.problem.repair(point, point.theta + step))

    def or_em_step(self, point: Point, trial: Point) -> Mask:
        """Replace each trial that is worse than its point by the EM step from that point, in place.

        Return a mask of the trials that were replaced.
        """
        worse = ~(trial.objective >= point.objective)
        if worse.any():
            trial.put(worse, self.em_step(point.take(worse)))
        return worse


class Solver(ABC):
    """An optimization method with its settings. It creates a Run for each batch of problems."""

    _name: ClassVar[str]
    _takes_single: ClassVar[bool] = False  # it can work on single-precision sweeps
    _is_compiled: ClassVar[bool] = False  # given a score, the loop need not call Python for it
    _needs_rows: ClassVar[bool] = False  # it needs all rows in memory
    _is_plain: ClassVar[bool] = False  # it needs a family's textbook update, not a cheaper one
    _draws: ClassVar[bool] = False  # its E-step is simulated
    _summarizes: ClassVar[bool] = False  # it fits a summary of the rows
    _reads_once: ClassVar[bool] = False  # it builds that summary in one pass

    @abstractmethod
    def _start(self, problem: Problem) -> Run: ...

    def _mixture(self, problem: Problem) -> MixtureMap:
        """Return the problem, or raise a ValueError if it is not a mixture, as this
        method requires."""
        if not isinstance(problem, MixtureMap):
            raise ValueError(
                f"method {self._name!r} needs more than an EM step, so only mixture fits can use it"
            )
        return problem


Operator = Callable[[Indices, Floats, Floats], Floats]


def row_dots(first: Floats, second: Floats) -> Floats:
    """Return the dot product of each pair of rows.

    It avoids einsum and BLAS, whose order of summation can depend on the batch.
    """
    result: Floats = (first * second).sum(axis=1)
    return result


def ratio(numerator: Floats, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """Return numerator / denominator where the denominator is positive, and
    `otherwise` elsewhere."""
    out = np.full(numerator.shape, otherwise, float)
    np.divide(numerator, denominator, out=out, where=denominator > 0)
    return out
