"""SQUAREM: squared extrapolation of two EM steps, with a third to stabilize the result."""

import numpy as np

from mixem.solvers.base import Point, Problem, Run, Solver, ratio, row_dots

_GROWTH = 4.0  # the factor by which the limit on the step length grows or shrinks


class Squarem(Solver):
    """EM accelerated by squared extrapolation (SQUAREM)."""

    _name = "squarem"
    _takes_single = True

    def _start(self, problem: Problem) -> Run:
        return _Run(problem)


class _Run(Run):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.longest = np.full(problem.count, _GROWTH)

    def advance(self, point: Point) -> Point:
        """Extrapolate from two EM steps, and take a third from the result.

        With the first EM step r, and v the second less the first, the extrapolation is
        theta + 2 a r + a^2 v. The step length a = |r| / |v| is kept between 1 and an adaptive
        limit.
        """
        middle = self.em_step(point)
        step = point.update - point.theta
        difference = middle.update - middle.theta - step
        # Lengths are in the metric of the information, so that the data's units do not matter.
        score = self.problem.score(point)
        difference_norm = row_dots(self.problem.score(middle) - score, difference)
        longest = self.longest[point.ids]
        length = np.sqrt(ratio(np.abs(row_dots(score, step)), np.abs(difference_norm), 1)).clip(
            1, longest
        )

        trial = self.move(point, length[:, None] * (2 * step + length[:, None] * difference))
        valid = trial.objective > -np.inf
        if valid.any():
            trial.put(valid, self.em_step(trial.take(valid)))
        failed = self.or_em_step(middle, trial)
        grown = np.where(length == longest, longest * _GROWTH, longest)
        self.longest[point.ids] = np.where(failed, np.maximum(length / _GROWTH, 1), grown)
        return trial
