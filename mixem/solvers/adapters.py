"""Adapters through which the compiled solver loop calls a Problem or a Run written in Python.

Each method gets the Points of all runs at once. _kernels/engine/em_map.pxd has their contract.
"""

from collections.abc import Callable

import numpy as np

from mixem._kernels.engine.em_map import CompiledMap, PythonMap
from mixem._kernels.engine.operations import Points
from mixem._support.types import Floats
from mixem.solvers.base import Point, Problem, Run


def point_of(points: Points) -> Point:
    """Return the kernel's Points as a Python Point."""
    return Point._make([getattr(points, name) for name in Point._fields])


def store(point: Point, points: Points) -> None:
    """Write every field of `point` except its ids into the kernel's Points."""
    for name in Point._fields[1:]:
        setattr(points, name, getattr(point, name))


def map_of(problem: Problem, like: Point) -> CompiledMap:
    """Return the problem as a compiled EM map, wrapping it if it is written in Python.

    `like` is an example point, which gives the number of components and the size of the cache.
    """
    if problem.compiled is not None:
        return problem.compiled
    k, cache_size = like.counts.shape[1], like.cache.shape[1]
    return PythonMap(_ProblemAdapter(problem), k, problem.size, cache_size)


class _ProblemAdapter:
    """Exposes a Python Problem's methods as the operations of a compiled EM map."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def evaluate(self, points: Points) -> None:
        store(self.problem.evaluate(points.ids, points.theta), points)

    def score(self, points: Points) -> None:
        points.vector = self.problem.score(point_of(points))

    def precondition(self, points: Points) -> None:
        points.vector = self.problem.precondition(point_of(points), points.vector)

    def constrain(self, points: Points) -> None:
        points.vector = self.problem.repair(point_of(points), points.vector)


class MethodAdapter:
    """Exposes a Python Run as a method of the compiled solver loop.

    `start` creates a new Run. _kernels/engine/loop.pxd has the contract of a method.
    """

    def __init__(self, start: Callable[[], Run]) -> None:
        self.start = start

    def begin(self) -> None:
        self.run = self.start()

    def estimate(self, points: Points, hint: Floats, tol: Floats) -> Floats:
        """Return each run's estimated distance to its optimum."""
        return np.array(self.run.remaining(point_of(points), hint, tol), float)

    def advance(self, points: Points, trials: Points) -> tuple[Floats, Floats]:
        """Write the next iterates into `trials`, and return the gains and which
        runs want to retry."""
        point = point_of(points)
        store(trial := self.run.advance(point), trials)
        retries = (
            np.zeros(len(points)) if self.run.waiting is None else self.run.waiting.astype(float)
        )
        return self.run.gains(point, trial), retries

    def forget(self, points: Points) -> None:
        self.run.forget(points.ids)
