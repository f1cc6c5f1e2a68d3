"""Quasi-Newton acceleration without a score: Anderson's multisecant step on the EM map."""

import numpy as np

from mixem._support.types import Floats, Indices
from mixem.solvers.base import Point, Problem, Run, ratio, row_dots

_DEPTH = 10  # the most secant pairs that are kept
# The distance to the optimum is taken as this multiple of the recent gains, which say less about it
# than a score would.
_MARGIN = 1e5


class AndersonRun(Run):
    """Anderson acceleration of an EM map that has no score.

    Each iteration tries the extrapolation, and then takes an EM step from the better point. So
    every iterate is one that the EM map itself produced.
    """

    certifies = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        depth = min(_DEPTH, problem.size)
        self.update_changes = np.zeros((problem.count, depth, problem.size))
        self.step_changes = np.zeros_like(self.update_changes)
        self.reach = np.full(problem.count, 4.0)  # the longest extrapolation, in EM steps
        self.last_gains = np.full((problem.count, 2), np.inf)
        self.pairs = 0

    def remaining(self, point: Point, hint: Floats, tol: Floats) -> Floats:
        remaining: Floats = _MARGIN * self.last_gains[point.ids].max(axis=1)
        return remaining

    def _remember(self, before: Point, after: Point) -> None:
        """Store the secant pair between two points: the changes in the EM update
        and in the EM step."""
        slot = self.pairs % self.step_changes.shape[1]
        change = after.update - before.update
        self.update_changes[before.ids, slot] = change
        self.step_changes[before.ids, slot] = change - (after.theta - before.theta)
        self.pairs += 1

    def _extrapolation(self, point: Point) -> Floats:
        """Return the correction from the EM update to where the secants predict a zero EM step.

        With the stored changes dF of the EM step f and dM of the update, it is -dM' c, where c
        minimizes |f - dF' c|.
        """
        step = point.update - point.theta
        changes = self.step_changes[point.ids]
        scale = ratio(np.ones(changes.shape[:2]), np.linalg.norm(changes, axis=2))[..., None]
        mix = step[:, None] @ np.linalg.pinv(changes * scale, 1e-7)
        correction: Floats = -(mix @ (self.update_changes[point.ids] * scale))[:, 0]
        # Where the EM steps grow, the secants lead back to a saddle: go the other way.
        return np.where(row_dots(correction, step)[:, None] < 0, -correction, correction)

    def advance(self, point: Point) -> Point:
        ids = point.ids
        middle = self.em_step(point)
        self._remember(point, middle)
        step, correction = middle.update - middle.theta, self._extrapolation(middle)
        length = np.sqrt(ratio(row_dots(correction, correction), row_dots(step, step)))
        reach = self.reach[ids]
        trial = self.move(middle, step + correction * np.minimum(ratio(reach, length), 1)[:, None])
        valid = trial.objective > -np.inf
        if valid.any():
            trial.put(valid, self.em_step(trial.take(valid)))
        failed = self.or_em_step(middle, trial)
        self._remember(middle, trial)
        used = np.minimum(reach, length)
        self.reach[ids] = np.where(failed, np.maximum(used / 4, 1), np.maximum(reach, 4 * used))
        self.last_gains[ids] = np.column_stack(
            [self.last_gains[ids, 1], trial.objective - point.objective]
        )
        return trial

    def forget(self, ids: Indices) -> None:
        self.update_changes[ids] = self.step_changes[ids] = 0
        self.last_gains[ids] = np.inf
