"""Checks that one state space or mixed model is a regular special case of another."""

from collections.abc import Iterator

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.fitting.continuous import ContinuousFit
from mixem.inference.nesting.base import (
    NOT_NESTED,
    ROUGH,
    SCARCE_SERIES,
    NotChiSquared,
    is_nested,
    on_boundary,
    require_held,
    require_span,
)
from mixem.inference.nesting.mixtures import family_caveats
from mixem.inference.nesting.state_spaces import freed_entries
from mixem.models.mixed.rows import design, sorted_numbers
from mixem.models.state_series import StateSeries
from mixem.models.state_space import COVARIANCES

_UNIT_ROOT = 1 - 1e-8


def _held(fit: ContinuousFit) -> dict[str, Mask]:
    return dict(fit.model._layout.params(fit._held))


def _require_held(small: ContinuousFit, large: ContinuousFit) -> None:
    values = (fit.model._layout.params(fit.model._theta) for fit in (small, large))
    require_held(next(values), next(values), _held(large))


def state_space_caveats(small: ContinuousFit, large: ContinuousFit) -> Iterator[str]:
    """Yield the caveats on the chi-squared p-value of two state space fits.

    Raises NotChiSquared, with the reason, if the approximation does not apply at all.
    """
    if small.model._m != large.model._m:
        raise NotChiSquared("the models differ in their number of states")
    params, freed, held = small.model.params, freed_entries(small, large), _held(large)
    _require_held(small, large)
    if (
        freed["transition"].any()
        and abs(np.linalg.eigvals(params["transition"])).max() > _UNIT_ROOT
    ):
        raise NotChiSquared("small has a unit root, as in the Dickey-Fuller test")
    frees_start = freed["initial_mean"].any() or freed["initial_covariance"].any()
    if frees_start and StateSeries(small.model, small._data).weights.sum() < SCARCE_SERIES:
        raise NotChiSquared(
            "only large estimates the first state's distribution, which so few series cannot tell: "
            "hold initial_mean and initial_covariance in both"
        )
    _require_visible_states(small, large)
    for name in COVARIANCES:
        if (np.diagonal(freed[name]) & (np.diagonal(params[name]) == 0)).any():
            yield on_boundary(f"a variance of zero in {name}")
    for name in COVARIANCES[:2]:
        is_free = ~np.diagonal(held[name] | freed[name])
        if any((np.diagonal(fit.model.params[name])[is_free] == 0).any() for fit in (small, large)):
            yield ROUGH


def _require_visible_states(small: ContinuousFit, large: ContinuousFit) -> None:
    """Raise NotChiSquared if a free parameter of `large` is not identified under `small`.

    That breaks Wilks's theorem. It happens for a state that no disturbance reaches or that affects
    no column, and for a state without dynamics, which cannot be told from the observation noise.
    """
    params, free = small.model.params, {name: ~mask for name, mask in _held(large).items()}
    links = params["transition"] != 0
    is_driven, is_seen = (
        np.diagonal(params["state_covariance"]) > 0,
        params["observation"].any(axis=0),
    )
    for _ in range(len(links)):
        is_driven, is_seen = is_driven | links @ is_driven, is_seen | is_seen @ links
    has_dynamics = free["transition"].any(axis=0) | free["transition"].any(axis=1)
    has_variance = np.diagonal(free["state_covariance"])
    is_lost = ~is_driven & (has_dynamics | free["observation"].any(axis=0))
    is_lost |= ~is_seen & (has_dynamics | has_variance)
    is_noise = ~(links.any(axis=0) | links.any(axis=1)) & has_variance & has_dynamics
    is_lost |= is_noise & free["noise_covariance"].any()
    if is_lost.any():
        raise NotChiSquared(
            f"under small the parameters of state {is_lost.argmax()} are not identified"
        )


def _factors(fit: ContinuousFit) -> list[Indices]:
    """Return each row's group number, for each grouping factor of a mixed model."""
    return [sorted_numbers(keys) for keys in fit._data._factors]


