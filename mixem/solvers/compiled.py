"""A compiled EM map wrapped as a Problem, for accelerators and other Python code."""

from typing import Any

import numpy as np

from mixem._kernels.engine.em_map import CompiledMap
from mixem._kernels.engine.operations import Points
from mixem._support.types import Floats, Indices
from mixem.solvers.base import Point, Problem


class CompiledProblem(Problem):
    """A Problem in which problem i is a compiled EM map on the data set sets[i].

    The solver loop calls the map directly, so overriding a method here does not affect that loop.
    """

    compiled: CompiledMap
    least: Floats | None = None  # (problems, k, d): the variance floors, if the map has any

    def __init__(self, compiled: CompiledMap, sets: Indices, dimension: int) -> None:
        super().__init__(len(sets), compiled.size, dimension, compiled.threads)
        self.compiled, self.sets, self.has_score = compiled, sets, compiled.has("score")

    def apply(self, operation: str, point: Point, **arguments: Any) -> Points:
        """Call the named operation of the compiled map on the points, and return its results.

        _kernels/engine/em_map.pxd says what each operation reads and writes.
        """
        if self.least is not None:
            arguments["least"] = self.least[point.ids]
        return self.compiled.apply(
            operation, self.sets[point.ids], passes=self.passes, **point._asdict(), **arguments
        )

    def evaluate(self, ids: Indices, theta: Floats) -> Point:
        point = self.empty_point(ids, np.ascontiguousarray(theta))
        return point._replace(objective=self.apply("evaluate", point).objective)

    def repair(self, point: Point, theta: Floats) -> Floats:
        self.apply("constrain", point, vector=theta)
        return theta

    def score(self, point: Point) -> Floats:
        if not self.has_score:
            return super().score(point)
        self.apply("score", point, vector=(score := np.empty(point.theta.shape)))
        return score

    def precondition(self, point: Point, vector: Floats) -> Floats:
        self.apply("precondition", point, vector=vector)
        return vector
