"""The probability of an interval, and expectations within it, also far in the tails.

Each function takes a standard variable's interval and its width, which the caller knows to more
digits than their difference. It returns the log-probability and then the expectations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixem._support.numerics import special
from mixem._support.types import Floats

_NARROW = 0.05  # of the distance in which the density changes by a factor e
_NODES, _NODE_WEIGHTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18
_FAINT = 1e-250  # SciPy's incomplete gamma functions underflow soon after


def _where_narrow(
    results: list[Floats],
    low: Floats,
    width: Floats,
    pace: Floats,
    terms: Callable[..., list[Floats]],
    *parameters: Floats,
) -> list[Floats]:
    """Differences cancel over a narrow interval. Gauss's three-point rule is exact there."""
    narrow = width * pace < _NARROW
    if narrow.any():
        low, width, *own = (
            np.broadcast_to(values, narrow.shape)[narrow] for values in (low, width, *parameters)
        )
        log_density, *values = terms(low + width * _NODES[:, None], *own)
        mass = _NODE_WEIGHTS[:, None] * np.exp(log_density - log_density[1])
        total = mass.sum(axis=0)
        results[0][narrow] = log_density[1] + np.log(total * width)
        for result, value in zip(results[1:], values, strict=True):
            result[narrow] = (mass * value).sum(axis=0) / total
    return results


def _times(end: Floats, density: Floats) -> Floats:
    """Zero at an infinite end."""
    return np.where(density > 0, end * density, 0)


def normal(low: Floats, high: Floats, width: Floats) -> list[Floats]:
    """Of z and z^2."""
    flipped = high < -low
    near, far = np.where(flipped, -high, low), np.where(flipped, -low, high)
    beyond = special.log_ndtr(-near)
    fall = special.log_ndtr(-far) - beyond
    inside = -np.expm1(fall)
    hazards = [np.sqrt(2 / np.pi) / special.erfcx(end / np.sqrt(2)) for end in (near, far)]
    at_near = hazards[0] / inside
    at_far = np.where(far < np.inf, hazards[1] * np.exp(fall), 0) / inside
    results = [
        beyond + np.log(inside),
        np.where(flipped, -1, 1) * (at_near - at_far),
        1 + _times(near, at_near) - _times(far, at_far),
    ]
    return _where_narrow(
        results, low, width, 1 + abs(far), lambda z: [-(z * z + np.log(2 * np.pi)) / 2, z, z * z]
    )


def log_exponential(low: Floats, high: Floats, width: Floats) -> list[Floats]:
    """For y, the log of a standard exponential variable: of e^y and 1 + y - y e^y."""
    log_span = high + np.log(-np.expm1(-width))
    span = np.exp(log_span)
    log_inside = np.where(log_span < -36, log_span, np.log(-np.expm1(-span)))
    at_low = np.exp(low - log_inside)
    at_high = np.where(high < np.inf, np.exp(high - span - log_inside), 0)
    results = [
        log_inside - np.exp(low),
        1 + at_low - at_high,
        _times(high, at_high) - _times(low, at_low),
    ]
    return _where_narrow(
        results, low, width, 1 + np.exp(high),
        lambda y: [y - np.exp(y), np.exp(y), 1 + y - y * np.exp(y)],
    )  # fmt: skip


def _log_kernel(shape: Floats, y: Floats) -> Floats:
    """The log-density of y, the log of a standard gamma variable."""
    return np.where(y < np.inf, shape * y - np.exp(y) - special.gammaln(shape), -np.inf)


def _log_tail(shape: Floats, y: Floats, upper: Any) -> Floats:
    """Of the probability above y, or else below it."""
    u = np.exp(y)
    tail = np.empty(u.shape)
    tail[upper] = special.gammaincc(shape[upper], u[upper])
    tail[~upper] = special.gammainc(shape[~upper], u[~upper])
    result = np.log(tail)
    faint = (tail < _FAINT) & np.isfinite(y)
    if (above := faint & upper).any():
        a, z = shape[above], u[above]
        fraction = np.zeros(len(z))
        for term in range(40, 0, -1):  # Legendre's continued fraction
            fraction = term * (a - term) / (z + 2 * term + 1 - a + fraction)
        result[above] = _log_kernel(a, y[above]) - np.log(z + 1 - a + fraction)
    if (below := faint & ~upper).any():
        a = shape[below]
        result[below] = _log_kernel(a, y[below]) + np.log(special.hyp1f1(1, a + 1, u[below]) / a)
    return result


def log_gamma(shape: Floats, low: Floats, high: Floats, width: Floats) -> list[Floats]:
    """For y, the log of a standard gamma variable: of y and e^y."""
    shape, low, high = np.broadcast_arrays(shape, low, high)
    upper = (low > np.log(shape)) | (high == np.inf)
    near, far = np.where(upper, low, high), np.where(upper, high, low)

    def log_probability(a: Floats) -> Floats:
        tail = _log_tail(a, near, upper)
        result: Floats = tail + np.log(-np.expm1(_log_tail(a, far, upper) - tail))
        return result

    step = 2e-5 * np.minimum(shape, np.sqrt(shape))
    slope = (log_probability(shape + step) - log_probability(shape - step)) / (2 * step)
    log_p = log_probability(shape)
    at_low, at_high = (np.exp(_log_kernel(shape, end) - log_p) for end in (low, high))
    results = [log_p, special.digamma(shape) + slope, shape + at_low - at_high]
    pace = 1 + abs(shape - np.exp(high)) + np.sqrt(shape)
    return _where_narrow(
        results, low, width, pace, lambda y, a: [_log_kernel(a, y), y, np.exp(y)], shape
    )


def logarithms(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """An interval of a positive variable as one of its log, with the width."""
    low, high = np.maximum(low, 0), np.maximum(high, 0)
    return np.log(low), np.log(high), np.log1p((high - low) / low)
