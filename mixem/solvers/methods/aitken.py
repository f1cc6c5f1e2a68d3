"""Aitken's acceleration (NKM 4.3), with one rate for all parameters."""

import numpy as np

from mixem.solvers.base import Point, Problem, Run, Solver, ratio, row_dots
from mixem.solvers.line_search import backtrack

_LONGEST = 1e4  # the longest extrapolation, in EM steps


class Aitken(Solver):
    """EM with Aitken's extrapolation, which assumes one linear rate of convergence."""

    _name = "aitken"
    _takes_single = True

    def _start(self, problem: Problem) -> Run:
        return _Run(problem)


class _Run(Run):
    def advance(self, point: Point) -> Point:
        """Take an EM step, and then extrapolate the geometric series of the steps
        that would follow.

        With successive EM steps d0 and d1, and the score s after the first, the estimated rate is
        r = s'd1 / s'd0. The extrapolation is d1 / |1 - r|, shortened by a line search if necessary.
        """
        middle = self.em_step(point)
        score, step = self.problem.score(middle), middle.update - middle.theta
        slope = row_dots(score, step)
        rate = ratio(slope, row_dots(score, point.update - point.theta))
        length = 1 / np.maximum(np.abs(1 - rate), 1 / _LONGEST)
        direction = length[:, None] * step
        trial = self.move(middle, direction)
        backtrack(self, middle, trial, direction, length * slope)
        return trial
