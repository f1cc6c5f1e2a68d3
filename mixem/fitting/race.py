"""Several starts of each data set as one batch, from which the hopeless ones are dropped."""

import numpy as np

from mixem._support.types import Array, Floats, Indices, Mask
from mixem.fitting.problem import MixtureProblem
from mixem.solvers.base import Point
from mixem.solvers.iterate import FAILED, Progress

_LAP = 4  # iterations between looks
_LAPS_AHEAD = 5  # a start stays in while so many laps at its last pace would take it to the front
_EMPTY = 1e-8  # rows

SOUND, COLLAPSED, EMPTY = range(3)


def first_of_each(sets: Indices) -> Indices:
    """Where each run of equal values begins."""
    return np.concatenate([[True], sets[1:] != sets[:-1]]).nonzero()[0]


def conditions(problem: MixtureProblem, point: Point) -> Array:
    """(k,) for each row: SOUND, COLLAPSED or EMPTY."""
    condition = (point.collapsed > 0).astype(np.int8)
    empty = point.counts < _EMPTY * problem.steps.survey.unit[problem.sets[point.ids], None]
    if problem.held is not None:
        empty &= ~problem.held[: empty.shape[1]]
    condition[empty] = EMPTY
    return condition


def damage(problem: MixtureProblem, point: Point) -> Indices:
    """Zero for a fit with no more collapse than its data force on any fit."""
    forced = problem.steps.forced_collapse[problem.sets[point.ids], None]
    excess = np.maximum(point.collapsed - forced, 0) + (conditions(problem, point) == EMPTY)
    total: Indices = excess.sum(axis=1)
    return total


def standings(problem: MixtureProblem, point: Point, status: Array) -> Indices:
    """The problems by data set, and within each the soundest first, then the likeliest."""
    return np.lexsort((-point.objective, damage(problem, point), status == FAILED, problem.sets))


class Pruner:
    """A monitor for `iterate`."""

    def __init__(self, problem: MixtureProblem, start: Point, tol: Floats) -> None:
        self.problem, self.tol = problem, tol
        self.objective = start.objective.copy()  # at the last look
        self.firsts = first_of_each(problem.sets)
        self.group = problem.sets[self.firsts].searchsorted(problem.sets)

    def __call__(self, iteration: int, point: Point, _: Floats, progress: Progress) -> Mask | None:
        if iteration % _LAP:
            return None
        ids = point.ids
        pace = point.objective - self.objective[ids]
        self.objective[ids] = point.objective
        if iteration == _LAP:
            return None
        progress.point.put(ids, point)
        sound = damage(self.problem, progress.point) == 0
        objective = np.where(sound, progress.point.objective, -np.inf)
        leader = np.maximum.reduceat(objective, self.firsts)[self.group[ids]]
        objective[progress.running] = -np.inf
        finished = np.maximum.reduceat(objective, self.firsts)[self.group[ids]]

        forecast = point.objective + _LAPS_AHEAD * pace
        return (
            ((forecast < leader) & (point.objective < leader))
            | (forecast < finished + self.tol[ids] / 10) & (point.objective < finished)
            | (~sound[ids] & (leader > -np.inf))
        )
