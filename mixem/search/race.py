"""Several starts of each data set as one batch, from which the hopeless ones are dropped."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mixem._support.types import Array, Floats, Indices, Mask
from mixem.families.steps import Steps
from mixem.large.single import suits_floats
from mixem.models.em_map import EMMap
from mixem.models.preparation import Preparation
from mixem.search import judge, policy
from mixem.search.plan import Plan
from mixem.search.shortcuts import LargeData
from mixem.search.starts import Starts
from mixem.solvers.base import Point, Solver
from mixem.solvers.iterate import FAILED, Monitor, Progress, iterate


def first_of_each(sets: Indices) -> Indices:
    """Where each run of equal values begins."""
    return np.concatenate([[True], sets[1:] != sets[:-1]]).nonzero()[0]


@dataclass
class Race:
    """A finished race. `winners`, `degeneracy` and `value` have a row for each data set.

    A value is a penalized objective.
    """

    problem: EMMap
    progress: Progress
    winners: Point
    degeneracy: Indices
    value: Floats
    # By start:
    values: Floats  # -inf if it is degenerate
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
        degeneracy, value = (
            judge.degeneracy(problem, point),
            judge.penalized(problem, point, thin_rows),
        )
        prospects = values = np.where(degeneracy > 0, -np.inf, value)
        dropped = np.zeros(problem.count, bool) if pruner is None else pruner.dropped
        if pruner is not None:
            prospects = np.where(dropped & (degeneracy == 0), pruner.forecast, values)
        if len(firsts) < problem.count:
            best = np.lexsort(
                (-value, dropped, degeneracy, progress.status == FAILED, problem.sets)
            )
            point, degeneracy, value = (
                point.take(best[firsts]),
                degeneracy[best[firsts]],
                value[best[firsts]],
            )
        return cls(problem, progress, point, degeneracy, value, values, prospects, dropped)

    @property
    def sets(self) -> Indices:
        return self.problem.sets[self.winners.ids]

    @property
    def status(self) -> Array:
        return self.progress.status[self.winners.ids]

    @property
    def is_tied(self) -> Mask:
        return judge.resting_share(self.problem, self.winners) > policy.TIED_SHARE

    def only(self, rows: Mask) -> "Race":
        winners = self.winners.take(rows)
        return replace(
            self, winners=winners, degeneracy=self.degeneracy[rows], value=self.value[rows]
        )

    def as_starts(self, ids: Indices) -> Starts:
        """Where those starts ended."""
        problem, theta = self.problem, self.progress.point.theta[ids]
        return Starts(problem.sets[ids], problem.seeds[ids], theta, problem.floors.cells(ids))


class Pruner:
    """A monitor for `iterate`. `known` is a value that each start must beat.

    With `keeps_first`, only the first start of a set goes on if the data turn out to be tied.
    """

    def __init__(
        self,
        problem: EMMap,
        start: Point,
        tol: Floats,
        known: Floats,
        thin_rows: float,
        teams: Indices | None,
        *,
        keeps_first: bool,
    ) -> None:
        self.keeps_first = keeps_first
        self.problem, self.tol, self.known, self.thin_rows = problem, tol, known, thin_rows
        self.objective = start.objective.copy()  # at the last check
        self.forecast = np.full(problem.count, -np.inf)
        self.dropped = np.zeros(problem.count, bool)
        self.pace = np.zeros(problem.count)
        teams = problem.sets if teams is None else teams
        self.firsts = first_of_each(teams)
        self.group = teams[self.firsts].searchsorted(teams)

    def _best(self, objective: Floats, ids: Indices) -> Floats:
        best = np.maximum.reduceat(objective, self.firsts)
        return np.maximum(best[self.group[ids]], self.known[ids])

    def __call__(self, iteration: int, point: Point, _: Floats, progress: Progress) -> Mask | None:
        ids = point.ids
        if (
            self.keeps_first
            and self.problem.floors.least is not None
            and iteration <= 2 * policy.CHECK_EVERY
        ):
            progress.point.put(ids, point)
            share = judge.resting_share(self.problem, progress.point)
            is_tied = np.bincount(self.group, share) > policy.TIED_SHARE * np.bincount(self.group)
            is_tied &= (share[self.firsts] > policy.TIED_SHARE) & ~self.dropped[self.firsts]
            others = is_tied[self.group] & ~self.dropped
            others[self.firsts] = False
            if others.any():
                self.dropped |= others
                return self.dropped[ids]
        has_no_rival = len(self.dropped) - np.count_nonzero(self.dropped) == len(self.firsts)
        if iteration % policy.CHECK_EVERY or (has_no_rival and self.keeps_first):
            return None
        pace, before = point.objective - self.objective[ids], self.pace[ids]
        self.objective[ids], self.pace[ids] = point.objective, pace
        if iteration == policy.CHECK_EVERY:
            return None
        progress.point.put(ids, point)
        sound = judge.degeneracy(self.problem, progress.point) == 0
        value = judge.penalized(self.problem, progress.point, self.thin_rows)
        # One that is not slowing down may be collapsing, and so drops no others.
        counts = sound & ~self.dropped
        counts[ids] &= pace <= before / 2
        leader = self._best(np.where(counts, value, -np.inf), ids)
        finished = self._best(
            np.where(sound & ~progress.running & ~self.dropped, value, -np.inf), ids
        )

        forecast = self.forecast[ids] = value[ids] + policy.CHECKS_AHEAD * np.abs(pace)
        repeats = (forecast < finished + policy.SAME_OPTIMUM * self.tol[ids]) & (
            value[ids] < finished
        )
        hopeless: Mask = (forecast < leader) | (~sound[ids] & (leader > -np.inf))
        hopeless |= repeats
        self.dropped[ids] = hopeless
        return hopeless


class Spectator(Protocol):
    def count_starts(self, count: int) -> None: ...
    def monitor(self, problem: EMMap, pruner: Monitor | None) -> Monitor | None: ...


@dataclass
class Search:
    """A plan, on the rows that it is carried out on. Arrays have a row for each data set."""

    plan: Plan
    prepared: Preparation
    steps: Steps
    spectator: Spectator
    solver: Solver
    row_weight: Floats  # what one row counts for
    tol: Floats
    max_iter: int
    on_subsample: bool = False  # its results are only starts, so saddles do not matter

    @property
    def thin_rows(self) -> float:
        """A user who chooses the starts gets the likeliest result, spurious or not."""
        family = self.plan.specification.family
        return judge.thin_rows_of(family, self.steps.batch.d) if self.plan.searches else 0

    def race(
        self,
        starts: Starts,
        known: Floats | None = None,
        teams: Indices | None = None,
        *,
        prune: bool = True,
    ) -> Race:
        """For each start, `known` is a value that it must beat. It can drop others of its team,
        which rise and are by default the data sets."""
        self.spectator.count_starts(len(starts.sets))
        plan, steps, is_final = self.plan, self.steps, not self.on_subsample
        problem = EMMap(plan.specification, steps, starts.sets, starts.seeds, self.solver._is_plain)
        problem.floors.restore(starts.floored)
        if is_final and steps.survey.live.max() * steps.batch.d > policy.HUGE:
            problem.shortcuts = LargeData(self.prepared, steps, plan, starts.sets)
        if is_final and plan.single:
            problem.in_single = suits_floats(steps.survey)[starts.sets]
        tol = self.tol[starts.sets]
        start = problem.begin(np.arange(problem.count), starts.theta)
        pruner = None
        if known is not None or (prune and len(first_of_each(starts.sets)) < problem.count):
            is_first = known is None and plan.searches
            known = np.full(problem.count, -np.inf) if known is None else known
            pruner = Pruner(problem, start, tol, known, self.thin_rows, teams, keeps_first=is_first)
        monitor = self.spectator.monitor(problem, pruner) if is_final else pruner
        progress = iterate(
            problem, start, self.solver, tol, self.max_iter, monitor, seeks_saddles=is_final
        )
        return Race.judged(problem, progress, self.thin_rows, pruner)
