"""Aitken's acceleration (NKM 4.3), with one rate for all parameters."""

import numpy as np

from mixem.solvers.base import Point, Problem, Run, Solver, ratio, row_dots
from mixem.solvers.line_search import backtrack

_LONGEST = 1e4  # in EM steps


class Aitken(Solver):
    _name = "aitken"
    _takes_single = True

    def _start(self, problem: Problem) -> Run:
        return _Run(problem)


class _Run(Run):
    def advance(self, point: Point) -> Point:
        """Take an EM step, and then the sum of the geometric series that the next would begin."""
        middle = self.em_step(point)
        score, step = self.problem.score(middle), middle.update - middle.theta
        slope = row_dots(score, step)
        rate = ratio(slope, row_dots(score, point.update - point.theta))
        length = 1 / np.maximum(np.abs(1 - rate), 1 / _LONGEST)
        direction = length[:, None] * step
        trial = self.move(middle, direction)
        backtrack(self, middle, trial, direction, length * slope)
        return trial
