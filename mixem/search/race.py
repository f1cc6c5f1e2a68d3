"""Several starts of each data set as one batch, from which the hopeless ones are dropped."""

from dataclasses import dataclass, replace

import numpy as np

from mixem._kernels.proportions import fewest_rows
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.models.em_map import EMMap
from mixem.models.floors import RESTING
from mixem.search.starts import Starts
from mixem.solvers.base import Point
from mixem.solvers.iterate import FAILED, Progress

_LAP = 4  # iterations between looks
_LAPS_AHEAD = 10  # a start stays in while so many laps at its last pace would take it to the front
# With more of the rows on the data's floor, optima differ most in which ties they catch, and the
# likeliest is seldom the one with the real groups (bench/answers.py).
_TIED_SHARE = 1 / 4

# On so few rows a component gains too little for any tol to see, even if it would grow again.
_EMPTY_ROWS = 100 * fewest_rows

SOUND, COLLAPSED, EMPTY, ON_FLOOR = range(4)


def first_of_each(sets: Indices) -> Indices:
    """Where each run of equal values begins."""
    return np.concatenate([[True], sets[1:] != sets[:-1]]).nonzero()[0]


def conditions(problem: EMMap, point: Point) -> Array:
    """(k,) for each row: SOUND, COLLAPSED, EMPTY or ON_FLOOR."""
    condition = (point.collapsed > 0).astype(np.int8)
    condition[point.collapsed == RESTING] = ON_FLOOR
    condition[_empty(problem, point)] = EMPTY
    return condition


def _empty(problem: EMMap, point: Point) -> Mask:
    empty = (
        point.counts < _EMPTY_ROWS * problem.steps.survey.row_weight[problem.sets[point.ids], None]
    )
    return empty if problem.held is None else empty & ~problem.held[: empty.shape[1]]


def damage(problem: EMMap, point: Point) -> Indices:
    """Zero for a fit with no more collapse than its data force on any fit."""
    forced = problem.steps.forced_collapse[problem.sets[point.ids], None]
    total: Indices = (np.maximum(point.collapsed - forced, 0) + _empty(problem, point)).sum(axis=1)
    return total


def resting_share(problem: EMMap, point: Point) -> Floats:
    """Of the rows, in components that rest on the data's floor."""
    if problem.floors.least is None or problem.floors.is_given:
        return np.zeros(len(point.ids))
    resting = (point.counts * (point.collapsed == RESTING)).sum(axis=1)
    return np.asarray(resting / np.maximum(point.counts.sum(axis=1), 1e-300))


def spurious(problem: EMMap, point: Point, thin_rows: float, *, wary: bool = False) -> Floats:
    """How much of the objective is no evidence of groups.

    A few rows that happen to lie close make a spurious optimum, which a wide search will find. So
    each component on `thin_rows` or fewer is charged what BIC charges for it, and so is each one
    that rests on the data's floor. The first charge fades over a few more rows, or else the search
    would find the optima that just escape it. A choice of k is `wary` of still more in few columns.
    """
    survey, sets = problem.steps.survey, problem.sets[point.ids]
    unit, total = survey.row_weight[sets], problem.floors.rounding_gain(point)
    span = min(thin_rows / 2 + 6, np.inf if wary else 1.25 * max(thin_rows, 1))
    fading = (point.counts / unit[:, None] - thin_rows) / span
    doubtful = (1 - fading.clip(0, 1)).sum(axis=1) * (thin_rows > 0)
    if not problem.floors.is_given:
        doubtful += (point.collapsed == RESTING).sum(axis=1)
    charge = unit * np.log(survey.total[sets] / unit) * ((problem.dimension + 1) / 2)
    excess: Floats = total + doubtful * charge / point.counts.shape[1]
    return excess


@quietly
def narrowness(problem: EMMap, point: Point, thin_rows: float) -> Floats | float:
    """What BIC leaves out for small, narrow components, and so matters in a choice of k.

    One that is r times narrower than the average had r times as many places in which to find a few
    close rows: its Occam factor. On many rows that is nothing beside the evidence, so it fades.
    """
    if not thin_rows:
        return 0.0
    steps, counts = problem.steps, point.counts[..., None]
    variances = np.where(steps.floored, steps.variances(point.theta), np.nan)
    average = np.nansum(counts * variances, axis=1) / (counts * steps.floored).sum(axis=1)
    unit = steps.survey.row_weight[problem.sets[point.ids], None, None]
    fading = np.minimum((thin_rows + 24) * unit / counts, 1)
    terms = unit * fading * np.log(np.fmax(average[:, None] / variances, 1)) / 2
    total: Floats = terms.sum(axis=(1, 2))
    return total


def merit(problem: EMMap, point: Point, thin_rows: float) -> Floats:
    return point.objective - spurious(problem, point, thin_rows)


