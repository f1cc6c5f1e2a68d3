"""A backtracking line search, with the EM step as the fallback."""

import numpy as np

from mixem._kernels.engine.stopping import shortenings
from mixem._support.types import Floats
from mixem.solvers.base import Point, Run

_TRIES = 6


def backtrack(run: Run, point: Point, trial: Point, direction: Floats, slope: Floats) -> Floats:
    """Shorten each step whose `trial`, at point + direction, has a lower objective than its point.

    `slope` is the derivative of the objective along `direction`. `trial` is updated in place.
    Return the step lengths, with zero where no shorter step helped and the EM step was taken.
    """
    length = np.ones(len(slope))
    rows = (~(trial.objective >= point.objective)).nonzero()[0]
    if not len(rows):
        return length
    for _ in range(_TRIES):
        if not len(rows):
            break
        start = point.take(rows)
        promised = length[rows] * slope[rows]
        length[rows] *= shortenings(promised.clip(0), trial.objective[rows] - start.objective)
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
