import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mixem
from mixem import FactorAnalyzer

ECME = FactorAnalyzer(1, algorithm="ecme")


def rows(n=400, seed=0):
    rng = np.random.default_rng(seed)
    loadings, noise = [2, 1, 0.5, 1.5, 1], [0.35, 1, 1, 0.5, 2]
    return rng.normal(size=(n, 1)) * loadings + rng.normal(size=(n, 5)) * noise


def start(x):
    params = {"mean": [x.mean(0)], "loadings": np.ones((1, 5, 1)), "noise": np.ones((1, 5))}
    return mixem.Mixture(FactorAnalyzer(1), [1], **params)


def test_one_step_has_the_loadings_of_em_and_the_likeliest_noise_for_them():
    x = rows()
    with pytest.warns(mixem.ConvergenceWarning):
        found = mixem.fit(x, ECME, init=start(x), method="em", max_iter=1).model.params
    scatter, ones = np.cov(x.T, bias=True), np.ones((5, 1))
    slopes = np.linalg.solve(ones @ ones.T + np.eye(5), ones)
    loadings = scatter @ slopes / (slopes.T @ scatter @ slopes + 1 - slopes.T @ ones)
    assert_allclose(found["loadings"][0], loadings, rtol=1e-10)

    def loss(log_noise):
        covariance = loadings @ loadings.T + np.diag(np.exp(log_noise))
        return -stats.multivariate_normal(x.mean(0), covariance).logpdf(x).sum()

    best = optimize.minimize(loss, np.zeros(5), method="L-BFGS-B", options={"ftol": 1e-14})
    assert loss(np.log(found["noise"][0])) == pytest.approx(best.fun, abs=1e-4)


def test_it_reaches_the_optimum_of_aecm_in_fewer_iterations():
    x = rows()
    plain, ecme = (mixem.fit(x, f, init=start(x), method="em") for f in (FactorAnalyzer(1), ECME))
    assert ecme.converged
    assert ecme.n_iter < plain.n_iter
    assert ecme.log_likelihood == pytest.approx(plain.log_likelihood, abs=2e-4)
    assert (np.diff(ecme.trace) > -1e-9).all()


@pytest.mark.parametrize("method", ["auto", "squarem"])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_mixture_has_the_same_optimum(method, missing):
    x = np.vstack([rows(), rows(300, 1) + 6])
    x[np.random.default_rng(0).random(x.shape) < missing] = np.nan
    plain, ecme = (mixem.fit(x, f, k=2, method=method) for f in (FactorAnalyzer(1), ECME))
    assert ecme.converged
    assert ecme.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)


def test_fixed_loadings_and_fixed_noise_are_kept():
    x = rows()
    for name in ("loadings", "noise"):
        plain, ecme = (
            mixem.fit(x, f, init=start(x), fixed=[name], method="em")
            for f in (FactorAnalyzer(1), ECME)
        )
        assert (ecme.model.params[name] == 1).all()
        assert ecme.log_likelihood == pytest.approx(plain.log_likelihood, abs=2e-4)


def test_the_algorithm_is_no_part_of_the_model_and_says_what_it_cannot_do():
    assert FactorAnalyzer(1) == ECME
    with pytest.raises(ValueError, match="algorithm"):
        FactorAnalyzer(1, algorithm="ecm")
    with pytest.raises(ValueError, match="several cycles"):
        mixem.fit(rows(), ECME, k=2, latent=mixem.Markov())
    with pytest.raises(ValueError, match='use algorithm="aecm"'):
        mixem.fit(np.random.default_rng(0).normal(size=(9, 1001)), ECME, k=1)


def test_a_heywood_case_ends_as_under_aecm():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(200, 1)) * [0.9, 0.8, 0.7, 0.6, 0.5]
    x += rng.normal(size=(200, 5)) * [0.3, 0.6, 0.7, 0.8, 0.9]
    x[:80] += 3
    plain, ecme = (mixem.select(x, f, k=[1, 2]).best for f in (FactorAnalyzer(1), ECME))
    assert (ecme.model.k, ecme.status) == (plain.model.k, plain.status) == (2, "converged")
    assert ecme.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)
