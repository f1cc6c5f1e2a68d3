"""The standard errors of state spaces and mixed models, for many data sets at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixem._support import interruptible, stacks
from mixem._support.conditions import ON_BOUNDARY
from mixem._support.gram import diagonals, mirrored
from mixem._support.numerics import every
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.sample import Sample
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.mixed.columns import observed
from mixem.fitting.mixed.em_map import MixedMap
from mixem.fitting.mixed.result import MixedFit
from mixem.fitting.state_space.result import StateSpaceFit, working
from mixem.inference.tangent import check_size, repeated
from mixem.inference.uncertainty import IS_DEGENERATE, NOT_FINITE, SINGULAR, Inverse, Uncertainty
from mixem.models.continuous import ContinuousModel
from mixem.models.mixed.integral import Simulation
from mixem.models.mixed.methods import needs_simulation
from mixem.solvers.compiled import CompiledProblem
from mixem.solvers.iterate import DEGENERATE, STATUSES

_SPACING = 1e-3  # the step of the central differences, in standard errors
# A direction that changes the parameters by less than this only rotates a covariance's root.
_ROTATES = 1e-7
_NEAR_ZERO = 0.05  # a variance below this many standard errors is on the boundary
# Draws per replicate for the information, which give standard errors to a percent.
_ERROR_DRAWS = 256
_POISSON = 1e6  # a negative binomial's size above this is on the boundary (the Poisson limit)


class Optima(NamedTuple):
    """Fitted state spaces or mixed models, one per data set, whose standard errors are wanted.

    They differ from the fit `example` only in their rows, their free parameters' values and their
    status.
    """

    example: ContinuousFit
    sample: Sample
    bounds: Indices
    theta: Floats
    status: Array
    threads: int = 0
    # For a batch of mixed models: the parameter vectors in working coordinates.
    working: Floats | None = None

    @classmethod
    def of_fit(cls, fit: ContinuousFit) -> "Optima":
        bounds, status = np.array([0, len(fit._data)]), np.array([STATUSES.index(fit.status)])
        return cls(fit, fit._data, bounds, fit.model._theta[None], status)


class _Curvature(NamedTuple):
    """The observed information matrices of some data sets, each in a basis of equally many
    directions.

    A unit step along a direction is at most about one standard error.
    """

    sets: Indices
    matrices: Floats
    public: Floats  # the derivatives of the public parameters along each direction
    n_flat: int = 0  # the number of directions that are known not to change the distribution


def _central(values: Floats, count: int) -> Floats:
    """Return central differences `(count, directions, size)` of values at the points of `_around`.

    For each data set, `values` has the rows of the forward steps and then those of the backward
    steps.
    """
    sides = values.reshape(count, 2, -1, values.shape[1])
    slopes: Floats = (sides[:, 0] - sides[:, 1]) / (2 * _SPACING)
    return slopes


def _around(theta: Floats, basis: Floats) -> Floats:
    """Return theta + _SPACING * basis and theta - _SPACING * basis as rows, for `_central`."""
    ends = theta[:, None] + _SPACING * np.concatenate([basis, -basis], axis=1)
    return ends.reshape(-1, theta.shape[1])


def _of_state_spaces(fit: StateSpaceFit, optima: Optima) -> Iterator[_Curvature]:
    """Yield the observed information of state space fits, from central differences of the score."""
    model, moving, ids = fit.model, ~fit._too_few, np.arange(len(optima.theta))
    compiled = fit._map_on(optima.sample, optima.bounds, optima.threads)
    problem, size = CompiledProblem(compiled, ids, compiled.size), compiled.size
    point = problem.evaluate(ids, working(compiled, ids, optima.theta.copy()))
    inverse = problem.precondition(repeated(point, size), np.tile(np.eye(size), (len(ids), 1)))
    inverse = mirrored(inverse.reshape(-1, size, size)) * np.outer(moving, moving)
    n_flat = int(model._distinct(moving & ~fit._held).sum()) - fit.n_params
    n_flat -= 0 if fit._equal is None else fit._equal.n_lost
    for sets, basis in stacks.by_rank(*stacks.square_roots(inverse)):
        if not basis.size:
            continue
        copies = repeated(point.take(sets), 2 * basis.shape[1])
        thetas = problem.repair(copies, _around(point.theta[sets], basis))
        ends, models = problem.evaluate(copies.ids, thetas), np.empty(thetas.shape)
        problem.apply("diagnose", ends, vector=models)
        models[:, fit._held] = 0  # a diffuse variance is infinite, and has no differences
        scores, public = (_central(each, len(sets)) for each in (problem.score(ends), models))
        matrices, sizes = -scores @ stacks.transposed(basis), stacks.column_norms(public)[:, None]
        axes, values, _ = interruptible.svd(public / np.where(sizes > 0, sizes, np.inf), False)
        for some, kept in stacks.by_rank(stacks.transposed(axes), values > _ROTATES):
            turned = mirrored(kept @ matrices[some] @ stacks.transposed(kept))
            yield _Curvature(sets[some], turned, kept @ public[some], n_flat)


def _restricted(matrices: Floats, n_coefficients: Indices) -> Floats:
    """Convert information matrices to those under REML.

    The first `n_coefficients` directions must be the coefficients', and orthonormal. The
    coefficients keep X' V^-1 X, as in lme4. The restricted likelihood is the map's objective at the
    best coefficients, so the variances get the Schur complement I_vv - I_vc I_cv.
    """
    is_coefficient = np.arange(matrices.shape[1]) < n_coefficients[:, None]
    crossed = matrices * (is_coefficient[:, :, None] & ~is_coefficient[:, None])
    turned = stacks.transposed(crossed)
    information: Floats = matrices - crossed - turned - turned @ crossed
    return information


def _of_mixed_models(fit: MixedFit, optima: Optima) -> Iterator[_Curvature]:
    """Yield the observed information of mixed model fits, in groups of equal rank."""
    model, sample, bounds, draws = fit.model, optima.sample, optima.bounds, 0
    if optima.working is not None:  # a batch's rows are still as the user gave them
        sample, bounds = observed(model._conformed(sample), bounds, model.response)
    is_simulated = needs_simulation(model.response, model._n_factors, model._sloped.sum())
    problem = MixedMap(
        sample, bounds, model, fit._held, is_given=True, tol=1e-6, threads=optima.threads,
        rng=np.random.default_rng(0) if is_simulated else None,
    )  # fmt: skip
    if is_simulated and isinstance(integral := problem.integral, Simulation):
        draws = min(_ERROR_DRAWS, max(integral.most_draws // 16, integral.n_kept))
        integral.n_kept = draws
    if fit.status == "degenerate" and not problem.is_normal:
        # A difference then changes no row's predictor by more than one.
        problem.compiled.set_ridge(fit._total / len(sample) * max(1, 1e-4 * len(sample)))
    problem.draw_anew(draws)
    if optima.working is None:
        point = problem.start(False)
    else:
        point = problem.evaluate(problem.sets, optima.working)
    problem.draw_anew(0)
    directions, is_kept = problem.bases(point)
    # For a normal response the kernel has the coefficients' information, X' V^-1 X, exactly. So
    # their directions are orthonormal under the observed information, and need no differences.
    is_exact = problem.is_normal and not problem.compiled.calls_python
    n_exact = is_kept[:, : problem.p].sum(axis=1) * is_exact
    for sets, basis in stacks.by_rank(directions, is_kept):
        if basis.size:
            theta = point.theta[sets]
            models = problem.public(sets.repeat(2 * basis.shape[1]), _around(theta, basis))[0]
            matrices = problem.informations(sets, theta, basis, int(n_exact[sets].min()))
            if model._is_restricted:
                matrices = _restricted(matrices, is_kept[sets, : problem.p].sum(axis=1))
            yield _Curvature(sets, matrices, _central(models, len(sets)))


def _without_estimates(optima: Optima) -> dict[str, Mask]:
    """Map each reason for a missing standard error to a mask of the free entries it affects."""
    fit, theta = optima.example, optima.theta
    if isinstance(fit, StateSpaceFit):
        reasons = {"there are too few series": fit._too_few}
    else:
        is_poisson = np.zeros(theta.shape, bool)
        if "size" in fit.model.params and not fit._held[-1]:
            is_poisson[:, -1] = theta[:, -1] > _POISSON
        reasons = {ON_BOUNDARY: is_poisson} | {why: mask for mask, why in fit._undetermined or []}
    return {why: np.broadcast_to(entries, theta.shape) for why, entries in reasons.items()}


def _variances_at_zero(model: ContinuousModel, theta: Floats, errors: Floats) -> Mask:
    """Mark variances that are zero relative to their standard `errors`, and their covariances."""
    layout, entries = model._layout, np.zeros(theta.shape, bool)
    for name in model._covariances:
        variances, their_errors = (diagonals(layout.view(each, name)) for each in (theta, errors))
        is_zero = (variances <= _NEAR_ZERO * their_errors) | (variances == 0)
        layout.view(entries, name)[:] = is_zero[:, None] | is_zero[..., None]
    return entries


def check_method(model: ContinuousModel, method: str) -> None:
    if method != "observed":
        raise ValueError(f"{model._kind} takes method='observed', not {method!r}")


def find(optima: Optima, *, keeps_root: bool = False) -> Uncertainty:
    """Return the standard errors of state spaces or mixed models, from the observed information.

    If `optima.example` is degenerate, all the fits must be degenerate for the same reason.
    """
    fit, theta, all_sets = optima.example, optima.theta, np.arange(len(optima.theta))
    found, is_free = Uncertainty(*theta.shape, keeps_root=keeps_root), ~fit._held
    found.listed = np.flatnonzero(fit.model._distinct(is_free))
    reasons = _without_estimates(optima)
    is_open = is_free & ~np.logical_or.reduce(list(reasons.values()))
    if optima.status[0] == DEGENERATE and (fit._undetermined is None or not is_open.any()):
        found.set_missing(all_sets, np.broadcast_to(is_free, theta.shape), IS_DEGENERATE)
        return found
    found.note_unless_converged(all_sets, optima.status)
    check_size(theta.shape[1])
    if isinstance(fit, StateSpaceFit):
        curvatures = _of_state_spaces(fit, optima)
    else:
        assert isinstance(fit, MixedFit)
        curvatures = _of_mixed_models(fit, optima)
    for sets, matrices, public, n_flat in curvatures:
        if not matrices.size:
            continue
        is_finite = every(np.isfinite(matrices).reshape(len(sets), -1))
        matrices[~is_finite], public[~is_finite] = np.eye(matrices.shape[1]), 0
        inverse = Inverse(matrices, public)
        is_flat = (inverse.values < SINGULAR) | (np.arange(matrices.shape[1]) < n_flat)
        roots, moves = inverse.apart_from(is_flat)
        found.set_roots(sets, roots)
        inverse.explain(found, sets, moves & is_open[sets])
        found.set_missing(sets, is_open[sets] & ~is_finite[:, None], NOT_FINITE)
    is_unseen = is_open & (found.errors == 0)
    at_zero = is_open & _variances_at_zero(fit.model, theta, found.errors)
    found.set_missing(all_sets, at_zero, ON_BOUNDARY)
    for why, entries in reasons.items():
        found.set_missing(all_sets, entries, why)
    found.set_missing(all_sets, is_unseen & ~at_zero, "the data have no information on it")
    return found
