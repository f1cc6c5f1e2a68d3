"""A user's own EM step."""

import numpy as np
import pytest
from scipy import stats
from sklearn.decomposition import FactorAnalysis

import mixem

METHODS = ["auto", "em", "relaxed", "aitken", "squarem", "quasi-newton"]


@pytest.mark.parametrize("method", METHODS)
def test_censored_exponential(method):
    """NKM 3.2: the estimate has a closed form, and EM's rate is the share that is censored."""
    times = np.minimum(np.random.default_rng(0).exponential(50, 1000), 1)
    failures = np.sum(times < 1)

    def step(mean):
        update = (times.sum() + (len(times) - failures) * mean) / len(times)
        return update, -failures * np.log(mean) - times.sum() / mean

    solution = mixem.solve(step, 1.0, method=method, tol=1e-8)
    assert solution.converged
    assert solution.params == pytest.approx(times.sum() / failures, rel=1e-4)
    assert solution.log_likelihood == solution.trace[-1] == step(solution.params)[1]
    assert (np.diff(solution.trace) >= 0).all()
    assert solution.n_passes < 80 or method in ("em", "relaxed")


@pytest.mark.parametrize("method", METHODS)
def test_factor_analysis(method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 8)) + rng.normal(size=(400, 8)) * 0.4
    x -= x.mean(0)
    scatter, calls = x.T @ x / len(x), []

    def step(theta):
        calls.append(1)
        loadings, noise = theta[:, :2], theta[:, 2]
        covariance = loadings @ loadings.T + np.diag(noise)
        log_likelihood = stats.multivariate_normal(cov=covariance).logpdf(x).sum()
        slope = np.linalg.solve(covariance, loadings)
        second = np.eye(2) - slope.T @ loadings + slope.T @ scatter @ slope
        updated = scatter @ slope @ np.linalg.inv(second)
        return np.column_stack(
            [updated, np.diag(scatter - updated @ slope.T @ scatter)]
        ), log_likelihood

    start = np.column_stack([rng.normal(size=(8, 2)), np.ones(8)])
    solution = mixem.solve(step, start, method=method)
    peer = FactorAnalysis(2, tol=1e-10, max_iter=10**5, svd_method="lapack").fit(x)
    assert solution.log_likelihood == pytest.approx(peer.score(x) * len(x), abs=1.1e-4)
    assert (solution.params.shape, solution.n_passes) == (start.shape, len(calls))


@pytest.mark.parametrize("method", METHODS)
def test_a_slow_poisson_mixture(method):
    """Hasselblad's (1969) death notices. The optimum is from a general optimiser, in R."""
    days = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])
    deaths = np.arange(10)

    def step(theta):
        joint = [theta[0], 1 - theta[0]] * stats.poisson.pmf(deaths[:, None], theta[1:])
        share = joint / joint.sum(1, keepdims=True) * days[:, None]
        update = [share[:, 0].sum() / days.sum(), *(deaths @ share / share.sum(0))]
        return update, days @ np.log(joint.sum(1)) if 0 < theta[0] < 1 else np.nan

    solution = mixem.solve(step, [0.3, 1, 2.5], method=method)
    assert solution.log_likelihood == pytest.approx(-1989.9458598844, abs=1.1e-4)
    assert solution.n_passes < 150 or method not in ("auto", "squarem")


def halve(theta):
    return theta / 2, -np.sum(theta**2)


def test_the_step_may_work_in_place():
    def step(theta):
        value = -np.sum(theta**2)
        theta /= 2
        return theta, value

    start = np.ones(3)
    assert mixem.solve(step, start).log_likelihood == pytest.approx(0, abs=1e-8)
    assert (start == 1).all()


def test_doubtful_results_warn():
    with pytest.warns(mixem.ConvergenceWarning, match="max_iter=3"):
        assert mixem.solve(halve, 8.0, method="em", tol=0, max_iter=3).params == 1
    with pytest.warns(mixem.ConvergenceWarning, match="lowered"):
        assert not mixem.solve(lambda t: (2 * t, -(t**2)), 1.0).converged


@pytest.mark.parametrize(
    ("step", "options", "words"),
    [
        (halve, {"method": "newton"}, "needs more than an EM step"),
        (halve, {"method": "stochastic"}, "needs more than an EM step"),
        (lambda t: t, {}, "must return"),
        (lambda t: (t[:1], 0.0), {}, "shape"),
        (lambda t: (t, np.nan), {}, "finite values at start"),
        (lambda t: 1 // 0, {}, "division"),
    ],
)
def test_bad_steps(step, options, words):
    with pytest.raises((ValueError, TypeError, ZeroDivisionError), match=words):
        mixem.solve(step, [1.0, 2.0], **options)
