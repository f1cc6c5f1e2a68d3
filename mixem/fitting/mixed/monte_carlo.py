"""Monte Carlo EM (NKM 4.1), with McCulloch's Newton step and Booth and Hobert's growing draws.

Replicates of each E-step give its error. Draws grow when that error would swamp the next step, and
the run ends when both are small. Both are measured as log-likelihood, so `tol` means what it does
elsewhere, but on average.
"""

from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats
from mixem.fitting.continuous import Limits
from mixem.fitting.mixed.em_map import MixedMap, Slopes
from mixem.models.mixed.integral import REPLICATES, Simulation
from mixem.solvers.history import History
from mixem.solvers.iterate import CONVERGED, MAX_ITER, STOPPED, Monitor, Progress

_FIRST_DRAWS = 4
_GROWTH = 8  # at most, in one iteration
_SWAMPED = 25  # A step by an information that is a fifth off leaves 1 / 25 of its gain.
_NEAR = 4  # The squared score for each parameter, below which the information is worth its cost.
_FLATTEST = 1e-2  # of the spread's information
_LEAST_FINAL = 128  # draws for the log-likelihood


class Simulated(NamedTuple):
    """How a run ended."""

    draws: int  # in all replicates
    loss: float  # the mean log-likelihood that the error of the estimates costs
    thetas: Floats  # the estimate of each replicate
    log_likelihoods: Floats
    is_short: bool  # of draws, for that loss to be below tol


def _steps(problem: MixedMap, theta: Floats, slopes: Slopes) -> tuple[Floats, float, float]:
    """Each replicate's step, the gain that their mean promises, and the loss by its error."""
    basis = problem.basis(theta, slopes)
    steps = scores = slopes.score @ basis.T
    score = scores.mean(axis=0)
    if score @ score < _NEAR * len(basis):
        values, axes = np.linalg.eigh(problem.information(theta, basis, len(problem.rows.x)))
        steps = scores @ axes / np.maximum(abs(values), _FLATTEST) @ axes.T
    loss = ((scores - score) * steps).sum() / (2 * REPLICATES * (REPLICATES - 1))
    return steps @ basis, float(score @ steps.mean(axis=0) / 2), float(loss)


def run(
    problem: MixedMap, theta: Floats, limits: Limits, monitor: Monitor
) -> tuple[Progress, Simulated]:
    """The history has the gains by the trapezoid rule on the scores, from the first objective."""
    simulation, draws = problem.integral, _FIRST_DRAWS
    assert isinstance(simulation, Simulation)
    slopes = problem.slopes(theta, draws)
    point = problem.point(theta, slopes)
    progress = Progress(point, np.full(1, MAX_ITER, np.int8), np.ones(1, bool), History(1))
    progress.history.add(point.ids, point.objective)
    steps, loss, is_short = np.zeros(slopes.score.shape), 0.0, False
    for iteration in range(1, limits.max_iter + 1):
        steps, gain, loss = _steps(problem, theta, slopes)
        step, used = problem.limited(theta, steps.mean(axis=0)) - theta, draws
        if gain <= _SWAMPED * max(loss, limits.tol):
            is_short = loss > limits.tol and draws == simulation.most_draws
            if limits.tol and (loss <= limits.tol or is_short):
                progress.status[0] = STOPPED if is_short else CONVERGED
        if gain <= _SWAMPED**2 * loss and loss > limits.tol and progress.status[0] == MAX_ITER:
            growth = min(_GROWTH, 1.5 * loss / max(limits.tol, 1e-300))
            draws = min(int(growth * draws), simulation.most_draws)
        rise = gain
        while progress.status[0] == MAX_ITER:
            try:
                there = problem.slopes(theta + step, draws)
                rise = (slopes.score + there.score).mean(axis=0) @ step / 2
            except np.linalg.LinAlgError:
                rise = -np.inf
            if rise > -_SWAMPED * loss - 1e-9 or abs(step).max() < 1e-12:
                slopes = there if rise > -np.inf else slopes
                break
            step /= 2
        theta = theta + step
        point = problem.point(theta, slopes)._replace(objective=point.objective + rise)
        progress.history.add(point.ids, point.objective)
        status = progress.status[0]
        stops = monitor(iteration, point, np.full(1, rise), progress)
        progress.status[0] = STOPPED if stops is not None and stops[0] else status
        if progress.status[0] != MAX_ITER:
            draws = used
            break
    progress.point = point
    values = problem.values(theta)
    found = simulation.log_likelihoods(values, max(draws, _LEAST_FINAL)) + problem.constant(values)
    thetas = theta + steps - steps.mean(axis=0)
    return progress, Simulated(REPLICATES * draws, loss, thetas, found, is_short)
