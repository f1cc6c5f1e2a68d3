"""Conjugate gradients (RW 6), with the EM step as the preconditioned gradient."""

import numpy as np

from mixem._support.types import Indices
from mixem.solvers.base import Point, Problem, Run, Solver, ratio, row_dots
from mixem.solvers.line_search import backtrack

_LONGEST = 100.0  # the longest step, as a multiple of the trial step


class ConjugateGradient(Solver):
    """Nonlinear conjugate gradients, preconditioned by the inverse complete-data information."""

    _name = "conjugate-gradient"
    _takes_single = True

    def _start(self, problem: Problem) -> Run:
        return _Run(self._mixture(problem))


class _Run(Run):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.direction = np.zeros((problem.count, problem.size))
        self.score = np.zeros_like(self.direction)

    def advance(self, point: Point) -> Point:
        """Take one conjugate-gradient step, with a secant line search.

        The direction is the EM step e plus beta times the last direction d. With y the last score
        less the current one, beta = max(0, -e'y / d'y).
        """
        ids = point.ids
        score, step = self.problem.score(point), point.update - point.theta
        last, change = self.direction[ids], self.score[ids] - score
        beta = ratio(-row_dots(step, change), row_dots(last, change)).clip(0)  # Hestenes-Stiefel
        direction = step + beta[:, None] * last
        downhill = row_dots(score, direction) <= 0
        direction[downhill] = step[downhill]
        slope = row_dots(score, direction)

        # One secant step on the slope along the direction.
        near = self.move(point, direction)
        valid = near.objective > -np.inf
        length = np.full(len(ids), 0.3)
        if valid.any():
            drop = slope[valid] - row_dots(self.problem.score(near.take(valid)), direction[valid])
            length[valid] = ratio(slope[valid], drop, 4).clip(0.01, _LONGEST)
        far = length[:, None] * direction
        trial = self.move(point, far)
        restarts = backtrack(self, point, trial, far, length * slope) == 0
        nearer = near.objective > trial.objective
        trial.put(nearer, near.take(nearer))
        direction[restarts] = 0
        self.direction[ids], self.score[ids] = direction, score
        return trial

    def forget(self, ids: Indices) -> None:
        self.direction[ids] = 0