@dataclass
class Race:
    """A finished race. `winners`, `harm` and `merit` have a row for each data set."""

    problem: EMMap
    progress: Progress
    winners: Point
    harm: Indices
    merit: Floats
    # By start:
    merits: Floats  # -inf if it came to harm
    prospects: Floats  # the same, or if it was dropped the most that it was heading for
    dropped: Mask

    @classmethod
    def judged(
        cls,
        problem: EMMap,
        progress: Progress,
        thin_rows: float,
        pruner: "Pruner | None" = None,
    ) -> "Race":
        """The soundest start wins, and among those the best that ran to its end."""
        point, firsts = progress.point, first_of_each(problem.sets)
        harm, worth = damage(problem, point), merit(problem, point, thin_rows)
        prospects = merits = np.where(harm > 0, -np.inf, worth)
        dropped = np.zeros(problem.count, bool) if pruner is None else pruner.dropped
        if pruner is not None:
            prospects = np.where(dropped & (harm == 0), pruner.forecast, merits)
        if len(firsts) < problem.count:
            best = np.lexsort((-worth, dropped, harm, progress.status == FAILED, problem.sets))
            point, harm, worth = point.take(best[firsts]), harm[best[firsts]], worth[best[firsts]]
        return cls(problem, progress, point, harm, worth, merits, prospects, dropped)

    @property
    def sets(self) -> Indices:
        return self.problem.sets[self.winners.ids]

    @property
    def status(self) -> Array:
        return self.progress.status[self.winners.ids]

    @property
    def is_tied(self) -> Mask:
        return resting_share(self.problem, self.winners) > _TIED_SHARE

    def only(self, rows: Mask) -> "Race":
        winners = self.winners.take(rows)
        return replace(self, winners=winners, harm=self.harm[rows], merit=self.merit[rows])

    def as_starts(self, ids: Indices) -> Starts:
        """Where those starts ended."""
        problem, theta = self.problem, self.progress.point.theta[ids]
        return Starts(problem.sets[ids], problem.seeds[ids], theta, problem.floors.cells(ids))


class Pruner:
    """A monitor for `iterate`. `bar` is a merit that is already known, for each start.

    With `keeps_first`, only the first start of a set goes on if the data turn out to be tied.
    """

    def __init__(
        self,
        problem: EMMap,
        start: Point,
        tol: Floats,
        bar: Floats,
        thin_rows: float,
        teams: Indices | None,
        *,
        keeps_first: bool,
    ) -> None:
        self.keeps_first = keeps_first
        self.problem, self.tol, self.bar, self.thin_rows = problem, tol, bar, thin_rows
        self.objective = start.objective.copy()  # at the last look
        self.forecast = np.full(problem.count, -np.inf)
        self.dropped = np.zeros(problem.count, bool)
        self.pace = np.zeros(problem.count)
        teams = problem.sets if teams is None else teams
        self.firsts = first_of_each(teams)
        self.group = teams[self.firsts].searchsorted(teams)

    def _best(self, objective: Floats, ids: Indices) -> Floats:
        best = np.maximum.reduceat(objective, self.firsts)
        return np.maximum(best[self.group[ids]], self.bar[ids])

    def __call__(self, iteration: int, point: Point, _: Floats, progress: Progress) -> Mask | None:
        ids = point.ids
        if self.keeps_first and self.problem.floors.least is not None and iteration <= 2 * _LAP:
            progress.point.put(ids, point)
            share = resting_share(self.problem, progress.point)
            is_tied = np.bincount(self.group, share) > _TIED_SHARE * np.bincount(self.group)
            is_tied &= (share[self.firsts] > _TIED_SHARE) & ~self.dropped[self.firsts]
            others = is_tied[self.group] & ~self.dropped
            others[self.firsts] = False
            if others.any():
                self.dropped |= others
                return self.dropped[ids]
        has_no_rival = len(self.dropped) - np.count_nonzero(self.dropped) == len(self.firsts)
        if iteration % _LAP or (has_no_rival and self.keeps_first):
            return None
        pace, before = point.objective - self.objective[ids], self.pace[ids]
        self.objective[ids], self.pace[ids] = point.objective, pace
        if iteration == _LAP:
            return None
        progress.point.put(ids, point)
        sound = damage(self.problem, progress.point) == 0
        worth = merit(self.problem, progress.point, self.thin_rows)
        # One that is not slowing down may be collapsing, and so drops no others.
        counts = sound & ~self.dropped
        counts[ids] &= pace <= before / 2
        leader = self._best(np.where(counts, worth, -np.inf), ids)
        finished = self._best(
            np.where(sound & ~progress.running & ~self.dropped, worth, -np.inf), ids
        )

        forecast = self.forecast[ids] = worth[ids] + _LAPS_AHEAD * np.abs(pace)
        repeats = (forecast < finished + 100 * self.tol[ids]) & (worth[ids] < finished)
        hopeless: Mask = (forecast < leader) | (~sound[ids] & (leader > -np.inf))
        hopeless |= repeats
        self.dropped[ids] = hopeless
        return hopeless
