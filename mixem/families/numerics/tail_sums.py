"""Beta-binomial and von Mises tail probabilities, for which SciPy is too slow or inaccurate."""

import numpy as np

from mixem._support.numerics import special, stats
from mixem._support.types import Floats, Indices
from mixem.families.tails import Tails, log_sum

_VALUES_AT_ONCE = 1 << 18  # about the most terms in memory at one time
_MOST_TERMS = 10_000_000  # the most terms in one sum, which then takes about a second
_LEAST_COMPLEMENT = 1e-3  # a smaller tail is summed directly, not taken as one minus the rest
# The number of Gauss-Legendre nodes, and the fall in the log-density at which an integral ends.
_NODES, _DECAY = 32, 36.0


def _beta_binomial_sum(count: Floats, trials: Floats, a: Floats, b: Floats) -> Floats:
    """Return log P(X < count) for beta-binomial X, by summing its probabilities from zero.

    The arguments are one-dimensional. With n trials, successive terms follow from

        p(i + 1) / p(i) = (n - i) (a + i) / ((i + 1) (b + n - i - 1)).
    """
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
    """Return the log tail probabilities of x under beta-binomial distributions.

    The tail with fewer terms is summed. The other is its complement, unless it is so small that it
    must be summed too.
    """
    shape = np.broadcast_shapes(x.shape, trials.shape, a.shape, b.shape)
    x, trials, a, b = (np.broadcast_to(values, shape).ravel() for values in (x, trials, a, b))
    trials = np.nan_to_num(trials)  # NaN in a multinomial row that is missing
    mass = np.where(np.isinf(x), -np.inf, stats.betabinom.logpmf(x, trials, a, b))
    counts = np.nan_to_num([np.ceil(x), trials - np.floor(x)]).clip(0, trials + 1)
    side, entries, shapes = counts.argmin(axis=0), np.arange(len(x)), np.array([a, b])

    def summed(side: Indices, entries: Indices) -> Floats:
        first, second = shapes[side, entries], shapes[1 - side, entries]
        return _beta_binomial_sum(counts[side, entries], trials[entries], first, second)

    tails = np.empty(counts.shape)
    tails[side, entries] = summed(side, entries)
    rest = -np.expm1(np.logaddexp(tails[side, entries], mass))
    tails[1 - side, entries] = np.log(rest)
    far = np.flatnonzero(rest < _LEAST_COMPLEMENT)
    tails[1 - side[far], far] = summed(1 - side[far], far)
    return Tails.discrete(tails[0], mass, tails[1]).mapped(lambda values: values.reshape(shape))


def _arc(start: Floats, stop: Floats, kappa: Floats) -> Floats:
    """Return the log of the integral of exp(kappa (cos t - 1)) from `start` to `stop`.

    Both angles lie within 2 pi of zero. The range is split at the multiples of pi, so that the
    integrand is monotone on each piece, which is then integrated by Gauss-Legendre quadrature.
    """
    total = np.full(np.broadcast_shapes(start.shape, stop.shape, kappa.shape), -np.inf)
    for piece, mode in (-2, -2), (-1, 0), (0, 0), (1, 2):
        ends = (
            end.clip(piece * np.pi, (piece + 1) * np.pi) - mode * np.pi for end in (start, stop)
        )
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
    """Return the log tail probabilities of angles under von Mises distributions, measured from -pi.

    The angles x and the means lie between -pi and pi.
    """
    log_normalizer, deviation = np.log(2 * np.pi * special.i0e(kappa)), x - mean
    below, above = _arc(-np.pi - mean, deviation, kappa), _arc(deviation, np.pi - mean, kappa)
    density = -2 * kappa * np.sin(deviation / 2) ** 2
    return Tails.continuous(
        below - log_normalizer, above - log_normalizer, density - log_normalizer
    )
