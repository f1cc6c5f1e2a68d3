import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mixem
from mixem import Prior

RNG = np.random.default_rng(0)
SYSTEM = RNG.random((30, 6)) * (RNG.random((30, 6)) < 0.7) * [1, 1, 1, 1, 1, 0]
COUNTS = RNG.poisson(SYSTEM @ [5, 0, 9, 1, 20, 3])


@pytest.mark.parametrize("settings", [{}, {"shrinkage": 2}, {"mean": np.arange(1, 7)}])
def test_the_rates_are_the_mode_under_gamma_priors(settings):
    exposure = settings.get("shrinkage", 0.1) * SYSTEM.sum(0).mean()
    shape = 1 + exposure * settings.get("mean", COUNTS.sum() / SYSTEM.sum())

    def loss(logs):
        prior = stats.gamma.logpdf(np.exp(logs), shape, scale=1 / exposure).sum()
        return -prior - stats.poisson.logpmf(COUNTS, SYSTEM @ np.exp(logs)).sum()

    best = np.exp(optimize.minimize(loss, np.zeros(6), jac="3-point").x)
    found = mixem.emission_rates(SYSTEM, COUNTS, prior=Prior(**settings) if settings else "default")
    assert found.fit.converged
    assert_allclose(found.rates, best, rtol=1e-4)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Prior(concentration=2), "only mean and shrinkage"),
        (Prior(df=3), "df"),
        (Prior(mean=[1, 2]), "one rate or 6"),
        (Prior(shrinkage=0), "shrinkage"),
    ],
)
def test_errors(prior, message):
    with pytest.raises(ValueError, match=message):
        mixem.emission_rates(SYSTEM, COUNTS, prior=prior)
