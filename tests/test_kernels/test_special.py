"""The vector special functions, through the densities that use them, against 40 digits."""

import mpmath as mp
import numpy as np
import pytest

import mixem
from mixem.data.batch import ONLY_SET, Batch

mp.mp.dps = 40
EPSILON = np.finfo(float).eps


def by_row(family, rows, *, on_intervals, **params):
    """For one component: each row's log-density, and its statistics after the count."""
    model = mixem.Mixture(family, [1], **{name: [value] for name, value in params.items()})
    density = family._density(model._layout, 1)
    theta = density.working(model._theta[None])
    density = density.on_intervals() if on_intervals else density
    prepared = [each.repeat(len(rows), 0) for each in density.prepare(theta, ONLY_SET, given=True)]
    batch = density.encode(Batch(mixem.Sample._bare(rows), 1, np.arange(len(rows) + 1)))
    results = density.sweep(batch, np.arange(len(rows)), prepared)
    together = np.empty(len(rows))  # and so in different lanes
    batch = density.encode(Batch(mixem.Sample._bare(rows), 1))
    density.sweep(batch, ONLY_SET, [each[:1] for each in prepared], log_density=together)
    np.testing.assert_allclose(together, results[:, 0], rtol=1e-13, atol=1e-14)
    return results[:, 0], results[:, 2:]


def ulps(found, exact, size=0.0):
    """Of the exact value, or of the `size` of its terms if that is more."""
    exact = np.array(exact, float)
    return np.max(abs(found - exact) / (EPSILON * np.maximum(abs(exact), size)))


def test_the_normal_tail_is_within_four_ulps(isa):
    z = np.r_[np.random.default_rng(0).uniform(-8, 12, 400), np.geomspace(1e-9, 1e9, 50)]
    rows = np.column_stack([z, z + np.inf])
    logs, means = by_row(mixem.Normal(), rows, on_intervals=True, mean=0, covariance=1)
    tails = [mp.erfc(mp.mpf(each) / mp.sqrt(2)) / 2 for each in z]
    assert ulps(logs, [*map(mp.log, tails)], 1) < 4
    assert (
        ulps(means[:, 0], [mp.npdf(each) / tail for each, tail in zip(z, tails, strict=True)], 1)
        < 4
    )


@pytest.mark.parametrize("size", [1e-6, 0.3, 1, 9.99, 10, 250, 1e8])
def test_log_gamma_and_digamma_are_within_some_ulps(isa, size):
    x, a = np.r_[0:40, np.geomspace(40, 1e12, 40).round()], mp.mpf(size)
    logs, terms = by_row(
        mixem.NegativeBinomial(), x[:, None], on_intervals=False, mean=7, size=size
    )

    def log_density(count, a):
        ways = mp.loggamma(a + count) - mp.loggamma(a) - mp.loggamma(count + 1)
        return ways + a * mp.log(a / (a + 7)) + count * mp.log(7 / (a + 7))

    assert ulps(logs, [log_density(n, a) for n in x], 20 + x * np.log(x + 1e7)) < 4
    scores = [mp.diff(lambda inverse, n=n: log_density(n, 1 / inverse), 1 / a) for n in x]
    assert ulps(terms[:, 2], scores, size * (size + 1) * np.log(2 + x / size) + size * x) < 32


def intervals_around(middle, spread):
    ends = np.unique(
        np.r_[0, middle * np.exp(spread * np.array([-9, -2, -0.3, 0, 0.01, 1, 2.5])), np.inf]
    )
    pairs = [(low, high) for i, low in enumerate(ends) for high in ends[i + 1 :]]
    return np.array([*pairs, (middle, middle * (1 + 1e-9))])


@pytest.mark.parametrize("shape", [0.05, 1, 2, 7.5, 300])
def test_intervals_of_a_gamma(isa, shape):
    rows = intervals_around(2 * (shape + 1), min(1, 2 / shape**0.5))
    logs, means = by_row(mixem.Gamma(), rows, on_intervals=True, shape=shape, scale=2)

    def log_mass(a, low, high):
        return mp.log(mp.gammainc(a, low / 2, high / 2))

    exact = [
        (
            log_mass(shape, *ends) - mp.loggamma(shape),
            mp.diff(lambda a, ends=ends: log_mass(a, *ends), mp.mpf(shape)) + mp.log(2),
            2 * mp.exp(log_mass(mp.mpf(shape) + 1, *ends) - log_mass(shape, *ends)),
        )
        for ends in rows[:: 1 if shape < 1 else 3]
    ]
    found = np.column_stack([logs, means[:, :2]])[:: 1 if shape < 1 else 3]
    np.testing.assert_allclose(found, np.array(exact, float), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("shape", [0.2, 1, 30])
def test_intervals_of_a_weibull_and_their_score(isa, shape):
    rows = intervals_around(3, 2 / shape)
    logs, terms = by_row(mixem.Weibull(), rows, on_intervals=True, shape=shape, scale=3)

    def log_mass(ends, log_shape, log_scale):
        low, high = ((mp.mpf(end) / mp.exp(log_scale)) ** mp.exp(log_shape) for end in ends)
        return -low + mp.log(-mp.expm1(low - high))

    at = mp.log(shape), mp.log(3)
    exact = [
        [mp.diff(lambda *v, ends=ends: log_mass(ends, *v), at, n) for n in ((0, 0), (1, 0), (0, 1))]
        for ends in rows
    ]
    y, power, product, _ = terms.T
    found = np.column_stack([logs, 1 + y - product, shape * (power - 1)])
    np.testing.assert_allclose(found, np.array(exact, float), rtol=1e-10, atol=1e-10)
