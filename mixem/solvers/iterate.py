"""The Python interface to the compiled solver loop and stopping rule, _kernels/engine/loop.pyx."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mixem._kernels.engine.multistart import History, SolverMethod, optimize
from mixem._kernels.engine.stopping import probe_iterations
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.solvers.adapters import MethodAdapter, map_of
from mixem.solvers.base import Point, Problem, Run, Solver
from mixem.solvers.methods.em import EM
from mixem.solvers.methods.quasi_newton import QuasiNewton
from mixem.solvers.with_memory import WithMemory

STATUSES = ("converged", "max_iter", "degenerate", "stopped", "failed")
CONVERGED, MAX_ITER, DEGENERATE, STOPPED, FAILED = range(len(STATUSES))


@dataclass
class Progress:
    """The state of a batch of runs in the solver loop, as arrays with a row for each run.

    A run that is still `running` has the status STOPPED.
    """

    point: Point  # each run's current or final point
    status: Array
    running: Mask
    history: History
    dropped: Mask  # whether the run was pruned from a multi-start as hopeless
    forecast: Floats  # the highest objective that a run was heading for when it was pruned

    @classmethod
    def blank(cls, problem: Problem, start: Point | Floats) -> "Progress":
        """Allocate the state for runs from a copy of `start`: evaluated points, or a parameter
        vector for every run of a compiled problem."""
        if isinstance(start, Point):
            point = Point._make([np.array(values, order="C") for values in start])
        else:
            point = problem.empty_point(np.arange(problem.count), start.copy())
        count = len(point.ids)
        status, running, dropped = np.empty(count, np.int8), *np.zeros((2, count), bool)
        return cls(point, status, running, History(problem.count), dropped, np.empty(count))


# Called with the iteration's number, its new points, their gains and the progress. It returns a
# mask of the rows to stop, or None.
Monitor = Callable[[int, Point, Floats, Progress], Mask | None]


class Pruning(NamedTuple):
    """The settings for dropping hopeless runs from a multi-start.

    Group g is the runs from bounds[g] to bounds[g + 1], which compete with each other.
    """

    bounds: Indices
    # (runs, 2 + k): an objective to beat, the data set's best objective, and the component counts
    # of the optimum to beat, or NaN.
    known: Floats
    keeps_first: bool = False  # on tied data, only a group's first run continues at the floor


def iterate(
    problem: Problem,
    start: Point | Floats,
    solver: Solver,
    tol: Floats,
    max_iter: int,
    monitor: Monitor | None = None,
    *,
    pruning: Pruning | None = None,
    seeks_saddles: bool = True,
    revises: bool = True,
) -> Progress:
    """Run the solver from each start until it converges or stops, and return the final Progress.

    `start` is evaluated points with ascending ids, or a parameter vector for every run of a
    compiled problem. `tol` is indexed by id. With `seeks_saddles`, a run tries to escape from a
    suspected saddle point. With `revises`, the problem may change a run's objective, as by imposing
    a variance floor, and the run's history then restarts.
    """
    progress = Progress.blank(problem, start)
    point, count = progress.point, len(progress.status)

    def show(iteration: int, rows: Indices, gain: Floats) -> Mask | None:
        assert monitor is not None
        return monitor(iteration, point.take(rows), gain, progress)

    prober = _method(problem, QuasiNewton(), False, tol)
    bounds, known, keeps_first = pruning or (np.arange(count + 1), None, False)
    optimize(
        map_of(problem, point), problem, progress, _method(problem, solver, revises, tol), prober,
        tol[point.ids], bounds, known, monitor and show, max_iter=max_iter,
        evaluates=not isinstance(start, Point), seeks_saddles=seeks_saddles, revises=revises,
        keeps_first=keeps_first,
    )  # fmt: skip
    return progress


def _method(problem: Problem, solver: Solver, is_outermost: bool, tol: Floats) -> SolverMethod:
    """Return the solver as a method for the compiled loop: the compiled one if possible, or else an
    adapter to a Python Run.

    Only the outermost run refreshes a problem that has memory, or uses its `wrap`. Probes and inner
    runs work on the objective as it stands.
    """
    has_memory = is_outermost and problem.has_memory and not solver._draws
    is_wrapped = is_outermost and problem.wrap is not None
    if solver._is_compiled and problem.has_score and not (has_memory or is_wrapped):
        return SolverMethod(starts_with_em=not isinstance(solver, QuasiNewton))

    def start() -> Run:
        if has_memory:
            jumps, inner_tol = not isinstance(solver, EM), np.where(tol, tol, 1e-4)
            inner = partial(
                _optimize_briefly, problem, solver if jumps else QuasiNewton(), inner_tol
            )
            return WithMemory(problem, inner, jumps=jumps)
        if is_outermost and problem.wrap is not None:
            return problem.wrap(problem, solver, tol)
        return solver._start(problem)

    return SolverMethod(MethodAdapter(start))


def _optimize_briefly(problem: Problem, solver: Solver, tol: Floats, start: Point) -> Point:
    """Optimize the current objective for at most `probe_iterations`, and return the
    points reached."""
    return iterate(
        problem, start, solver, tol, probe_iterations, seeks_saddles=False, revises=False
    ).point
