"""Tails for which SciPy's distribution functions are too slow, or lose their digits."""

import numpy as np

from mixem._support.numerics import special, stats
from mixem._support.types import Floats, Indices
from mixem.families.tails import Tails, log_sum

_VALUES_AT_ONCE = 1 << 18
_MOST_TERMS = 10_000_000  # of one sum, which then takes about a second
_LEAST_COMPLEMENT = 1e-3  # a smaller tail is summed, and not taken as one minus the rest
_NODES, _DECAY = 32, 36.0  # Gauss-Legendre nodes, for a density that falls by so many logs


def _beta_binomial_sum(count: Floats, trials: Floats, a: Floats, b: Floats) -> Floats:
    """log P(X < count), for arrays of one axis."""
    if count.max(initial=0) > _MOST_TERMS:
        raise ValueError(
            f"a beta-binomial tail is a sum over the counts in it, and here it has "
            f"{count.max():.3g}, above the limit of {_MOST_TERMS:,}: model such shares with Beta()"
        )
    total, first = np.full(len(count), -np.inf), 0
    term = stats.betabinom.logpmf(0, trials, a, b)
    while len(rows := np.flatnonzero(count > first)):
        width = min(_VALUES_AT_ONCE // len(rows) + 1, int(count.max()) - first)
        i, n = first + np.arange(width), trials[rows, None]
        ratios = np.log((n - i) * (a[rows, None] + i) / ((i + 1) * (b[rows, None] + (n - i - 1))))
        following = term[rows, None] + ratios.cumsum(axis=1)
        terms = np.column_stack([term[rows], following[:, :-1]])
        added = log_sum(np.where(i < count[rows, None], terms, -np.inf), 1)
        total[rows], term[rows] = np.logaddexp(total[rows], added), following[:, -1]
        first += width
    return total


def of_beta_binomial(x: Floats, trials: Floats, a: Floats, b: Floats) -> Tails:
    """The side of x with fewer counts is summed, and the other only if it is a far tail."""
    shape = np.broadcast_shapes(x.shape, trials.shape, a.shape, b.shape)
    x, trials, a, b = (np.broadcast_to(values, shape).ravel() for values in (x, trials, a, b))
    trials = np.nan_to_num(trials)  # which a missing row of counts does not have
    mass = np.where(np.isinf(x), -np.inf, stats.betabinom.logpmf(x, trials, a, b))
    counts = np.nan_to_num([np.ceil(x), trials - np.floor(x)]).clip(0, trials + 1)
    side, cells, shapes = counts.argmin(axis=0), np.arange(len(x)), np.array([a, b])

    def summed(side: Indices, cells: Indices) -> Floats:
        first, second = shapes[side, cells], shapes[1 - side, cells]
        return _beta_binomial_sum(counts[side, cells], trials[cells], first, second)

    tails = np.empty(counts.shape)
    tails[side, cells] = summed(side, cells)
    rest = -np.expm1(np.logaddexp(tails[side, cells], mass))
    tails[1 - side, cells] = np.log(rest)
    far = np.flatnonzero(rest < _LEAST_COMPLEMENT)
    tails[1 - side[far], far] = summed(1 - side[far], far)
    return Tails.discrete(tails[0], mass, tails[1]).mapped(lambda values: values.reshape(shape))


def _arc(start: Floats, stop: Floats, kappa: Floats) -> Floats:
    """The log of the integral of exp(kappa (cos t - 1)), between angles within two pi of zero.

    It is cut at the multiples of pi, so that each piece falls from one end to the other.
    """
    total = np.full(np.broadcast_shapes(start.shape, stop.shape, kappa.shape), -np.inf)
    for edge, mode in (-2, -2), (-1, 0), (0, 0), (1, 2):
        ends = (end.clip(edge * np.pi, (edge + 1) * np.pi) - mode * np.pi for end in (start, stop))
        near, far = np.sort(np.abs(np.broadcast_arrays(*ends)), axis=0)
        depth = np.sin(near / 2) ** 2  # 1 - cos t is twice this, without cancellation
        far = np.minimum(far, 2 * np.arcsin(np.sqrt(np.minimum(depth + _DECAY / (2 * kappa), 1))))
        width, integral = np.maximum(far - near, 0), 0.0
        for node, weight in zip(*special.roots_sh_legendre(_NODES), strict=True):
            further = np.sin((near + node * width) / 2) ** 2 - depth
            integral += weight * np.exp(-2 * kappa * further)
        total = np.logaddexp(total, np.log(integral * width) - 2 * kappa * depth)
    return total


def of_von_mises(x: Floats, mean: Floats, kappa: Floats) -> Tails:
    """On the circle cut at -pi. The angles and the means lie from -pi to pi."""
    scale, away = np.log(2 * np.pi * special.i0e(kappa)), x - mean
    below, above = _arc(-np.pi - mean, away, kappa), _arc(away, np.pi - mean, kappa)
    density = -2 * kappa * np.sin(away / 2) ** 2
    return Tails.continuous(below - scale, above - scale, density - scale)
