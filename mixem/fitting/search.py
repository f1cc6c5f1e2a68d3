"""The search for the best optimum: a race of starts, and then races of moves from the leader."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import runs
from mixem.families.steps import Steps
from mixem.fitting.moves import moved, removal_losses
from mixem.fitting.options import Options, Specification
from mixem.fitting.preparation import Preparation
from mixem.fitting.problem import MixtureProblem
from mixem.fitting.race import Pruner, Race, first_of_each
from mixem.fitting.shortcuts import HUGE, LargeData
from mixem.fitting.single import suits_floats
from mixem.fitting.starts import Starts
from mixem.solvers.base import Solver
from mixem.solvers.em import EM
from mixem.solvers.iterate import CONVERGED, DEGENERATE, Monitor, iterate, to_beat

# Work is in rough operations for one sweep of a data set.
_RACE_WORK = 1e8  # of all its starts
_FEWEST_STARTS, _MOST_STARTS = 2, 32
_CUT_WORK = 2000  # more, for a row and component under censoring
_SEARCH_WORK = 1e9
_MOVES_PER_COMPONENT = 8
_PATIENCE = 1
_CHEAP = 0.5  # log-likelihood per row of an average component, that its removal may lose
_SLACK = 10.0  # and so much in all


def subsample_size(specification: Specification, d: int) -> int:
    needed = specification.family._rows_needed(d)
    return max(4000, 20 * d, specification.k * max(100, 20 * needed))


def is_large(steps: Steps, options: Options, sets: Indices, counts: Indices | int = 2) -> Mask:
    """Which are searched on a subsample, with so many starts.

    One start gains less from that, and labels lose by it, so for them the data must be larger.
    """
    rows, d = steps.survey.live[sets], steps.batch.d
    gains = ((counts > 1) & ~steps.labelled[sets]) | (rows * d > HUGE)
    large: Mask = (rows > 2 * subsample_size(options.specification, d)) & gains
    return large


def _sweep_work(steps: Steps, options: Options, sets: Indices) -> Floats:
    size, rows = subsample_size(options.specification, steps.batch.d), steps.survey.live[sets]
    work = steps.layout.k * options.specification.family._row_work(steps.batch.d)
    work += steps.layout.k * _CUT_WORK * steps.batch.sample._is_cut
    return np.where(is_large(steps, options, sets), size, rows) * float(work)


def most_starts(options: Options) -> int:
    k = options.specification.k
    if not isinstance(options.init, str) or options.init == "hierarchical" or k == 1:
        return 1
    return options.n_init or min(8 * (k - 1), _MOST_STARTS)


def start_counts(steps: Steps, options: Options, sets: Indices) -> Indices:
    most = most_starts(options)
    if options.n_init or most == 1:
        return np.full(len(sets), most)
    affordable = np.minimum(_RACE_WORK // _sweep_work(steps, options, sets), most)
    return np.maximum(affordable, _FEWEST_STARTS).astype(np.intp)


@dataclass
class Search:
    steps: Steps
    options: Options
    solver: Solver
    row_weight: Floats  # by data set: what one row counts for
    tol: Floats  # by data set
    max_iter: int
    is_heat: bool = False  # its results are only starts, so saddles do not matter
    watch: Callable[[MixtureProblem, Monitor | None], Monitor] | None = None
    prepared: Preparation | None = None  # for shortcuts

    @property
    def thin_rows(self) -> float:
        """A user who chooses the starts gets the likeliest result, spurious or not."""
        family = self.options.specification.family
        return family._thin_rows(self.steps.batch.d) if self.options.searches else 0

    def race(self, starts: Starts, bar: Floats | None = None, *, prune: bool = True) -> Race:
        """`bar` is a merit that is already known, by data set."""
        specification, textbook = self.options.specification, isinstance(self.solver, EM)
        problem = MixtureProblem(specification, self.steps, starts.sets, starts.seeds, textbook)
        problem.floors.restore(starts.floored)
        if self.prepared is not None and self.steps.survey.live.max() * self.steps.batch.d > HUGE:
            problem.shortcuts = LargeData(self.prepared, self.steps, self.options, starts.sets)
        if self.options.single and not self.is_heat:
            problem.rough = suits_floats(self.steps.survey)[starts.sets]
        tol = self.tol[starts.sets]
        start = problem.begin(np.arange(problem.count), starts.theta)
        pruner = None
        if bar is not None or (prune and len(first_of_each(starts.sets)) < problem.count):
            known = np.full(problem.count, -np.inf) if bar is None else bar[starts.sets]
            pruner = Pruner(problem, start, tol, known, self.thin_rows)
        monitor = pruner if self.watch is None else self.watch(problem, pruner)
        progress = iterate(
            problem, start, self.solver, tol, self.max_iter, monitor, seeks_saddles=not self.is_heat
        )
        return Race.judged(problem, progress, self.thin_rows, pruner)

    def improvements(
        self, race: Race, starts: Starts, wanted: Mask, rounds_done: int = 0
    ) -> Iterator[tuple[int, Race]]:
        """After the race of those starts: later rounds' numbers and races, each cut down to the
        sets in which it found a better optimum. Only the `wanted` of its sets get moves."""
        steps, options, sets = self.steps, self.options, race.sets
        leaders = _Leaders(race, self.tol[sets])
        if (again := race.wronged).any() and not rounds_done:
            yield from leaders.challenged(0, self.race(starts.take(again), prune=False))
        if not options.searches or steps.layout.k == 1:
            return
        k, fewest = steps.layout.k, options.specification.family._rows_needed(steps.batch.d) + 1
        work = _sweep_work(steps, options, sets)
        size = (_SEARCH_WORK / 4 // work).clip(4, min(_MOVES_PER_COMPONENT * k, 64)).astype(np.intp)
        last = np.full(len(sets), rounds_done)  # the round that found each leader
        going = wanted & np.isfinite(race.merit) & (leaders.is_settled | self.is_heat)
        for number in count(rounds_done + 1):
            going &= (number - last <= _PATIENCE) & (number <= 4 * k)
            if not len(rows := going.nonzero()[0]):
                return
            losses = removal_losses(steps, sets[rows], leaders.fits.theta[rows])
            bound = _CHEAP * steps.survey.total[sets[rows]] / k + _SLACK * self.row_weight[sets[rows]]
            going[rows] = (losses.min(axis=1) < bound) | (leaders.harm[rows] > 0) | race.is_split[rows]
            order, rows = losses.argsort(axis=1, kind="stable")[going[rows]], rows[going[rows]]
            if not len(rows):
                return
            numbers = runs(size[rows] * (number - 1), size[rows])
            fits = leaders.fits.take(rows.repeat(size[rows]))
            fits = fits._replace(seeds=np.uint64(options.seed) + (numbers.astype(np.uint64) + np.uint64(1) << np.uint64(16)))
            bar = np.full(steps.batch.count, -np.inf)
            bar[sets] = np.where(leaders.harm > 0, -np.inf, leaders.bar)
            tried = moved(steps, fits, order.repeat(size[rows], axis=0), numbers, fewest)
            for _, better in leaders.challenged(number, self.race(tried, bar)):
                last[sets.searchsorted(better.sets)] = number
                yield number, better


class _Leaders:
    """The best fit so far of each set of a race."""

    def __init__(self, race: Race, tol: Floats) -> None:
        self.fits, self.tol = race.as_starts(race.winners.ids), tol
        self.harm, self.bar = race.harm.copy(), to_beat(race.merit, 10 * tol)
        self.is_settled = np.isin(race.status, (CONVERGED, DEGENERATE))

    def challenged(self, number: int, race: Race) -> Iterator[tuple[int, Race]]:
        rows = self.fits.sets.searchsorted(race.sets)
        is_better = (race.harm == self.harm[rows]) & (race.merit > self.bar[rows])
        is_better |= (race.harm < self.harm[rows]) & np.isfinite(race.merit)
        is_better &= np.isin(race.status, (CONVERGED, DEGENERATE)) | ~self.is_settled[rows]
        if is_better.any():
            race, rows = race.only(is_better), rows[is_better]
            for own, new in zip(self.fits, race.as_starts(race.winners.ids), strict=True):
                own[rows] = new
            self.harm[rows], self.bar[rows] = race.harm, to_beat(race.merit, 10 * self.tol[rows])
            self.is_settled[rows] = np.isin(race.status, (CONVERGED, DEGENERATE))
            yield number, race
