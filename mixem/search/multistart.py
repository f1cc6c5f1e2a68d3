"""The Python interface to the compiled search (_kernels/engine/search.pyx), and its results."""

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
from mixem.search.starts import Starts, components_differ
from mixem.solvers.adapters import store
from mixem.solvers.base import Point, Run, Solver
from mixem.solvers.iterate import FAILED, Monitor, Progress, Pruning, iterate
from mixem.solvers.methods.quasi_newton import BfgsRun, QuasiNewton


def bounds_of_equal_values(sets: Indices) -> Indices:
    """Return the index at which each block of equal values begins, and then the total length."""
    begins = np.empty(len(sets) + 1, bool)
    begins[0] = begins[-1] = True
    np.not_equal(sets[1:], sets[:-1], begins[1:-1])
    return begins.nonzero()[0]


@dataclass
class Multistart:
    """The runs of a multistart, together with the best run (`winners`) of some data sets.

    `degeneracy` measures how far each winner is collapsed, empty or spurious, and `value` is its
    penalized objective. Both are None if they are not known.
    """

    problem: EMMap
    progress: Progress
    winners: Point
    degeneracy: Indices | None = None
    value: Floats | None = None

    @classmethod
    def so_far(cls, problem: EMMap, progress: Progress) -> "Multistart":
        """Return unfinished runs as a Multistart, whose winners are the best runs so far."""
        degeneracy, spurious, *_ = problem.assessments(progress.point, 0)
        value = progress.point.objective - spurious
        order = np.lexsort((-value, degeneracy, progress.status == FAILED, problem.sets))
        best = order[bounds_of_equal_values(problem.sets)[:-1]]
        return cls(problem, progress, progress.point.take(best), degeneracy[best], value[best])

    @cached_property
    def sets(self) -> Indices:
        return self.problem.sets[self.winners.ids]

    @property
    def status(self) -> Array:
        return self.progress.status[self.winners.ids]

    def only(self, rows: Mask) -> "Multistart":
        """Return the same runs with only the winners that the mask `rows` selects."""
        return Multistart(self.problem, self.progress, self.winners.take(rows))

    def as_starts(self, ids: Indices) -> Starts:
        """Return the end points of the runs `ids`, with their variance floors, as new starts."""
        problem, theta = self.problem, self.progress.point.theta[ids]
        return Starts(problem.sets[ids], problem.seeds[ids], theta, problem.floored(ids))


class Spectator(Protocol):
    """An observer of a search's progress, which is told of its starts and iterations."""

    @property
    def follows_iterations(self) -> bool: ...
    def count_starts(self, count: int) -> None: ...
    def monitor(self, problem: EMMap) -> Monitor | None: ...


# A callback that receives the new best fits of some data sets, with the number of moves made so
# far, or None outside the rounds of moves. It returns whether the search is to go on.
Recorder = Callable[[Multistart, int | None], bool]


