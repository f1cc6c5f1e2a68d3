"""Beta-binomial and Dirichlet-multinomial components, over the range that read counts have."""

import mpmath
import numpy as np
import pytest
from scipy import optimize, special, stats

import mixem
from mixem import BetaBinomial, DirichletMultinomial, Mixture, Sample

RNG = np.random.default_rng(0)
DEPTH = np.exp(RNG.uniform(1, 9, 400)).astype(int)


@pytest.mark.parametrize(("a", "b"), [(1e-6, 3), (0.3, 0.01), (9.5, 11), (40, 3e4), (4e7, 6e7)])
def test_the_density_keeps_its_digits(a, b, isa):
    x, trials = np.array([[0, 1, 7, 400, 0, 60_000], [0, 1, 9, 1000, 1000, 100_000]])
    with mpmath.workdps(50):
        one, other = mpmath.mpf(a), mpmath.mpf(b)
        exact = [
            float(
                mpmath.log(
                    mpmath.binomial(n, y)
                    * mpmath.beta(one + y, other + (n - y))
                    / mpmath.beta(one, other)
                )
            )
            for y, n in zip(x.tolist(), trials.tolist(), strict=True)
        ]
    found = Mixture(BetaBinomial(), [1], a=[a], b=[b]).logpdf(Sample(x, trials=trials))
    np.testing.assert_allclose(found, exact, rtol=1e-10, atol=2e-9)
    pairs = Mixture(DirichletMultinomial(), [1], alpha=[[a, b]]).logpdf(np.c_[x, trials - x])
    np.testing.assert_array_equal(pairs, found)


@pytest.mark.parametrize(("a", "b"), [(0.02, 0.05), (0.5, 300), (30, 30), (2000, 100)])
def test_one_component_reaches_the_optimum_in_few_passes(a, b):
    x = stats.betabinom.rvs(DEPTH, a, b, random_state=1)
    fit = mixem.fit(Sample(x, trials=DEPTH), BetaBinomial(), 1)

    def highest(function, low, high):
        """Brent's method needs no gradient, which SciPy's density is too noisy to give."""
        options = {"bounds": (low, high), "method": "bounded", "options": {"xatol": 1e-8}}
        return -optimize.minimize_scalar(lambda value: -function(value), **options).fun

    def profile(log_total):
        def at(log_odds):
            shapes = np.exp(log_total) * special.expit([log_odds, -log_odds])
            return stats.betabinom.logpmf(x, DEPTH, *shapes).sum()

        return highest(at, np.log(a / b) - 2, np.log(a / b) + 2)

    best = highest(profile, np.log(a + b) - 3, np.log(a + b) + 3)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)
    assert fit.n_passes < 25


def test_without_overdispersion_it_is_the_binomial():
    sample = Sample(DEPTH // 3, trials=DEPTH)
    fit = mixem.fit(sample, BetaBinomial(), 1)
    assert fit.converged
    assert sum(fit.model.params.values()) == pytest.approx(1e8, rel=1e-6)
    assert fit.log_likelihood == pytest.approx(
        mixem.fit(sample, mixem.Binomial(), 1).log_likelihood, abs=0.01
    )


def test_sparse_tables_of_many_categories():
    alpha = RNG.gamma(0.3, 1, (3, 60)) + 1e-4
    truth = Mixture(DirichletMultinomial(), [0.3, 0.3, 0.4], alpha=alpha)
    x, labels = truth.sample(400, 0, trials=DEPTH + 50)
    fit = mixem.fit(x, truth.family, 3)
    assert fit.converged
    assert len(set(zip(labels, fit.model.predict(x), strict=True))) == 3
    tight = mixem.fit(x, init=fit.model, tol=1e-10)
    assert tight.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)


def test_a_and_b_are_fixed_together():
    x = stats.betabinom.rvs(20, np.repeat([1, 9], 300), 3, random_state=0)
    fit = mixem.fit(x, BetaBinomial(20), 2, fixed={"a": [1, None], "b": [3, None]})
    assert (fit.n_params, fit.model.components[0]) == (3, {"a": 1, "b": 3})
    with pytest.raises(ValueError, match="only be fixed together"):
        mixem.fit(x, BetaBinomial(20), 2, fixed={"a": [1, None]})
