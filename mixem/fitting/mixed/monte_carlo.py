"""Monte Carlo EM (NKM 4.1), with McCulloch's Newton step and Booth and Hobert's growing draws.

Replicates of each E-step give its error. Draws grow when that error would swamp the next step, and
the run ends when both are small. Both are measured as log-likelihood, so `tol` means what it does
elsewhere, but on average.
"""

from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats
from mixem.fitting.continuous import Limits
from mixem.fitting.mixed.em_map import IS_SEPARATED, UNBOUNDED, MixedMap, Replicated
from mixem.models.mixed.integral import REPLICATES, Simulation
from mixem.solvers.base import Point
from mixem.solvers.iterate import (
    CONVERGED,
    DEGENERATE,
    FAILED,
    MAX_ITER,
    STOPPED,
    Monitor,
    Progress,
)

_GROWTH = 8  # at most, in one iteration
_SWAMPED = 25  # A step by an information that is a fifth off leaves 1 / 25 of its gain.
_NEAR = 4  # The squared score for each parameter, below which the information is worth its cost.
_FLATTEST = 1e-2  # of the complete-data information
_LONG = 0.2  # A step of so much for so little gain is on its way to separation.
_HALVINGS = 12
_LEAST_FINAL = 128  # draws for the log-likelihood


class Simulated(NamedTuple):
    """How a run ended."""

    draws: int  # in all replicates
    loss: float  # the mean log-likelihood that the error of the estimates costs
    thetas: Floats  # the estimate of each replicate
    log_likelihoods: Floats
    is_short: bool  # of draws, for that loss to be below tol


def _steps(problem: MixedMap, here: Replicated) -> tuple[Floats, float, float]:
    """Each replicate's step, the gain that their mean promises, and the loss by its error."""
    point, (directions, is_kept) = here.point, problem.bases(here.point)
    basis = directions[is_kept]
    steps = scores = here.scores @ basis.T
    score = scores.mean(axis=0)
    if score @ score < _NEAR * len(basis):
        found = problem.informations(point.ids, point.theta, basis[None], len(here.information))
        values, axes = np.linalg.eigh(found[0])
        # Where it is flat, a step is at most the EM step or one unit of the basis.
        least = abs(score @ axes).clip(_FLATTEST, 1)
        steps = scores @ axes / np.maximum(abs(values), least) @ axes.T
    loss = ((scores - score) * steps).sum() / (2 * REPLICATES * (REPLICATES - 1))
    return steps @ basis, float(score @ steps.mean(axis=0) / 2), float(loss)


def _advanced(
    problem: MixedMap, here: Replicated, step: Floats, draws: int, loss: float
) -> tuple[Replicated, float] | None:
    """The step is halved while it loses, by the trapezoid rule on the scores at its ends."""
    for _ in range(_HALVINGS):
        there = problem.replicated(here.point.theta[0] + step, draws)
        rise = float((here.scores + there.scores).mean(axis=0) @ step / 2)
        if np.isfinite(there.point.objective[0]) and rise > -_SWAMPED * loss - 1e-9:
            return there, rise
        step = step / 2
    return None


def run(
    problem: MixedMap, start: Point, limits: Limits, monitor: Monitor | None
) -> tuple[Progress, Simulated | None]:
    """The history adds up the steps' gains from the first objective."""
    simulation, theta = problem.integral, start.theta[0]
    assert isinstance(simulation, Simulation)
    draws, tol = simulation.least_draws, limits.tol
    here = problem.replicated(theta, draws)
    point = here.point
    progress = Progress.blank(problem, point)
    progress.status[0] = MAX_ITER
    progress.history.add(point.ids, point.objective)
    if not np.isfinite(point.objective[0]):
        return progress, None
    steps, loss, status, is_short = np.zeros(here.scores.shape), 0.0, MAX_ITER, False
    for iteration in range(1, limits.max_iter + 1):
        steps, gain, loss = _steps(problem, here)
        step = problem.repair(here.point, theta + steps.mean(axis=0, keepdims=True))[0] - theta
        is_still = gain <= _SWAMPED * (max(loss, tol) if abs(step).max(initial=0) < _LONG else loss)
        is_short = is_still and loss > tol > 0 and draws == simulation.most_draws
        if problem.notes(here.point)[0, IS_SEPARATED] and gain < 1:
            status = DEGENERATE
        elif is_short or (is_still and loss < tol):
            theta, status = theta + step, STOPPED if is_short else CONVERGED
        else:
            if tol < loss and gain <= _GROWTH * _SWAMPED * loss:
                growth = min(_GROWTH, 1.5 * loss / max(tol, 1e-300))
                draws = min(int(growth * draws), simulation.most_draws)
            if (advanced := _advanced(problem, here, step, draws, loss)) is None:
                status = FAILED
                break
            here, gain = advanced
            theta = here.point.theta[0]
        point = here.point._replace(theta=theta[None].copy(), objective=point.objective + gain)
        progress.history.add(point.ids, point.objective)
        progress.point = Point._make([values.copy() for values in point])
        if problem.notes(point)[0, UNBOUNDED]:
            status, is_short = DEGENERATE, False
        elif monitor is not None and np.any(monitor(iteration, point, np.full(1, gain), progress)):
            status, is_short = STOPPED, False
        if status != MAX_ITER:
            break
    progress.status[0], (values, constant) = status, problem.values(theta)
    found = simulation.log_likelihoods(values, max(draws, _LEAST_FINAL)) + constant
    thetas = theta + steps - steps.mean(axis=0)
    return progress, Simulated(REPLICATES * draws, loss, thetas, found, is_short)