@dataclass
class Search:
    """A search plan bound to the rows on which it is carried out, which may be a subsample.

    Arrays have a row for each data set.
    """

    plan: Plan
    prepared: Preparation
    steps: Steps
    spectator: Spectator
    solver: Solver
    row_weight: Floats  # the weight of one observation
    tol: Floats
    max_iter: int
    on_subsample: bool = False  # the results are then only starts, so saddle points do not matter

    @classmethod
    def of(cls, plan: Plan, prepared: Preparation, steps: Steps, spectator: Spectator) -> "Search":
        """Return the search on all rows, with the plan's solver, tolerance and iterations."""
        unit = steps.data_summary.row_weight
        tol = plan.tol * unit
        return cls(plan, prepared, steps, spectator, plan.solver, unit, tol, plan.max_iter)

    def problem(self, sets: Indices, seeds: Seeds, in_single: Mask | None = None) -> EMMap:
        """Return a new EM map with one run for each pair of data set and seed.

        `in_single` marks the runs that begin in single precision.
        """
        return EMMap(
            self.plan.specification, self.steps, sets, seeds, self.solver._is_plain,
            self.plan.thin_rows(self.steps.batch.d), in_single,
        )  # fmt: skip

    @cached_property
    def model(self) -> EMMap:
        """The EM map without any runs, which serves to make starts, moves and assessments."""
        return self.problem(np.zeros(0, np.intp), np.zeros(0, np.uint64))

    @property
    def has_shortcuts(self) -> bool:
        """Whether some data set is large enough for the methods of shortcuts.py."""
        is_huge = self.steps.data_summary.longest * self.steps.batch.d > policy.HUGE
        return is_huge and not self.on_subsample

    @property
    def is_compiled(self) -> bool:
        """Whether both the solver and the model are compiled, so that runs never call Python."""
        model = self.model
        return self.solver._is_compiled and model.has_score and not model.compiled.calls_python

    def settings(
        self,
        hooks: object = None,
        goes_on: bool = True,
        first_max_iter: int | None = None,
        moves_done: int = 0,
    ) -> Settings:
        """Return the settings of the compiled search.

        If `goes_on` is false, the search ends after its first multistart: dropped starts are not
        run again, no moves are made, and variance floors are not released. `first_max_iter` and
        `moves_done` resume a search from a checkpoint.
        """
        plan, model = self.plan, self.plan.specification
        return Settings(
            SolverMethod(hooks, not isinstance(self.solver, QuasiNewton)), vars(policy), hooks,
            fewest_rows=model.family._rows_needed(self.steps.batch.d) + 1,
            swaps=components_differ(plan, self.steps), seed=plan.seed,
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
        """Find the best fit of each data set that has starts, and pass the results to `record`.

        A data set gets moves only if its first best fit has a component with less weight than its
        `rare_count`. `known` has a value for each start to beat; if it is given, nothing follows
        the first multistart. `record` sees each improvement if the search runs through Python, as
        it does for a callback, and otherwise only the final best fits.
        """
        plan, steps, model = self.plan, self.steps, self.model
        bounds = bounds_of_equal_values(starts.sets)
        best = model.with_runs(starts.sets[bounds[:-1]], starts.seeds[bounds[:-1]])
        progress = Progress.blank(best, np.empty((best.count, best.size)))
        is_watched = self.on_subsample or self.spectator.follows_iterations
        hooks = None
        if is_watched or not self.is_compiled or plan.single or self.has_shortcuts:
            hooks = _Hooks(self, record)
        rows = steps.batch.rows if self.on_subsample else steps.data_summary.n_positive
        settings = self.settings(hooks, known is None, first_max_iter, moves_done)
        compiled_search(
            model.compiled, settings, starts, bounds, known, best, progress, tol=self.tol,
            row_weight=self.row_weight, rare_count=rare_count, work=rows * plan.row_work(steps),
        )  # fmt: skip
        if hooks is None:
            record(Multistart(best, progress, progress.point), None)


class _Hooks:
    """Callbacks by which the compiled search runs each multistart in Python and reports results.

    Each multistart gets a separate EM map.
    """

    def __init__(self, search: Search, record: Recorder) -> None:
        self.search, self.recorder = search, record

    def multistart(self, points: Points, seeds: Seeds, pruning: Any, max_iter: int) -> Progress:
        """Optimize from the starts in `points`, and write the end points back into them."""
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
        """Report the last multistart's runs `ids` as new best fits. Return whether to go on."""
        winners = self.last.progress.point.take(ids)
        multistart = replace(self.last, winners=winners, value=value, degeneracy=degeneracy)
        return self.recorder(multistart, number)


def _on_large_data(search: Search) -> Callable[[Any, Solver, Floats], Run]:
    """Return a factory of solver runs that adds the large-data shortcuts and single precision."""

    def start(problem: EMMap, solver: Solver, tol: Floats) -> Run:
        run, in_single = solver._start(problem), problem.hooks.in_single
        if search.has_shortcuts and isinstance(run, BfgsRun):
            run = LargeData(search.prepared, search.plan, problem, run)
        return run if in_single is None or not tol.any() else SingleThenDouble(run, in_single, tol)

    return start
