"""Backtracking along a direction, with the EM step as the last resort."""

import numpy as np

from mixem._support.types import Floats
from mixem.solvers.base import Point, Run, ratio

_TRIES = 6


def backtrack(run: Run, point: Point, trial: Point, direction: Floats, slope: Floats) -> Floats:
    """Shorten the steps whose trial, a whole direction away, is worse than their point.

    `trial` is changed in place. Returns the lengths: zero where the EM step was taken.
    """
    length = np.ones(len(slope))
    rows = (~(trial.objective >= point.objective)).nonzero()[0]
    if not len(rows):
        return length
    for _ in range(_TRIES):
        if not len(rows):
            break
        start = point.take(rows)
        # The top of the parabola through the trial. An invalid one cost no sweep and says little.
        promised = length[rows] * slope[rows]
        shortfall = promised + start.objective - trial.objective[rows]
        length[rows] *= np.where(shortfall < np.inf, ratio(promised, 2 * shortfall), 0.3).clip(0.1)
        shorter = run.move(start, length[rows, None] * direction[rows])
        trial.put(rows, shorter)
        # A gain that small is lost in rounding, however short the step.
        lost = promised <= 1e-14 * np.abs(start.objective)
        worse = ~(shorter.objective >= start.objective)
        length[rows[worse & lost]] = 0
        rows = rows[worse & ~lost]
    length[rows] = 0
    if (length == 0).any():
        trial.put(length == 0, run.em_step(point.take(length == 0)))
    return length
