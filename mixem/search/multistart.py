"""Python's way to the search of _kernels/engine/search.pyx, and what it finds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mixem._kernels.engine.multistart import SolverMethod
from mixem._kernels.engine.operations import Points
from mixem._kernels.engine.search import Settings
from mixem._kernels.engine.search import search as compiled_search
from mixem._support.types import Array, Floats, Indices, Mask, Seeds
from mixem.families.steps import Steps
from mixem.large.single import SingleThenDouble, suits_floats
from mixem.models.em_map import EMMap
from mixem.models.preparation import Preparation
from mixem.search import policy
from mixem.search.plan import Plan
from mixem.search.shortcuts import LargeData
from mixem.search.starts import Starts, has_unlike_components
from mixem.solvers.adapters import store
from mixem.solvers.base import Point, Run, Solver
from mixem.solvers.iterate import FAILED, Monitor, Progress, Pruning, iterate
from mixem.solvers.methods.quasi_newton import BfgsRun, QuasiNewton


def bounds_of_equals(sets: Indices) -> Indices:
    """Where each run of equal values begins, and where the last one ends."""
    begins = np.empty(len(sets) + 1, bool)
    begins[0] = begins[-1] = True
    np.not_equal(sets[1:], sets[:-1], begins[1:-1])
    return begins.nonzero()[0]


@dataclass
class Multistart:
    """Some runs, and for some data sets the best of them.

    Where it is known, each winner has a `degeneracy`, and a `value`: its penalized objective.
    """

    problem: EMMap
    progress: Progress
    winners: Point
    degeneracy: Indices | None = None
    value: Floats | None = None

    @classmethod
    def so_far(cls, problem: EMMap, progress: Progress) -> "Multistart":
        """Of runs that are still going on: the best of each data set, as they stand."""
        degeneracy, spurious, *_ = problem.assessments(progress.point, 0)
        value = progress.point.objective - spurious
        order = np.lexsort((-value, degeneracy, progress.status == FAILED, problem.sets))
        best = order[bounds_of_equals(problem.sets)[:-1]]
        return cls(problem, progress, progress.point.take(best), degeneracy[best], value[best])

    @cached_property
    def sets(self) -> Indices:
        return self.problem.sets[self.winners.ids]

    @property
    def status(self) -> Array:
        return self.progress.status[self.winners.ids]

    def only(self, rows: Mask) -> "Multistart":
        return Multistart(self.problem, self.progress, self.winners.take(rows))

    def as_starts(self, ids: Indices) -> Starts:
        """Where those runs ended."""
        problem, theta = self.problem, self.progress.point.theta[ids]
        return Starts(problem.sets[ids], problem.seeds[ids], theta, problem.floored(ids))


class Spectator(Protocol):
    @property
    def follows_iterations(self) -> bool: ...
    def count_starts(self, count: int) -> None: ...
    def monitor(self, problem: EMMap) -> Monitor | None: ...


# Sees the new leaders of some data sets, with the number of their round or else None. Returns
# whether the search is to go on.
Recorder = Callable[[Multistart, int | None], bool]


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

    def problem(self, sets: Indices, seeds: Seeds, in_single: Mask | None = None) -> EMMap:
        return EMMap(
            self.plan.specification, self.steps, sets, seeds, self.solver._is_plain,
            self.plan.thin_rows(self.steps.batch.d), in_single,
        )  # fmt: skip

    @cached_property
    def model(self) -> EMMap:
        """Without any run: for starts, moves and judgements."""
        return self.problem(np.zeros(0, np.intp), np.zeros(0, np.uint64))

    @property
    def has_shortcuts(self) -> bool:
        is_huge = self.steps.data_summary.longest * self.steps.batch.d > policy.HUGE
        return is_huge and not self.on_subsample

    @property
    def is_compiled(self) -> bool:
        """Whether its runs need no Python."""
        model = self.model
        return self.solver._is_compiled and model.has_score and not model.compiled.calls_python

    def settings(
        self,
        hooks: object = None,
        goes_on: bool = True,
        first_max_iter: int | None = None,
        moves_done: int = 0,
    ) -> Settings:
        """The settings of the compiled search.

        If `goes_on` is false, eliminated starts are not run again and floors are not released.
        """
        plan, model = self.plan, self.plan.specification
        return Settings(
            SolverMethod(hooks, not isinstance(self.solver, QuasiNewton)), vars(policy), hooks,
            fewest_rows=model.family._rows_needed(self.steps.batch.d) + 1,
            swaps=has_unlike_components(plan, self.steps), seed=plan.seed,
            in_time=model.latent.key == "sequence", max_iter=self.max_iter, moves_done=moves_done,
            first_max_iter=self.max_iter if first_max_iter is None else first_max_iter,
            searches=plan.searches, reruns=goes_on and plan.most_starts > 1,
            on_subsample=self.on_subsample,
            releases=goes_on and plan.tol > 0 and not self.on_subsample,
        )  # fmt: skip

    def run(
        self,
        starts: Starts,
        record: Recorder,
        rare_count: Floats,
        *,
        known: Floats | None = None,
        first_max_iter: int | None = None,
        moves_done: int = 0,
    ) -> None:
        """Find the best fit of each data set of the starts.

        A set gets moves if its first leader has a component with less weight than its `rare_count`.
        With `known`, a value for each start to beat, nothing follows the first race. Unless anyone
        watches, `record` sees only the final leaders.
        """
        plan, steps, model = self.plan, self.steps, self.model
        bounds = bounds_of_equals(starts.sets)
        best = model.with_runs(starts.sets[bounds[:-1]], starts.seeds[bounds[:-1]])
        progress = Progress.blank(best, np.empty((best.count, best.size)))
        is_watched = self.on_subsample or self.spectator.follows_iterations
        hooks = None
        if is_watched or not self.is_compiled or plan.single or self.has_shortcuts:
            hooks = _Hooks(self, record)
        rows = steps.batch.rows if self.on_subsample else steps.data_summary.live
        settings = self.settings(hooks, known is None, first_max_iter, moves_done)
        compiled_search(
            model.compiled, settings, starts, bounds, known, best, progress, tol=self.tol,
            row_weight=self.row_weight, rare_count=rare_count, work=rows * plan.row_work(steps),
        )  # fmt: skip
        if hooks is None:
            record(Multistart(best, progress, progress.point), None)


class _Hooks:
    """Runs each race of the compiled search from Python, with a problem of its own."""

    def __init__(self, search: Search, record: Recorder) -> None:
        self.search, self.recorder = search, record

    def multistart(self, points: Points, seeds: Seeds, pruning: Any, max_iter: int) -> Progress:
        search, sets, is_final = self.search, points.sets, not self.search.on_subsample
        search.spectator.count_starts(len(sets))
        is_single = is_final and search.plan.single
        if is_single or search.model.has_memory:
            in_single = suits_floats(search.steps.data_summary)[sets] if is_single else None
            problem = search.problem(sets, seeds, in_single)
        else:
            problem = search.model.with_runs(sets, seeds)
        problem.least = points.least
        if is_single or search.has_shortcuts:
            problem.wrap = _on_large_data(search)
        progress = iterate(
            problem, points.theta, search.solver, search.tol[sets], max_iter,
            search.spectator.monitor(problem) if is_final else None,
            pruning=pruning and Pruning(*pruning), seeks_saddles=is_final,
        )  # fmt: skip
        problem.hooks.memory.clear()
        store(progress.point, points)
        points.least, self.last = problem.least, Multistart(problem, progress, progress.point)
        return progress

    def record(self, ids: Indices, value: Floats, degeneracy: Indices, number: int | None) -> bool:
        winners = self.last.progress.point.take(ids)
        multistart = replace(self.last, winners=winners, value=value, degeneracy=degeneracy)
        return self.recorder(multistart, number)


def _on_large_data(search: Search) -> Callable[[Any, Solver, Floats], Run]:
    def start(problem: EMMap, solver: Solver, tol: Floats) -> Run:
        run, in_single = solver._start(problem), problem.hooks.in_single
        if search.has_shortcuts and isinstance(run, BfgsRun):
            run = LargeData(search.prepared, search.plan, problem, run)
        return run if in_single is None or not tol.any() else SingleThenDouble(run, in_single, tol)

    return start
