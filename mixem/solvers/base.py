"""What a solver sees, and what it provides.

A Problem is a batch of EM maps, numbered from zero. Arrays have a row for each of the problems
in hand, which `ids` names. A solver keeps its state in arrays over the whole batch, indexed by
id, so that a finished problem simply stops appearing. No row's arithmetic depends on another's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from mixem._kernels.engine.em_map import CompiledMap
from mixem._support.types import Array, Floats, Indices, Mask


class Point(NamedTuple):
    """Parameters, with what one sweep tells of them."""

    ids: Indices
    theta: Floats
    objective: Floats  # -inf where theta is invalid
    update: Floats  # the EM update of theta
    counts: Floats  # of the rows in each component
    collapsed: Array  # positive where the update is degenerate, negative where a bound holds it
    cache: Floats  # whatever else the problem needs for its score

    def take(self, rows: Indices | Mask) -> "Point":
        index = rows.nonzero()[0] if rows.dtype == bool else rows
        return Point._make([field.take(index, axis=0) for field in self])

    def put(self, rows: Indices | Mask, other: "Point") -> None:
        """Replace some rows by later points of the same problems."""
        for field, values in zip(self[1:], other[1:], strict=True):
            if field.size:
                field[rows] = values


class Problem(ABC):
    """Without a score, the EM step stands in for it, and the metric is Euclid's."""

    has_score = False
    has_memory = False  # its objective depends on more than theta, and must be `refreshed`
    compiled: CompiledMap | None = None  # its operations, if the loop need not call Python for them
    # Makes the solver's Run in its place, from the problem, the solver and the tol of each id.
    wrap: "Callable[[Problem, Solver, Floats], Run] | None" = None

    def __init__(self, count: int, size: int, dimension: int, threads: int) -> None:
        self.count = count
        self.size = size  # of a theta
        self.dimension = dimension  # of the space that it moves in
        self.threads = threads
        self.passes = np.zeros(count, np.intp)
        self.sets = np.zeros(count, np.intp)  # by id: its data set

    def empty_point(self, ids: Indices, theta: Floats) -> Point:
        """Of a compiled problem: room for the evaluation of theta."""
        assert self.compiled is not None
        count, k = len(ids), self.compiled.k
        return Point(
            ids, theta, np.empty(count), np.empty(theta.shape), np.empty((count, k)),
            np.empty((count, k), np.intc), np.empty((count, self.compiled.cache_size)),
        )  # fmt: skip

    @abstractmethod
    def evaluate(self, ids: Indices, theta: Floats) -> Point:
        """One sweep. The point may keep theta."""

    def refreshed(self, ids: Indices, theta: Floats) -> Point:
        """Like evaluate, after the rest has taken a step to follow theta."""
        return self.evaluate(ids, theta)

    def is_sensitive(self, point: Point) -> Mask:
        """The rows in which the rest would follow a long step far."""
        return np.zeros(len(point.ids), bool)

    def repair(self, point: Point, theta: Floats) -> Floats:
        """Restore the constraints on parameters extrapolated from a point. May work in place."""
        return theta

    def score(self, point: Point) -> Floats:
        return point.update - point.theta

    def precondition(self, point: Point, vector: Floats) -> Floats:
        """Multiply by the matrix that takes the score to the EM step. May work in place."""
        return vector


class Scans(NamedTuple):
    """A round of incremental or sparse EM."""

    method: str
    blocks: int | None
    threshold: float  # below which posteriors are frozen
    length: int  # in scans


class MixtureMap(Problem):
    """A problem with rows whose components are missing."""

    @abstractmethod
    def simulate(self, ids: Indices, theta: Floats, draws: int, iteration: int) -> Point:
        """Like evaluate, with an update from so many simulated components per row."""

    @abstractmethod
    def empirical_information(self, point: Point) -> Floats:
        """(size, size) for each row: the sum of outer products of the observations' scores."""

    @abstractmethod
    def check_scans(self, scans: Scans) -> None:
        """Raises if they are impossible."""

    @abstractmethod
    def scan(self, point: Point, scans: Scans) -> Floats:
        """The theta that a round leads to, from the update of a single point."""


class Run(ABC):
    """One solver at work on one batch."""

    monotone: bool = True
    # Whether `remaining` can be believed. Otherwise it is a hint, which the stopping rule checks.
    certifies: bool = False
    # The rows that the last advance left where they were, to try again.
    waiting: Mask | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def remaining(self, point: Point, hint: Floats, tol: Floats) -> Floats:
        """The estimated distance to the optimum. Called on each point before it is advanced.

        `hint` is an extrapolation of the last gains.
        """
        return hint

    @abstractmethod
    def advance(self, point: Point) -> Point: ...

    def gains(self, point: Point, advanced: Point) -> Floats:
        """What the last advance counts for."""
        return advanced.objective - point.objective

    def forget(self, ids: Indices) -> None:  # noqa: B027
        """These problems have been moved from outside."""

    def em_step(self, point: Point) -> Point:
        return self.problem.evaluate(point.ids, point.update)

    def move(self, point: Point, step: Floats) -> Point:
        return self.problem.evaluate(point.ids, self.problem.repair(point, point.theta + step))

    def or_em_step(self, point: Point, trial: Point) -> Mask:
        """Put the EM step in place of each trial that is worse than its point, and say where."""
        worse = ~(trial.objective >= point.objective)
        if worse.any():
            trial.put(worse, self.em_step(point.take(worse)))
        return worse


class Solver(ABC):
    """A method with its settings."""

    _name: ClassVar[str]
    _takes_single: ClassVar[bool] = False  # it can work on single-precision sweeps
    _is_compiled: ClassVar[bool] = False  # given a score, the loop need not call Python for it
    _needs_rows: ClassVar[bool] = False  # all of them in memory
    _is_plain: ClassVar[bool] = False  # it wants a family's textbook update, not a cheaper one
    _draws: ClassVar[bool] = False  # its E-step is simulated
    _summarizes: ClassVar[bool] = False  # it fits a summary of the rows
    _reads_once: ClassVar[bool] = False  # and makes that in one pass

    @abstractmethod
    def _start(self, problem: Problem) -> Run: ...

    def _mixture(self, problem: Problem) -> MixtureMap:
        if not isinstance(problem, MixtureMap):
            raise ValueError(
                f"method {self._name!r} needs more than an EM step, so only mixture fits can use it"
            )
        return problem


Operator = Callable[[Indices, Floats, Floats], Floats]


def row_dots(first: Floats, second: Floats) -> Floats:
    """Not einsum or BLAS, whose order of summation can depend on the batch."""
    result: Floats = (first * second).sum(axis=1)
    return result


def ratio(numerator: Floats, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """Where the denominator is positive."""
    out = np.full(numerator.shape, otherwise, float)
    np.divide(numerator, denominator, out=out, where=denominator > 0)
    return out
