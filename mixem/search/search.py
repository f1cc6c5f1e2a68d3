"""How many starts a data set gets, and their race."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.families.steps import Steps
from mixem.fitting.options import Options, Specification
from mixem.large.single import suits_floats
from mixem.models.em_map import EMMap
from mixem.models.preparation import Preparation
from mixem.search.race import Pruner, Race, first_of_each
from mixem.search.shortcuts import HUGE, LargeData
from mixem.search.starts import Starts
from mixem.solvers.base import Solver
from mixem.solvers.iterate import Monitor, iterate
from mixem.solvers.methods.em import EM

# Work is in rough operations for one sweep of a data set.
_RACE_WORK = 1e8  # of all its starts
_CUT_WORK = 2000  # more, for a row and component under censoring
_STARTS, _MOST_STARTS = 4, 32  # one of each kind if moves can follow, or else so many


def subsample_size(specification: Specification, d: int) -> int:
    needed = specification.family._rows_needed(d)
    usual = min(max(4000, 20 * d), specification.most_rows or np.inf)
    return max(int(usual), specification.k * max(100, 20 * needed))


def is_large(steps: Steps, options: Options, sets: Indices, counts: Indices | int = 2) -> Mask:
    """Which are searched on a subsample, with so many starts.

    One start gains less from that, and labels lose by it, so for them the data must be larger.
    """
    rows, d = steps.survey.live[sets], steps.batch.d
    gains = ((counts > 1) & ~steps.labelled[sets]) | (rows * d > HUGE)
    large: Mask = (rows > 2 * subsample_size(options.specification, d)) & gains
    return large


def sweep_work(steps: Steps, options: Options, sets: Indices, *, whole: bool = False) -> Floats:
    size, rows = subsample_size(options.specification, steps.batch.d), steps.survey.live[sets]
    work = steps.layout.k * options.specification.family._row_work(steps.batch.d)
    work += steps.layout.k * _CUT_WORK * steps.batch.sample._is_cut
    return np.where(is_large(steps, options, sets) & (not whole), size, rows) * float(work)


def _has_one_start(options: Options) -> bool:
    init = options.init
    return not isinstance(init, str) or init == "hierarchical" or options.specification.k == 1


def most_starts(options: Options) -> int:
    """About how many race at once for a data set."""
    if _has_one_start(options):
        return 1
    return options.n_init or min(8 * (options.specification.k - 1), _MOST_STARTS)


def start_counts(steps: Steps, options: Options, sets: Indices) -> Indices:
    if options.n_init or _has_one_start(options):
        return np.full(len(sets), most_starts(options))
    has_moves = options.searches and (steps.batch.is_whole or is_large(steps, options, sets).all())
    affordable = _RACE_WORK // sweep_work(steps, options, sets)
    return affordable.clip(2, _STARTS if has_moves else most_starts(options)).astype(np.intp)


@dataclass
class Search:
    steps: Steps
    options: Options
    solver: Solver
    row_weight: Floats  # by data set: what one row counts for
    tol: Floats  # by data set
    max_iter: int
    is_heat: bool = False  # its results are only starts, so saddles do not matter
    watch: Callable[[EMMap, Monitor | None], Monitor] | None = None
    prepared: Preparation | None = None  # for shortcuts
    tally: Callable[[int], None] | None = None  # is told the number of starts in each race

    @property
    def thin_rows(self) -> float:
        """A user who chooses the starts gets the likeliest result, spurious or not."""
        family = self.options.specification.family
        return family._thin_rows(self.steps.batch.d) if self.options.searches else 0

    def race(
        self,
        starts: Starts,
        bar: Floats | None = None,
        teams: Indices | None = None,
        *,
        prune: bool = True,
    ) -> Race:
        """For each start, `bar` is a merit that it must beat. It can drop others of its team, which
        rise and are by default the data sets."""
        if self.tally is not None:
            self.tally(len(starts.sets))
        specification, textbook = self.options.specification, isinstance(self.solver, EM)
        problem = EMMap(specification, self.steps, starts.sets, starts.seeds, textbook)
        problem.floors.restore(starts.floored)
        if self.prepared is not None and self.steps.survey.live.max() * self.steps.batch.d > HUGE:
            problem.shortcuts = LargeData(self.prepared, self.steps, self.options, starts.sets)
        if self.options.single and not self.is_heat:
            problem.in_single = suits_floats(self.steps.survey)[starts.sets]
        tol = self.tol[starts.sets]
        start = problem.begin(np.arange(problem.count), starts.theta)
        pruner = None
        if bar is not None or (prune and len(first_of_each(starts.sets)) < problem.count):
            known = np.full(problem.count, -np.inf) if bar is None else bar
            is_first = bar is None and self.options.searches
            pruner = Pruner(problem, start, tol, known, self.thin_rows, teams, keeps_first=is_first)
        monitor = pruner if self.watch is None else self.watch(problem, pruner)
        progress = iterate(
            problem, start, self.solver, tol, self.max_iter, monitor, seeks_saddles=not self.is_heat
        )
        return Race.judged(problem, progress, self.thin_rows, pruner)
