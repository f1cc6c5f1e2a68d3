"""Python's way to the solver loop and the stopping rule of _kernels/engine/loop.pyx."""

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
    """Arrays have a row for each run. A run that is still `running` has the status STOPPED."""

    point: Point  # where each run stands, or has ended
    status: Array
    running: Mask
    history: History
    dropped: Mask  # from a race, as hopeless
    forecast: Floats  # the most that it was heading for then

    @classmethod
    def blank(cls, problem: Problem, start: Point | Floats) -> "Progress":
        """With a copy of some points, or of a theta for every run of a compiled problem."""
        if isinstance(start, Point):
            point = Point._make([np.array(values, order="C") for values in start])
        else:
            point = problem.empty_point(np.arange(problem.count), start.copy())
        count = len(point.ids)
        status, running, dropped = np.empty(count, np.int8), *np.zeros((2, count), bool)
        return cls(point, status, running, History(problem.count), dropped, np.empty(count))


# Sees the iteration's number, its new points and their gains. Returns the rows to stop, or None.
Monitor = Callable[[int, Point, Floats, Progress], Mask | None]


class Pruning(NamedTuple):
    """Team t is the runs from bounds[t] to bounds[t + 1], which may drop each other."""

    bounds: Indices
    known: Floats  # (runs, 2 + k): a value to beat, the set's best, and the former's counts or NaN
    keeps_first: bool = False  # only a team's first run goes on if the data turn out to be tied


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
    """Run from `start`: evaluated points whose ids rise, or a theta for every run of a compiled
    problem. `tol` is by id.

    A run that is revised has another objective, so its history begins anew.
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
    """Probes, and the runs within a drifting one, work on the problem as it stands."""
    is_drifting = is_outermost and problem.has_memory and not solver._draws
    is_wrapped = is_outermost and problem.wrap is not None
    if solver._is_compiled and problem.has_score and not (is_drifting or is_wrapped):
        return SolverMethod(starts_with_em=not isinstance(solver, QuasiNewton))

    def start() -> Run:
        if is_drifting:
            jumps, inner_tol = not isinstance(solver, EM), np.where(tol, tol, 1e-4)
            inner = partial(_some_way_up, problem, solver if jumps else QuasiNewton(), inner_tol)
            return WithMemory(problem, inner, jumps=jumps)
        if is_outermost and problem.wrap is not None:
            return problem.wrap(problem, solver, tol)
        return solver._start(problem)

    return SolverMethod(MethodAdapter(start))


def _some_way_up(problem: Problem, solver: Solver, tol: Floats, start: Point) -> Point:
    """Optimise the objective as it is, for as long as a probe does."""
    return iterate(
        problem, start, solver, tol, probe_iterations, seeks_saddles=False, revises=False
    ).point
