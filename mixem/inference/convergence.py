"""The linear rate of convergence of EM at a fit (PW 4)."""

from typing import NamedTuple

import numpy as np

from mixem._support.types import Array, Floats
from mixem.fitting.results.fit import Fit
from mixem.inference.solution import jacobian_eigenvalues
from mixem.inference.tangent import checked_fit
from mixem.models.em_map import EMMap, problem_on
from mixem.solvers.base import Point
from mixem.solvers.solve import Solution

_MOST_STEPS = 150
_SPACING = 1e-4  # the step of the central differences, relative to each parameter's scale


class ConvergenceRate(NamedTuple):
    """The result of `convergence_rate`: EM's linear rate, and the best step size for relaxed EM.

    `rate` is the factor by which an EM step shrinks the error, so each digit of accuracy costs
    -1 / log10(rate) steps. `optimal_step` is 2 / (a + b), where a and b are the extreme eigenvalues
    of I - J, and J is the Jacobian of the EM map. If b is below 1, as it can be for a factor
    analyser, that step may exceed 2, which is more than `Relaxed` accepts.
    """

    rate: float
    optimal_step: float


def problem_at(fit: Fit) -> tuple[EMMap, Point]:
    """Return the EM map of a fit's model and data, and its evaluation at the fit."""
    if checked_fit(fit).status == "degenerate":
        raise ValueError(f"the likelihood has no curvature at a degenerate fit: {fit.message}")
    if fit._specification.latent.has_memory:
        raise ValueError("the EM step of a field depends on the earlier ones, so it has no rate")
    return problem_on(fit._specification, fit._data, fit.model)


def convergence_rate(fit: Fit | Solution) -> ConvergenceRate:
    """Return EM's rate of convergence at a fit, and the optimal step size for relaxed EM.

    The rate is the spectral radius of the Jacobian of the EM map.

    Parameters
    ----------
    fit
        The result of `fit` or `solve`, or one fit of a batch.

    Returns
    -------
    ConvergenceRate
        A named tuple of `rate` and `optimal_step`.

    Raises
    ------
    ValueError
        If the fit is degenerate, or on the boundary of the parameters' range.

    References
    ----------
    .. [PW] Peters and Walker 1978, "An iterative procedure for obtaining maximum-likelihood
       estimates of the parameters for a mixture of normal distributions", section 4.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.faithful(), k=2)
    >>> rate, optimal_step = mixem.convergence_rate(fit)
    >>> round(rate, 2), round(optimal_step, 2)
    (0.24, 1.14)
    """
    if isinstance(fit, Solution):
        values = 1 - jacobian_eigenvalues(fit)
    else:
        problem, point = problem_at(fit)
        if problem.dimension == 0:
            raise ValueError("every parameter of the fit is fixed, so EM has no rate")
        values = 1 - _eigenvalues(problem, point)
    slowest, fastest = values.real.min(), values.real.max()
    return ConvergenceRate(float(np.abs(1 - values).max()), float(2 / (slowest + fastest)))


def _eigenvalues(problem: EMMap, point: Point) -> Array:
    """Return the eigenvalues of the EM map's Jacobian J, by Arnoldi's method on central
    differences.

    For a large model they are approximations to the extreme eigenvalues. Each parameter is measured
    in units of its scale.
    """
    scales = problem.steps.scales(point)
    scale = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)

    def moved(vector: Floats) -> tuple[Floats, Floats]:
        """Return the vector projected onto the constraints, and J times that projection."""
        ahead, behind = (
            problem.evaluate(point.ids, problem.repair(point, point.theta + way * vector * scales))
            for way in (_SPACING, -_SPACING)
        )
        if not np.isfinite(ahead.objective + behind.objective):
            raise ValueError("the fit lies on the boundary, at the edge of the parameters' range")
        per_step = scale / (2 * _SPACING)
        return (ahead.theta - behind.theta) * per_step, (ahead.update - behind.update) * per_step

    # Only a difference of EM updates is sure to keep every constraint, such as symmetry.
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(scales.shape)
    if problem.has_score:
        vector = problem.precondition(point, noise * scale) * scale
    else:
        vector = moved(noise / np.linalg.norm(noise))[1]
    basis: list[Floats] = []
    images = []
    for _ in range(min(problem.dimension, _MOST_STEPS)):
        for _ in range(2):  # orthogonalising once leaves too much rounding error
            for earlier in basis:
                vector = vector - np.vdot(vector, earlier) * earlier
        size = np.linalg.norm(vector)
        if not size > (1e-6 if basis else 0):
            break
        allowed, vector = moved(vector / size)
        if np.linalg.norm(allowed) < 1e-3:
            break
        basis.append(allowed / np.linalg.norm(allowed))
        images.append(vector / np.linalg.norm(allowed))
    if not basis:
        return np.zeros(1)
    projected = np.linalg.lstsq(np.vstack(basis).T, np.vstack(images).T, rcond=None)[0]
    return np.linalg.eigvals(projected)
