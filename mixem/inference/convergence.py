"""How fast EM converges at a fit (PW 4)."""

from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats
from mixem.data.batch import Batch
from mixem.data.survey import Survey
from mixem.fitting.engine import bind
from mixem.fitting.problem import MixtureProblem
from mixem.fitting.result import Fit
from mixem.solvers.base import Point
from mixem.solvers.curvature import information_times

_MOST_STEPS = 150
_SPACING = 1e-4  # of central differences


class ConvergenceRate(NamedTuple):
    """`rate` is the factor by which an EM step shrinks the error, and a digit costs
    -1 / log10(rate) steps. `optimal_step` is the best step for relaxed EM."""

    rate: float
    optimal_step: float


def problem_at(fit: Fit) -> tuple[MixtureProblem, Point]:
    """The EM map that a fit is a fixed point of."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, not {type(fit).__name__}")
    theta = fit.model._theta[None].copy()
    if fit.status == "degenerate":
        raise ValueError(f"the likelihood has no curvature at a degenerate fit: {fit.message}")
    specification, only = fit._specification, np.zeros(1, np.intp)
    steps = bind(specification, Survey(Batch(fit._sample, 0), specification.k))
    problem = MixtureProblem(specification, steps, only, np.zeros(1, np.uint64))
    return problem, problem.evaluate(only, theta, given=True)


def convergence_rate(fit: Fit) -> ConvergenceRate:
    """The spectral radius of the EM map's Jacobian J at a fit, and the optimal relaxed step."""
    problem, point = problem_at(fit)
    if problem.dimension == 0:
        raise ValueError("every parameter of the fit is fixed")
    values = _spectrum(problem, point)
    return ConvergenceRate(float(np.abs(1 - values).max()), float(2 / (values[0] + values[-1])))


def _spectrum(problem: MixtureProblem, point: Point) -> Floats:
    """The eigenvalues of I - J, rising; of a large model, approximations to the extreme ones.

    I - J is the observed information over the complete-data one, and symmetric in the metric of
    the latter. So Lanczos's method applies, on pairs of a gradient and the step that it gives.
    """
    score = problem.score(point)
    units = problem.steps.units(point.theta)
    noise = np.random.default_rng(0).standard_normal(units.shape)
    gradient = np.divide(noise, units, out=np.zeros_like(noise), where=units > 0)
    free_weights = np.arange(problem.steps.layout.k)
    if problem.held is not None:
        free_weights = free_weights[~problem.held[free_weights]]

    def times(step: Floats) -> Floats:
        ahead, behind = (
            information_times(problem, point, score, sign * step, np.ones(1), _SPACING)
            for sign in (1, -1)
        )
        return (ahead - behind) / 2

    # A part of a gradient that no step can see would grow until it drowned the rest. Such are an
    # asymmetry, which a product does not have, and a constant over the weights.
    first = problem.precondition(point, gradient.copy())
    gradient = times(first / np.sqrt(np.vdot(first, gradient)))
    gradients: list[Floats] = []
    steps: list[Floats] = []
    products = []
    smallest = 0.0
    for _ in range(min(problem.dimension, _MOST_STEPS)):
        for _ in range(2):  # once leaves too much rounding
            for earlier, step in zip(gradients, steps, strict=True):
                gradient = gradient - np.vdot(gradient, step) * earlier
        if len(free_weights):
            gradient[:, free_weights] -= gradient[:, free_weights].mean()
        step = problem.precondition(point, gradient.copy())
        size = np.vdot(gradient, step)
        if not size > smallest:
            break
        smallest = 1e-12
        gradients.append(gradient / np.sqrt(size))
        steps.append(step / np.sqrt(size))
        gradient = times(steps[-1])
        products.append(gradient)
    projected = np.vstack(steps) @ np.vstack(products).T
    return np.linalg.eigvalsh((projected + projected.T) / 2).astype(float)
