"""The boundaries between components, for counts of a given size and for whole batches."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import FAITHFUL, quiet
from scipy import optimize, stats

import mixem
from mixem import Mixture, Sample


def scanned(x, likeliest):
    """Halfway between neighbours whose likeliest components differ."""
    return (x[1:] + x[:-1])[np.diff(likeliest) != 0] / 2


def spread(rng, low, high, k):
    return np.exp(rng.uniform(np.log(low), np.log(high), k))


@settings(max_examples=40, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 3000), st.booleans())
def test_thresholds_in_so_many_trials_equal_a_scan_of_scipys_densities(seed, k, trials, is_beta):
    rng, x = np.random.default_rng(seed), np.arange(trials + 1)
    weights, (a, b) = rng.dirichlet(np.ones(k)), spread(rng, 0.3, 100, (2, k))
    if is_beta:
        model = Mixture(mixem.BetaBinomial(), weights, a=a, b=b)
        logs = stats.betabinom.logpmf(x[:, None], trials, a, b)
    else:
        model = Mixture(mixem.Binomial(), weights, p=a / (a + b))
        logs = stats.binom.logpmf(x[:, None], trials, a / (a + b))
    found = model.boundaries(trials=trials)
    np.testing.assert_array_equal(found, scanned(x, (logs + np.log(weights)).argmax(axis=1)))
    np.testing.assert_array_equal(found, scanned(x, model.predict(Sample(x, trials=trials))))


@settings(max_examples=40, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 4), st.floats(0.01, 30), st.booleans())
def test_thresholds_at_an_exposure_equal_a_scan_of_scipys_densities(seed, k, exposure, inflates):
    rng, x = np.random.default_rng(seed), np.arange(5000)
    mean, size = spread(rng, 0.05, 100, k), spread(rng, 0.2, 200, k)
    logs = stats.nbinom.logpmf(x[:, None], size, size / (size + mean * exposure))
    family = [mixem.PointMass(0)] * inflates + [mixem.NegativeBinomial()] * k
    if inflates:
        logs = np.column_stack([np.where(x == 0, 0, -np.inf), logs])
    weights = rng.dirichlet(np.ones(len(family)))
    found = Mixture(family, weights, mean=mean, size=size).boundaries(exposure=exposure)
    expected = scanned(x, (logs + np.log(weights)).argmax(axis=1))
    np.testing.assert_array_equal(found[found < x[-1]], expected)


def test_rounding_in_narrow_densities_does_not_multiply_a_boundary():
    shape, scale = np.array([9000.0, 8000]), np.array([0.01, 0.0117])
    found = Mixture(mixem.Gamma(), [0.5, 0.5], shape=shape, scale=scale).boundaries()

    def lead(x):
        return np.subtract(*stats.gamma.logpdf(x, shape, scale=scale))

    roots = [optimize.brentq(lead, *ends) for ends in ((1, 90), (90, 94))]
    np.testing.assert_allclose(found, roots, rtol=1e-9)


def batch(name, rng):
    z, trials = rng.random((12, 200)) < 0.4, rng.integers(20, 60, (12, 200))
    counts = [
        Sample(x, exposure=e / 40)
        for x, e in zip(rng.poisson((1 + 9 * z) * trials / 40), trials, strict=True)
    ]
    shares = [
        Sample(x, trials=n)
        for x, n in zip(rng.binomial(trials, 0.2 + 0.4 * z), trials, strict=True)
    ]
    return {
        "normal": (rng.normal(4 * z), mixem.Normal(), {}),
        "tied": (rng.normal(4 * z), mixem.Normal("tied"), {}),
        "t": (6 * z + rng.standard_t(4, z.shape), mixem.StudentT(), {}),
        "gamma": (rng.gamma(2 + 20 * z), mixem.Gamma(), {}),
        "background": (
            rng.normal(4 * z),
            [mixem.Uniform(-9, 9), mixem.Normal(), mixem.Normal()],
            {},
        ),
        "poisson": (counts, mixem.Poisson(), {"exposure": np.linspace(0.5, 9, 13)}),
        "inflated": (
            counts,
            [mixem.PointMass(0), *[mixem.NegativeBinomial()] * 2],
            {"exposure": 2},
        ),
        "binomial": (shares, mixem.Binomial(), {"trials": np.arange(13) * 9}),
    }[name]


@pytest.mark.parametrize(
    "name", ["normal", "tied", "t", "gamma", "background", "poisson", "inflated", "binomial"]
)
def test_a_batch_has_each_sets_own_boundaries(name, monkeypatch):
    monkeypatch.setattr("mixem.models.boundaries._DENSITIES_AT_ONCE", 2000)
    sets, family, sizes = batch(name, np.random.default_rng(0))
    fits = quiet(mixem.fit_many, [*sets[:3], [], *sets[3:]], family, k=3)
    found = fits.boundaries(**sizes)
    assert np.isnan(found[3]).all()
    assert np.isfinite(found[:, -1]).any()
    for i in np.delete(np.arange(13), 3):
        its_sizes = {field: np.broadcast_to(values, 13)[i] for field, values in sizes.items()}
        alone = fits[i].model.boundaries(**its_sizes)
        np.testing.assert_array_equal(found[i, : len(alone)], alone)
        assert np.isnan(found[i, len(alone) :]).all()
        step = 0.5 if sizes else 1e-7 * abs(alone)
        below, above = (
            fits[i].model.predict(Sample(alone + s, **its_sizes)) for s in (-step, step)
        )
        assert (below != above).all()


def test_a_batch_of_single_components_has_no_columns():
    assert mixem.fit_many(FAITHFUL.T, k=1).boundaries().shape == (2, 0)


def test_sizes_that_make_no_sense_are_refused():
    counts = mixem.fit_many(FAITHFUL.T.round(), mixem.Poisson(), k=1)
    shares = Mixture(mixem.Binomial(), [0.5, 0.5], p=[0.1, 0.5])
    of_twelve = Mixture(mixem.Binomial(12), [0.5, 0.5], p=[0.1, 0.5])
    for call, message in [
        (shares.boundaries, "pass trials"),
        (lambda: shares.boundaries(trials=2.5), "whole numbers"),
        (lambda: shares.boundaries(trials=[5, 6]), "one number, not"),
        (lambda: shares.boundaries(trials=5, exposure=2), "do not depend on exposure"),
        (lambda: of_twelve.boundaries(trials=20), "do not depend on trials"),
        (lambda: counts.boundaries(exposure=[1, 2, 3]), "each of the 2 data sets"),
        (lambda: counts.boundaries(exposure=[1, -1]), "not negative"),
        (mixem.fit_many([FAITHFUL], k=2).boundaries, "one variable"),
        (mixem.fit_many(FAITHFUL.T, k=2, latent=mixem.Markov()).boundaries, "chain"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
