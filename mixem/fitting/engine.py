"""Fitting every data set of a batch. `fit` is a batch of one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.fitting.checkpoints.journal import Journal, account_of
from mixem.fitting.options import Options
from mixem.fitting.results.outcome import Outcome
from mixem.models.em_map import EMMap
from mixem.models.mixture import Mixture
from mixem.models.preparation import Preparation
from mixem.search.race import ON_FLOOR, SOUND, Race, conditions, narrowness, spurious
from mixem.search.rounds import Rounds
from mixem.search.search import Search, is_large, start_counts, subsample_size
from mixem.search.starts import Starts, draw_starts, from_partition
from mixem.search.subsamples import finalists
from mixem.solvers.base import Point
from mixem.solvers.iterate import DEGENERATE, STOPPED, Monitor, Progress

_FEW_ROWS = 20  # of a component, below which a subsample cannot judge it

# Sees each iteration's highest objective and a way to the fits as they stand. True stops them.
Watcher = Callable[[float, Callable[[], Outcome]], bool]


class Engine:
    def __init__(self, batch: Batch, options: Options, watcher: Watcher | None = None) -> None:
        self.batch, self.options, self.watcher = batch, options, watcher
        self.layout = options.specification.layout(batch.d)
        self.prepared = prepared = Preparation(options.specification, batch, options.partition)
        if options.single and prepared.survey.fill is not None:
            raise ValueError('precision="single" does not take missing cells')
        self.outcome = Outcome.blank(
            prepared.survey.total, prepared.n_params(), self.layout, batch.d
        )
        self.stopped: Outcome | None = None  # what the watcher saw when it said stop
        self.journal: Journal | None = None
        self.tally: Callable[[int], None] | None = None  # see Search

    def run(self) -> Outcome:
        options, sets = self.options, self.prepared.usable.nonzero()[0]
        if not len(sets):
            return self.outcome
        few = 2 * subsample_size(options.specification, self.batch.d)
        self.steps, self.partition = self.prepared.bind(few)
        steps = self.steps
        unit, solver = steps.survey.row_weight, options.solver
        watch = None if self.watcher is None and self.journal is None else self._watching
        search = Search(
            steps, options, solver, unit, options.tol * unit, options.max_iter, watch=watch,
            prepared=self.prepared, tally=self.tally,
        )  # fmt: skip
        counts = start_counts(steps, options, sets)
        large = is_large(steps, options, sets, counts)

        journal = self.journal
        if journal is not None and (starts := journal.resumed(steps, options.seed)):
            left = max(options.max_iter - journal.iterations, 0)
            race = replace(search, max_iter=left).race(starts)
        else:
            race = search.race(starts := self._starts(search, sets, counts, large))
        self._accept(race, rounds := 0 if journal is None else journal.rounds)
        if not self.stopped and counts.max() > 1 and not (journal and journal.is_searched):
            unseen = race.winners.counts.min(axis=1) < _FEW_ROWS / few * steps.survey.total[sets]
            wanted = (~large | unseen) & steps.batch.is_whole
            for number, better in Rounds(search, race).run(race, starts, wanted, rounds):
                self._accept(better, number)
                if self.stopped:
                    break
        if journal is not None and not self.stopped:
            journal.end_search()
        return self.stopped or self.outcome

    def _accept(self, race: Race, rounds: int) -> None:
        self._record(self.outcome, race)
        if self.journal is not None and not self.stopped:
            self.journal.end_race(race, rounds)

    def _starts(self, search: Search, sets: Indices, counts: Indices, large: Mask) -> Starts:
        steps, init = search.steps, self.options.init
        if not isinstance(init, str):
            seeds = np.full(len(sets), self.options.seed, np.uint64)
            if isinstance(init, Mixture):
                theta = steps.density.working(init._theta[None])
                return Starts.fresh(steps, sets, seeds, np.tile(theta, (len(sets), 1)))
            assert self.partition is not None
            return Starts.fresh(steps, sets, seeds, from_partition(steps, sets, self.partition))
        if not large.any():
            steps = steps if steps.batch.is_whole else steps.on(self.prepared.in_memory())
            return draw_starts(steps, self.options, sets, counts)
        starts = finalists(self.prepared, search, sets[large], counts[large])
        if large.all():
            return starts
        return starts.beside(draw_starts(steps, self.options, sets[~large], counts[~large]))

    def _watching(self, problem: EMMap, pruner: Monitor | None) -> Monitor:
        def monitor(iteration: int, point: Point, gain: Floats, progress: Progress) -> Mask | None:
            def snapshot() -> Outcome:
                progress.point.put(point.ids, point)
                status = np.where(progress.running, STOPPED, progress.status)
                race = Race.judged(problem, replace(progress, status=status), 0)
                so_far = self.outcome.copy()
                earlier = so_far.trace_size[race.sets] > 0
                behind = race.winners.objective[earlier] <= so_far.objective(race.sets[earlier])
                earlier[earlier] = behind | (race.harm[earlier] > 0)
                if not earlier.all():
                    self._record(so_far, race.only(~earlier))
                return so_far

            stops = self.watcher and self.watcher(float(point.objective.max()), snapshot)
            if self.journal is not None:
                self.journal.note(problem, point, progress, now=bool(stops))
            if stops:
                self.stopped = snapshot()
                return np.ones(len(gain), bool)
            return None if pruner is None else pruner(iteration, point, gain, progress)

        return monitor

    def _record(self, outcome: Outcome, race: Race) -> None:
        problem, point, sets, status = race.problem, race.winners, race.sets, race.status
        layout, init, specification = self.layout, self.options.init, self.options.specification
        theta = problem.steps.density.public(point.theta)
        condition = conditions(problem, point)
        # A step that fails from a collapsed model fails because of that.
        ended = (status != STOPPED) & np.isfinite(point.objective)
        rests = (condition == ON_FLOOR).any(axis=1)
        is_meant = (condition == ON_FLOOR) & problem.floors.is_given
        status[((condition != SOUND) & ~is_meant).any(axis=1) & ended] = DEGENERATE
        outcome.floor[sets] = np.nan
        if rests.any():
            outcome.floor[sets[rests]] = problem.floors.by_column(point.ids[rests])
        if isinstance(init, str) and specification.exchangeable:
            order = problem.family._order(layout, theta)
            order[problem.steps.labelled[sets]] = np.arange(layout.k)
            theta = layout.reorder(theta, order)
            condition = condition[np.arange(len(sets))[:, None], order]
        elif isinstance(init, Mixture) and problem.held is not None:
            theta = np.where(problem.held, init._theta, theta)  # working coordinates round

        outcome.theta[sets], outcome.log_likelihood[sets] = theta, point.objective
        if problem.has_prior:
            outcome.log_likelihood[sets] = problem.log_likelihood(point)
        elif problem.in_single is not None and (in_single := problem.in_single[point.ids]).any():
            outcome.log_likelihood[sets[in_single]] = problem.log_likelihood(point.take(in_single))
        outcome.classification[sets] = problem.log_likelihood(point, hard=True)
        if self.prepared.blank is not None:  # they were not swept
            likeliest = np.log(theta[:, : layout.k].max(axis=1))
            outcome.classification[sets] += self.prepared.blank[sets] * likeliest
        unseen = problem.family._count_unseen(layout.k, layout.params(theta), specification.fixed)
        outcome.n_params[sets] = self.prepared.n_params()[sets] - unseen
        thin_rows = problem.family._thin_rows(self.batch.d)
        outcome.spurious[sets] = spurious(problem, point, thin_rows, wary=True)
        outcome.spurious[sets] += narrowness(problem, point, thin_rows)
        outcome.status[sets], outcome.condition[sets] = status, condition
        account = self.journal.account if self.journal else account_of
        outcome.n_passes[sets], traces, lengths = account(problem, race.progress, point.ids)
        outcome.set_traces(sets, traces, lengths)
        if len(invalid := sets[~np.isfinite(point.objective)]):
            for values in (outcome.theta, outcome.log_likelihood, outcome.classification):
                values[invalid] = np.nan