def _fixed_effects(fit: ContinuousFit) -> list[tuple[bytes, list[float]]]:
    """Return each design column's bytes, with its coefficient if fixed, in a canonical order."""
    lines, coef = design(fit._data, fit.model._covariates), fit.model.params["coef"]
    terms = zip(lines, coef.tolist(), _held(fit)["coef"].tolist(), strict=True)
    return sorted((line.tobytes(), [value] * is_held) for line, value, is_held in terms)


def check_restricted(small: ContinuousFit, large: ContinuousFit) -> None:
    """Raise a ValueError if REML keeps two mixed models' likelihoods from being compared."""
    if small.model._is_restricted != large.model._is_restricted:
        raise ValueError(
            "one fit is by REML and the other by maximum likelihood, so their likelihoods cannot "
            "be compared: fit both with the same reml"
        )
    if small.model._is_restricted and _fixed_effects(small) != _fixed_effects(large):
        raise ValueError(
            "REML fits with different covariates or held coefficients cannot be compared, since "
            "each has the likelihood of other residuals: fit both with reml=False"
        )


def mixed_model_caveats(small: ContinuousFit, large: ContinuousFit) -> Iterator[str]:
    """Yield the caveats on the chi-squared p-value of two mixed model fits.

    Raises NotChiSquared, with the reason, if the approximation does not apply at all.
    """
    null, alternative = small.model, large.model
    yield from family_caveats(null.response, alternative.response, small._data, large._data)
    inner, outer = (design(fit._data, fit.model._covariates).T for fit in (small, large))
    require_span(inner, outer, "covariates")
    large_factors, places = _factors(large), []
    for groups in _factors(small):
        alike = [is_nested(groups, other) and is_nested(other, groups) for other in large_factors]
        if not any(alike):
            raise NotChiSquared(f"{NOT_NESTED}: it has a grouping factor that large lacks")
        places.append(alike.index(True))
    for sloped, place in zip(null._all_sloped, places, strict=True):
        require_span(inner[:, sloped], outer[:, alternative._all_sloped[place]], "random slopes")
    held = _held(large)
    if held["coef"].any() and not np.array_equal(inner, outer):
        raise NotChiSquared(f"{NOT_NESTED}, which has other covariates and holds some coefficients")
    _require_covariances(small, large, places)
    variances = [sum(map(_count_variances, _covariances(fit))) for fit in (small, large)]
    if variances[0] < variances[1]:
        yield on_boundary("a variance of zero between groups")
    elif "on the boundary" in small.message + large.message:
        yield ROUGH


def _covariances(fit: ContinuousFit) -> list[tuple[Floats, Mask]]:
    """Return each factor's covariance matrix, with a mask of its fixed entries."""
    held = fit.model._shaped(fit._held)["covariance"]
    return list(zip(fit.model.params["covariance"], held, strict=True))


def _count_variances(covariance: tuple[Floats, Mask]) -> int:
    """Count the variances not fixed at zero, given a matrix and its mask of fixed entries."""
    values, held = covariance
    return int((~held | (values > 0)).trace())


def _require_covariances(small: ContinuousFit, large: ContinuousFit, places: list[int]) -> None:
    """Raise NotChiSquared unless the estimates of `small` agree with the values fixed in `large`.

    The covariance matrices of `small` are first embedded in the shapes of `large`. `places` has the
    larger model's number for each factor of the smaller one.
    """
    null, alternative = small.model, large.model
    values = dict(null._layout.params(null._theta))
    matrices = [np.zeros(matrix.shape) for matrix in alternative.params["covariance"]]
    for factor, (matrix, place) in enumerate(zip(null.params["covariance"], places, strict=True)):
        names = alternative._effect_names(place)
        if set(null_names := null._effect_names(factor)) <= set(names):
            at = [names.index(name) for name in null_names]
            matrices[place][np.ix_(at, at)] = matrix
        else:
            matrices[place][:] = np.nan
    values |= dict(zip(alternative._covariances, matrices, strict=True))
    require_held(values, alternative._layout.params(alternative._theta), _held(large))
