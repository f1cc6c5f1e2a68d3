"""Fitting every data set of a batch. `fit` is a batch of one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.data.survey import Survey
from mixem.families.base import Steps
from mixem.fitting.options import Options, Specification
from mixem.fitting.outcome import Outcome
from mixem.fitting.problem import MixtureProblem
from mixem.fitting.race import Pruner, conditions, damage, first_of_each, standings
from mixem.fitting.starts import Starts, draw_starts, from_partition
from mixem.mixture import Mixture
from mixem.solvers.base import Point
from mixem.solvers.iterate import DEGENERATE, MAX_ITER, STOPPED, Monitor, Progress, iterate
from mixem.solvers.quasi_newton import Auto

_RACE_WORK = 1e8  # rough operations for one sweep of all the starts of a data set
_FEWEST_STARTS, _MOST_STARTS = 2, 32
_FINALISTS = 3
_HEAT_ITERATIONS = 100

# Sees each iteration's highest objective and a way to the fits as they stand. True stops them.
Watcher = Callable[[float, Callable[[], Outcome]], bool]


def bind(specification: Specification, survey: Survey) -> Steps:
    layout = specification.layout(survey.batch.d)
    return specification.family._bind(survey, layout, specification.fixed, specification.prior)


class Engine:
    def __init__(self, batch: Batch, options: Options, watcher: Watcher | None = None) -> None:
        self.options, self.specification, self.watcher = options, options.specification, watcher
        self.layout = self.specification.layout(batch.d)
        self.survey = Survey(batch, self.layout.k)
        self.usable = self.survey.usable
        if isinstance(options.init, np.ndarray):
            self.usable = self.usable & (part_sizes(batch, options.init, self.layout.k) > 0).all(1)
        self.stopped = False

    def run(self) -> Outcome:
        outcome = Outcome.blank(self.survey.total, self.layout)
        sets = self.usable.nonzero()[0]
        if not len(sets):
            return outcome
        self.steps = bind(self.specification, self.survey)
        counts = self._start_counts(sets)
        unsound = self._fit(outcome, self._starts(sets, counts), prune=True)
        # The leader may have collapsed after sound starts were dropped in its favour.
        again = unsound & (counts > 1)
        if again.any() and not self.stopped:
            more = counts[again] * (1 if self.options.n_init else 2)
            self._fit(outcome, self._starts(sets[again], more), prune=False)
        return outcome

    @property
    def _subsample_size(self) -> int:
        needed = self.specification.family._rows_needed(self.survey.batch.d)
        return max(4000, self.layout.k * max(100, 20 * needed))

    def _start_counts(self, sets: Indices) -> Indices:
        init, k = self.options.init, self.layout.k
        if not isinstance(init, str) or init == "hierarchical" or k == 1:
            return np.ones(len(sets), np.intp)
        if self.options.n_init is not None:
            return np.full(len(sets), self.options.n_init)
        rows = np.minimum(self.survey.live[sets], 2 * self._subsample_size)
        work = rows * k * self.specification.family._row_work(self.survey.batch.d)
        most = min(_MOST_STARTS, 8 * (k - 1))
        return np.maximum(np.minimum(_RACE_WORK // work, most), _FEWEST_STARTS).astype(np.intp)

    def _starts(self, sets: Indices, counts: Indices) -> Starts:
        init = self.options.init
        if not isinstance(init, str):
            seeds = np.full(len(sets), self.options.seed, np.uint64)
            if isinstance(init, Mixture):
                return Starts(sets, seeds, np.tile(init._theta, (len(sets), 1)))
            return Starts(sets, seeds, from_partition(self.steps, sets, init))
        large = (self.survey.live[sets] > 2 * self._subsample_size) & (counts > 1)
        if not large.any():
            return draw_starts(self.steps, self.options, sets, counts)
        starts = self._finalists(sets[large], counts[large])
        if not large.all():
            others = draw_starts(self.steps, self.options, sets[~large], counts[~large])
            starts = Starts(*map(np.concatenate, zip(starts, others, strict=True)))
        return starts.take(starts.sets.argsort(kind="stable"))

    def _finalists(self, sets: Indices, counts: Indices) -> Starts:
        """The best few different optima of a race on subsamples."""
        size = self._subsample_size
        steps = self.steps.on(self.survey.subsample(sets, size, self.options.seed))
        starts = draw_starts(steps, self.options, sets, counts)
        problem = MixtureProblem(self.specification, steps, starts.sets, starts.seeds)
        row_weight = self.survey.total[starts.sets] / size
        tol = row_weight  # a subsample's optimum is that far from the data's anyway
        start = problem.evaluate(np.arange(problem.count), starts.theta, given=True)
        progress = iterate(
            problem, start, Auto(), tol, min(_HEAT_ITERATIONS, self.options.max_iter),
            Pruner(problem, start, tol), is_probe=True,
        )  # fmt: skip

        order = standings(problem, progress.point, progress.status)
        point, firsts = progress.point.take(order), first_of_each(starts.sets)
        first = firsts.repeat(counts)
        behind = (point.objective[first] - point.objective) / row_weight
        harm = damage(problem, point)
        # The subsample cannot rank optima that are within its own noise of each other.
        kept = (harm == 0) & (behind < 3 + 2 * np.sqrt(problem.dimension))
        kept[1:] &= (np.diff(behind) > 0.01) & (progress.status[order[1:]] != STOPPED)
        kept[firsts] = True
        place = kept.cumsum()
        kept &= place - place[first] < _FINALISTS
        theta = np.where(harm[:, None] > 0, starts.theta[order], point.theta)
        return Starts(starts.sets, starts.seeds[order], theta).take(kept)

    def _fit(self, outcome: Outcome, starts: Starts, *, prune: bool) -> Mask:
        """Record each set's best run. Returns which of those are unsound."""
        problem = MixtureProblem(self.specification, self.steps, starts.sets, starts.seeds)
        tol = self.options.tol * self.survey.unit[starts.sets]
        start = problem.evaluate(np.arange(problem.count), starts.theta, given=True)
        monitor: Monitor | None = None
        if prune and len(first_of_each(starts.sets)) < problem.count:
            monitor = Pruner(problem, start, tol)
        if self.watcher is not None:
            monitor = self._watching(self.watcher, monitor, problem, outcome)
        progress = iterate(problem, start, self.options.solver, tol, self.options.max_iter, monitor)
        winners = self._record(outcome, problem, progress)
        unsound: Mask = damage(problem, winners) > 0
        return unsound | (progress.status[winners.ids] == STOPPED)

    def _watching(
        self, watcher: Watcher, pruner: Monitor | None, problem: MixtureProblem, outcome: Outcome
    ) -> Monitor:
        def monitor(iteration: int, point: Point, gain: Floats, progress: Progress) -> Mask | None:
            def snapshot() -> Outcome:
                progress.point.put(point.ids, point)
                status = np.where(progress.running, STOPPED, progress.status)
                so_far = outcome.copy()
                self._record(so_far, problem, replace(progress, status=status))
                return so_far

            if watcher(float(point.objective.max()), snapshot):
                self.stopped = True
                return np.ones(len(gain), bool)
            return None if pruner is None else pruner(iteration, point, gain, progress)

        return monitor

    def _record(self, outcome: Outcome, problem: MixtureProblem, progress: Progress) -> Point:
        point, firsts = progress.point, first_of_each(problem.sets)
        if len(firsts) < problem.count:
            point = point.take(standings(problem, point, progress.status)[firsts])
        sets, theta = problem.sets[point.ids], point.theta
        family, layout = self.specification.family, self.layout
        status, condition = progress.status[point.ids], conditions(problem, point)
        valid = np.isfinite(point.objective)
        status[condition.any(axis=1) & (status <= MAX_ITER)] = DEGENERATE
        if isinstance(self.options.init, str):
            order = np.lexsort(family._location(layout.params(theta)).transpose(2, 0, 1)[::-1])
            theta = layout.reorder(theta, order)
            condition = condition[np.arange(len(sets))[:, None], order]

        log_likelihood = point.objective
        if problem.has_prior:
            log_likelihood = family._evaluate(self.survey.batch, sets, layout, theta)
        outcome.theta[sets] = np.where(valid[:, None], theta, np.nan)
        outcome.log_likelihood[sets] = np.where(valid, log_likelihood, np.nan)
        outcome.classification[sets] = np.where(
            valid, family._evaluate(self.survey.batch, sets, layout, theta, hard=True), np.nan
        )
        outcome.status[sets], outcome.condition[sets] = status, condition
        outcome.n_passes[sets] = problem.passes[point.ids]
        outcome.set_traces(sets, *progress.history.traces(point.ids))
        return point


def part_sizes(batch: Batch, partition: Indices, k: int) -> Floats:
    """(sets, k): the weight in each part."""
    cells = np.arange(batch.count).repeat(batch.rows) * k + partition
    sizes = np.bincount(cells, batch.sample.weight, batch.count * k)
    return sizes.reshape(batch.count, k).astype(float)
