"""The search for the best sound optimum: a race of starts, and then races of exchanges."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.families.steps import Steps
from mixem.fitting.exchange import exchanges
from mixem.fitting.options import Options, Specification
from mixem.fitting.preparation import Preparation
from mixem.fitting.problem import MixtureProblem
from mixem.fitting.race import Pruner, Race, damage, first_of_each, merit
from mixem.fitting.shortcuts import HUGE, LargeData
from mixem.fitting.single import suits_floats
from mixem.fitting.starts import Starts, draw_starts
from mixem.solvers.base import Solver
from mixem.solvers.em import EM
from mixem.solvers.iterate import CONVERGED, STOPPED, Monitor, iterate, to_beat
from mixem.solvers.quasi_newton import Auto

_RACE_WORK = 1e8  # rough operations for one sweep of all the starts of a data set
_FEWEST_STARTS, _MOST_STARTS = 2, 32
_EXCHANGE_WORK = 1e9
_CHEAP_WORK = 1e7
_CUT_WORK = 2000  # more, for a row and component under censoring
_FINALISTS = 3
_SLOW = 25  # passes
_LARGER = 16
_HEAT_ITERATIONS = 200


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
        specification, textbook = self.options.specification, isinstance(self.solver, EM)
        problem = MixtureProblem(specification, self.steps, starts.sets, starts.seeds, textbook)
        if self.prepared is not None and self.steps.survey.live.max() * self.steps.batch.d > HUGE:
            problem.shortcuts = LargeData(self.prepared, self.steps, self.options, starts.sets)
        if self.options.single and not self.is_heat:
            problem.rough = suits_floats(self.steps.survey)[starts.sets]
        tol = self.tol[starts.sets]
        start = problem.begin(np.arange(problem.count), starts.theta)
        monitor: Monitor | None = None
        if bar is not None or (prune and len(first_of_each(starts.sets)) < problem.count):
            known = np.full(problem.count, -np.inf) if bar is None else bar
            monitor = Pruner(problem, start, tol, known, self.thin_rows)
        if self.watch is not None:
            monitor = self.watch(problem, monitor)
        progress = iterate(
            problem, start, self.solver, tol, self.max_iter, monitor, seeks_saddles=not self.is_heat
        )
        return Race.judged(problem, progress, self.thin_rows)

    def improvements(self, race: Race, rounds_done: int = 0) -> Iterator[Race]:
        """Races of exchanges, each cut down to the sets in which it found a better optimum."""
        steps, options = self.steps, self.options
        if not options.searches or steps.layout.k < 3 or steps.moves is None:
            return
        promising = np.isfinite(race.merit) & ~steps.labelled[race.sets]
        for number in range(1 + rounds_done, steps.layout.k + 1):
            settled = (race.harm == 0) & ((race.status == CONVERGED) | self.is_heat)
            race = race.only(settled & promising)
            sets = race.sets
            if not len(sets):
                return
            seeds = np.full(len(sets), options.seed, np.uint64) + np.uint64(number << 16)
            most = (_EXCHANGE_WORK // _sweep_work(steps, options, sets)).clip(4, 48).astype(np.intp)
            starts = exchanges(steps, Starts(sets, seeds, race.winners.theta), most)
            if not len(starts.sets):
                return
            bar = np.zeros(steps.batch.count)
            bar[sets] = to_beat(race.merit, 10 * self.tol[sets])
            race = self.race(starts, bar[starts.sets])
            better = (race.merit > bar[race.sets]) & (race.harm == 0)
            race = race.only(better & ((race.status == CONVERGED) | self.is_heat))
            if len(race.harm):
                yield race
            # Where rounds are dear, go on only after a gain that is more than a fit to noise.
            noise = race.problem.dimension / steps.layout.k * self.row_weight[race.sets]
            is_cheap = _sweep_work(steps, options, race.sets) < _CHEAP_WORK
            promising = is_cheap | (race.merit > bar[race.sets] + noise)


def finalists(
    prepared: Preparation, steps: Steps, options: Options, sets: Indices, counts: Indices
) -> Starts:
    """The best few different optima of a search on subsamples.

    Where components overlap so much that the search is slow, it mostly fits the subsample's noise.
    Those sets are searched again on a larger one.
    """
    size = subsample_size(options.specification, steps.batch.d)
    found, is_slow = _heat(prepared, steps, options, sets, counts, size, None)
    is_slow &= steps.survey.live[sets] > 8 * _LARGER * size
    if not is_slow.any():
        return found
    again, few = np.isin(found.sets, sets[is_slow]), np.minimum(counts[is_slow], _FINALISTS)
    better, _ = _heat(
        prepared, steps, options, sets[is_slow], few, _LARGER * size, found.take(again)
    )
    return found.take(~again).beside(better)


def _heat(
    prepared: Preparation,
    steps: Steps,
    options: Options,
    sets: Indices,
    counts: Indices,
    size: int,
    earlier: Starts | None,
) -> tuple[Starts, Mask]:
    """The finalists of one subsample, and the sets whose winner was slow."""
    few = steps.on(prepared.subsample(sets, size, options.seed))
    row_weight = steps.survey.total / size
    max_iter = min(_HEAT_ITERATIONS, options.max_iter)
    search = Search(few, options, Auto(), row_weight, 0.1 * row_weight, max_iter, is_heat=True)
    starts = draw_starts(few, options, sets, counts)
    starts = starts if earlier is None else earlier.beside(starts)
    first = search.race(starts)

    # What collapsed on a subsample need not on all rows, so it goes on from where it began.
    harm = damage(first.problem, first.progress.point)
    theta = np.where(harm[:, None] > 0, starts.theta, first.progress.point.theta)
    harm[first.progress.status == STOPPED] += 1
    worth = merit(first.problem, first.progress.point, search.thin_rows)
    fields = [(starts.sets, starts.seeds, theta, worth, harm)]
    for race in search.improvements(first) if earlier is None else ():
        seeds = race.problem.seeds[race.winners.ids]
        fields.append((race.sets, seeds, race.winners.theta, race.merit, race.harm))
    owner, seeds, theta, objective, harm = map(np.concatenate, zip(*fields, strict=True))
    order = np.lexsort((-objective, harm, owner))
    owner, objective, harm = owner[order], objective[order], harm[order]

    firsts = first_of_each(owner)
    best = firsts[owner[firsts].searchsorted(owner)]
    with np.errstate(invalid="ignore"):  # between invalid starts
        behind = (objective[best] - objective) / row_weight[owner]
        # The subsample cannot rank optima that are within its own noise of each other.
        kept = (harm == 0) & (behind < 3 + 2 * np.sqrt(first.problem.dimension))
        kept[1:] &= np.diff(behind) > 0.01
    kept[firsts] = True
    place = kept.cumsum()
    kept &= place - place[best] < _FINALISTS
    is_slow = first.problem.passes[first.winners.ids] > _SLOW
    return Starts(owner, seeds[order], theta[order]).take(kept), is_slow
