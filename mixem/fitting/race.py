"""Several starts of each data set as one batch, from which the hopeless ones are dropped."""

from dataclasses import dataclass, replace

import numpy as np

from mixem._kernels.proportions import fewest_rows
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.fitting.floors import RESTING
from mixem.fitting.problem import MixtureProblem
from mixem.fitting.starts import Starts
from mixem.solvers.base import Point
from mixem.solvers.iterate import FAILED, STOPPED, Progress

_LAP = 4  # iterations between looks
_LAPS_AHEAD = 10  # a start stays in while so many laps at its last pace would take it to the front

SOUND, COLLAPSED, EMPTY, ON_FLOOR = range(4)


def first_of_each(sets: Indices) -> Indices:
    """Where each run of equal values begins."""
    return np.concatenate([[True], sets[1:] != sets[:-1]]).nonzero()[0]


def conditions(problem: MixtureProblem, point: Point) -> Array:
    """(k,) for each row: SOUND, COLLAPSED, EMPTY or ON_FLOOR."""
    condition = (point.collapsed > 0).astype(np.int8)
    condition[point.collapsed == RESTING] = ON_FLOOR
    condition[_empty(problem, point)] = EMPTY
    return condition


def _empty(problem: MixtureProblem, point: Point) -> Mask:
    empty = point.counts < fewest_rows * problem.steps.survey.unit[problem.sets[point.ids], None]
    return empty if problem.held is None else empty & ~problem.held[: empty.shape[1]]


def damage(problem: MixtureProblem, point: Point) -> Indices:
    """Zero for a fit with no more collapse than its data force on any fit."""
    forced = problem.steps.forced_collapse[problem.sets[point.ids], None]
    total: Indices = (np.maximum(point.collapsed - forced, 0) + _empty(problem, point)).sum(axis=1)
    return total


def spurious(problem: MixtureProblem, point: Point, thin_rows: float) -> Floats | float:
    """How much of the objective is no evidence of groups.

    A few rows that happen to lie close make a spurious optimum, which a wide search will find. So
    each component on `thin_rows` or fewer is charged what BIC charges for it, and so is each one
    that rests on the data's floor.
    """
    survey, sets = problem.steps.survey, problem.sets[point.ids]
    unit, total = survey.unit[sets], problem.floors.rounding_gain(point)
    doubtful = (point.counts < (thin_rows + 0.5) * unit[:, None]).sum(axis=1) * (thin_rows > 0)
    if not problem.floors.is_given:
        doubtful += (point.collapsed == RESTING).sum(axis=1)
    charge = unit * np.log(survey.total[sets] / unit) * ((problem.dimension + 1) / 2)
    return total + doubtful * charge / point.counts.shape[1]


def merit(problem: MixtureProblem, point: Point, thin_rows: float) -> Floats:
    return point.objective - spurious(problem, point, thin_rows)


@dataclass
class Race:
    """A finished race. `winners`, `harm` and `merit` have a row for each data set."""

    problem: MixtureProblem
    progress: Progress
    winners: Point
    harm: Indices
    merit: Floats
    is_split: Mask  # its starts were heading for different optima
    wronged: Mask  # by start: it was dropped for a leader that then collapsed

    @classmethod
    def judged(
        cls,
        problem: MixtureProblem,
        progress: Progress,
        thin_rows: float,
        pruner: "Pruner | None" = None,
    ) -> "Race":
        """The soundest start wins, and among those the likeliest."""
        point, firsts = progress.point, first_of_each(problem.sets)
        harm, worth = damage(problem, point), merit(problem, point, thin_rows)
        best = np.lexsort((-worth, harm, progress.status == FAILED, problem.sets))[firsts]
        is_split, wronged = np.zeros(len(best), bool), np.zeros(problem.count, bool)
        if pruner is not None:
            winner = best[pruner.group]
            wronged = (progress.status == STOPPED) & (harm == 0)
            wronged &= (pruner.forecast > worth[winner] + 100 * pruner.tol) | (progress.status[winner] == STOPPED)
            apart = np.fmax(pruner.forecast, worth) < worth[winner] - 1
            is_split = np.add.reduceat(apart, firsts, dtype=int) * 2 > np.bincount(pruner.group)
        return cls(problem, progress, point.take(best), harm[best], worth[best], is_split, wronged)

    @property
    def sets(self) -> Indices:
        return self.problem.sets[self.winners.ids]

    @property
    def status(self) -> Array:
        return self.progress.status[self.winners.ids]

    def only(self, rows: Mask) -> "Race":
        harm, worth, is_split = self.harm[rows], self.merit[rows], self.is_split[rows]
        return replace(self, winners=self.winners.take(rows), harm=harm, merit=worth, is_split=is_split)

    def as_starts(self, ids: Indices) -> Starts:
        """Where those starts ended."""
        problem, theta = self.problem, self.progress.point.theta[ids]
        return Starts(problem.sets[ids], problem.seeds[ids], theta, problem.floors.cells(ids))


class Pruner:
    """A monitor for `iterate`. `bar` is a merit that is already known, for each start."""

    def __init__(
        self, problem: MixtureProblem, start: Point, tol: Floats, bar: Floats, thin_rows: float
    ) -> None:
        self.problem, self.tol, self.bar, self.thin_rows = problem, tol, bar, thin_rows
        self.objective = start.objective.copy()  # at the last look
        self.forecast = np.full(problem.count, -np.inf)
        self.firsts = first_of_each(problem.sets)
        self.group = problem.sets[self.firsts].searchsorted(problem.sets)

    def _best(self, objective: Floats, ids: Indices) -> Floats:
        best = np.maximum.reduceat(objective, self.firsts)
        return np.maximum(best[self.group[ids]], self.bar[ids])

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
        worth = merit(self.problem, progress.point, self.thin_rows)
        leader = self._best(np.where(sound, worth, -np.inf), ids)
        finished = self._best(np.where(sound & ~progress.running, worth, -np.inf), ids)

        forecast = self.forecast[ids] = worth[ids] + _LAPS_AHEAD * np.abs(pace)
        repeats = (forecast < finished + 100 * self.tol[ids]) & (worth[ids] < finished)
        hopeless: Mask = (forecast < leader) | (~sound[ids] & (leader > -np.inf))
        hopeless |= repeats
        return hopeless
