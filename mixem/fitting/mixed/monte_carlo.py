"""Monte Carlo EM (NKM 4.1), with McCulloch's Newton step and Booth and Hobert's growing draws.

Independent replicates of each E-step estimate its Monte Carlo error. The number of draws grows when
that error would swamp the next step, and the run ends when both the step and the error are small.
Both are measured in log-likelihood, so `tol` has its usual meaning, but in expectation.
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

_GROWTH = 8  # the largest factor by which the draws grow in one iteration
# A gain below this multiple of the Monte Carlo loss counts as noise. A step with an information
# matrix that is a fifth off leaves 1 / 25 of its gain.
_SWAMPED = 25
# The observed information is worth computing once the squared score per parameter is below this.
_NEAR = 4
_FLATTEST = 1e-2  # the least curvature in a step, as a fraction of the complete-data information
_LONG = 0.2  # a step this long with almost no gain is heading for separation
_HALVINGS = 12  # the most times that a step is halved
_LEAST_FINAL = 128  # the fewest draws for the final log-likelihood


class Simulated(NamedTuple):
    """The final state of a Monte Carlo EM run, from which its Monte Carlo errors are computed."""

    draws: int  # the total over all replicates
    loss: float  # the expected loss of log-likelihood from the Monte Carlo error of the estimates
    thetas: Floats  # the estimate of each replicate
    log_likelihoods: Floats  # of each replicate
    is_short: bool  # whether the limit on draws was reached with `loss` still above tol


def _steps(problem: MixedMap, here: Replicated) -> tuple[Floats, float, float]:
    """Return each replicate's step, the predicted gain of their mean, and the Monte Carlo loss.

    Replicate r of R has the score s_r and the step d_r = H^-1 s_r. H is the complete-data
    information (an EM step), or near the optimum the observed information (a Newton step). With the
    means s and d over the replicates,

        gain = s' d / 2,    loss = sum_r (s_r - s)' d_r / (2 R (R - 1)).
    """
    point, (directions, is_kept) = here.point, problem.bases(here.point)
    basis = directions[is_kept]
    steps = scores = here.scores @ basis.T
    score = scores.mean(axis=0)
    if score @ score < _NEAR * len(basis):
        found = problem.informations(point.ids, point.theta, basis[None], len(here.information))
        values, axes = np.linalg.eigh(found[0])
        # In a flat direction, a step is at most the EM step or one unit of the basis.
        least = abs(score @ axes).clip(_FLATTEST, 1)
        steps = scores @ axes / np.maximum(abs(values), least) @ axes.T
    loss = ((scores - score) * steps).sum() / (2 * REPLICATES * (REPLICATES - 1))
    return steps @ basis, float(score @ steps.mean(axis=0) / 2), float(loss)


def _advanced(
    problem: MixedMap, here: Replicated, step: Floats, draws: int, loss: float
) -> tuple[Replicated, float] | None:
    """Take a step, halving it while it lowers the log-likelihood by more than Monte Carlo noise.

    The change is estimated by the trapezoid rule, as (score_before + score_after)' step / 2. Return
    the new evaluation and that change, or None if no step length is accepted.
    """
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
    """Run Monte Carlo EM on one data set, and return its progress and its final Monte Carlo state.

    The second result is None if the start has no finite likelihood. The objective trace is the
    first objective plus the accumulated estimates of the steps' gains.
    """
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
