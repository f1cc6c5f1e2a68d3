"""Fixed parameters, priors and the bound on variances, against general-purpose optimisers."""

import numpy as np
import pytest
from reference import (
    COVARIANCES,
    GALAXIES,
    IRIS,
    METHODS,
    STRATEGIES,
    line_model,
    log_joint,
    log_likelihood,
    matrices,
    overlapping,
    quiet_fit,
    random_model,
)
from scipy import optimize, special, stats

import mixem

X = line_model([0.5, 0.3, 0.2], [0, 4, 9], [1, 0.2, 4]).sample(400, 0)[0]
START = line_model([0.4, 0.35, 0.25], [0.3, 4.2, 8], [1.5, 0.7, 2])


def line_likelihood(weights, mean, variance):
    return np.log(stats.norm.pdf(X, mean, np.sqrt(variance)) @ weights).sum()


def best(objective, constraints):
    result = optimize.minimize(
        lambda theta: -objective(*np.split(theta, 3)) / len(X),
        START._theta,
        method="SLSQP",
        bounds=[(1e-3, 1)] * 3 + [(-20, 20)] * 3 + [(1e-2, 50)] * 3,
        options={"ftol": 1e-14, "maxiter": 500},
        constraints=[{"type": "eq", "fun": lambda theta: theta[:3].sum() - 1}, *constraints],
    )
    return -result.fun * len(X)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("fixed", "held", "n_params"),
    [
        (["covariance"], [6, 7, 8], 5),
        ("mean", [3, 4, 5], 5),
        (("mean", "covariance"), [3, 4, 5, 6, 7, 8], 2),
        (["weights"], [0, 1], 6),
        (
            {
                "weights": [True, False, False],
                "mean": [False, True, False],
                "covariance": [False, False, True],
            },
            [0, 4, 8],
            5,
        ),
        (["weights", "mean", "covariance"], [0, 1, 3, 4, 5, 6, 7, 8], 0),
    ],
)
def test_fixed_parameters(method, fixed, held, n_params):
    fit = mixem.fit(X, init=START, fixed=fixed, method=method, tol=1e-7)
    np.testing.assert_array_equal(fit.model._theta[held], START._theta[held])
    assert fit.n_params == n_params
    assert fit.model.weights.sum() == pytest.approx(1, abs=1e-15)
    holds = {"type": "eq", "fun": lambda theta: (theta - START._theta)[held]}
    assert fit.log_likelihood == pytest.approx(best(line_likelihood, [holds]), abs=1e-6)


def test_variances_are_taken_about_fixed_means():
    model = random_model(0, 4, 1)
    covariance = mixem.fit(IRIS, init=model, fixed="mean").model.params["covariance"][0]
    away = IRIS - model.params["mean"]
    np.testing.assert_allclose(covariance, away.T @ away / len(IRIS), rtol=1e-13)


def test_a_fixed_variance_may_lie_below_the_floor():
    x = np.append(X, [20.0] * 5)
    start = line_model([0.9, 0.1], [3, 20], [9, 1e-40])
    fit = mixem.fit(x, init=start, fixed={"covariance": [False, True], "mean": [False, True]})
    assert (fit.converged, fit.model.params["covariance"][1].item()) == (True, 1e-40)


def test_convergence_rate_respects_what_is_fixed():
    x, start = overlapping(2)
    fit = mixem.fit(x, init=start, fixed=["mean", "covariance"], tol=1e-10)
    posterior, weight = fit.model.posterior(x)[:, 0], fit.model.weights[0]
    missing = np.mean(posterior * (1 - posterior)) / (weight * (1 - weight))
    assert mixem.convergence_rate(fit).rate == pytest.approx(missing, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_prior_gives_the_posterior_mode(method):
    prior = mixem.Prior(concentration=[5, 1, 30], mean=2, shrinkage=3, df=4, scale=6)

    def log_posterior(weights, mean, variance):
        return (
            line_likelihood(weights, mean, variance)
            + np.log(weights) @ [4, 0, 29]
            + stats.invgamma.logpdf(variance, 2, scale=3).sum()
            + stats.norm.logpdf(mean, 2, np.sqrt(variance / 3)).sum()
        )

    fit = mixem.fit(X, init=START, prior=prior, method=method, tol=1e-7)
    assert log_posterior(*np.split(fit.model._theta, 3)) == pytest.approx(
        best(log_posterior, []), abs=1e-6
    )
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, X), rel=1e-12)


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_the_trace_follows_the_inverse_wishart_posterior(covariance):
    start, scale = random_model(0, 2, 2, covariance), np.array([[2, 0.5], [0.5, 1]])
    x = start.sample(300, 0)[0]

    def log_posterior(model):
        return log_likelihood(model, x) + sum(
            stats.invwishart.logpdf(full, 5, scale)
            + stats.multivariate_normal.logpdf(mean, [1, -1], full / 0.5)
            for mean, full in zip(model.params["mean"], matrices(model), strict=True)
        )

    fit = mixem.fit(
        x, init=start, prior=mixem.Prior(mean=[1, -1], shrinkage=0.5, df=5, scale=scale)
    )
    assert fit.trace[-1] - fit.trace[0] == pytest.approx(
        log_posterior(fit.model) - log_posterior(start)
    )


@pytest.mark.parametrize("init", STRATEGIES)
@pytest.mark.parametrize("unit", [1e-9, 1])
def test_the_default_prior_prevents_collapse_at_any_scale(init, unit):
    x = np.append(np.random.default_rng(0).normal(size=100), [10.0] * 10)
    fit = mixem.fit(x * unit, k=2, prior="default", init=init, tol=1e-12)
    variance = (x.var() / 4 + 0.01 * 10 / 10.01 * (10 - x.mean()) ** 2) / (10 + 3 + 3)
    assert fit.model.params["covariance"][1].item() == pytest.approx(variance * unit**2, rel=1e-6)


def test_a_prior_on_the_weights_alone():
    prior = mixem.Prior(concentration=51, components=False)
    fit = quiet_fit(X, init=START, prior=prior, method="em", max_iter=1)
    counts = special.softmax(log_joint(START, X), axis=1).sum(0)
    np.testing.assert_allclose(fit.model.weights, (counts + 50) / 550)
    assert fit.model.params["mean"] == pytest.approx(
        quiet_fit(X, init=START, method="em", max_iter=1).model.params["mean"]
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_bound_on_variances_gives_the_constrained_optimum(method):
    start = mixem.Mixture(mixem.Normal(max_ratio=3), START.weights, **START.params)
    fit = mixem.fit(X, init=start, method=method, tol=1e-7)
    bound = {"type": "ineq", "fun": lambda theta: (3 * theta[6:, None] - theta[6:]).ravel()}
    assert fit.log_likelihood == pytest.approx(best(line_likelihood, [bound]), abs=1e-6)


@pytest.mark.parametrize("prior", [None, "default"])
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("ratio", [1, 2])
def test_the_bound_holds_for_every_structure(covariance, ratio, prior, tmp_path):
    fit = mixem.fit(IRIS, mixem.Normal(covariance, max_ratio=ratio), 3, prior=prior)
    values = np.linalg.eigvalsh(matrices(fit.model))
    assert values.max() / values.min() <= ratio * (1 + 1e-12)
    further = quiet_fit(IRIS, init=fit.model, prior=prior, method="em", tol=0, max_iter=200)
    assert np.diff(further.trace).min() > -1e-10
    assert further.trace[-1] - fit.trace[-1] < 1e-4
    mixem.save(fit.model, tmp_path / "model.json")
    assert mixem.load(tmp_path / "model.json") == fit.model


def test_a_ratio_of_one_is_a_tied_variance_and_a_wide_one_changes_nothing():
    def likelihood(family):
        return mixem.fit(GALAXIES, family, 3).log_likelihood

    assert likelihood(mixem.Normal(max_ratio=1)) == pytest.approx(likelihood(mixem.Normal("tied")))
    assert likelihood(mixem.Normal(max_ratio=1e6)) == pytest.approx(likelihood(mixem.Normal()))


def test_the_floor_keeps_within_the_bound():
    model = quiet_fit([[1, 100, 1e4]], mixem.Normal(max_ratio=2), 1).model
    assert mixem.Mixture(model.family, model.weights, **model.params) == model


def test_the_bound_prevents_collapse():
    x = np.append(np.random.default_rng(0).normal(size=100), [10.0] * 10)
    variance = mixem.fit(x, mixem.Normal(max_ratio=100), 2).model.params["covariance"].ravel()
    np.testing.assert_allclose(variance, x[:100].var() * 100 / 110 * np.array([1, 0.01]))


BOUNDED = mixem.Mixture(mixem.Normal(max_ratio=3), START.weights, **START.params)
TIED = line_model([0.5, 0.5], [0, 1], [1], "tied")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mixem.fit(X, k=2, fixed=["mean"]), "must then be a Mixture"),
        (lambda: mixem.fit(X, init=START, fixed=["variance"]), "must be one of"),
        (lambda: mixem.fit(X, init=START, fixed={"mean": [0, 2]}), "each of the 3 components"),
        (lambda: mixem.fit(X, init=TIED, fixed={"covariance": [True, False]}), "share"),
        (
            lambda: mixem.fit(X, init=BOUNDED, fixed={"covariance": [True, False, False]}),
            "max_ratio",
        ),
        (
            lambda: mixem.Mixture(mixem.Normal(max_ratio=2), START.weights, **START.params),
            "max_ratio",
        ),
        (lambda: mixem.Normal(max_ratio=0.5), "max_ratio"),
        (lambda: mixem.Prior(concentration=0.5), "at least 1"),
        (lambda: mixem.Prior(components=False, df=3), "no use for df"),
        (lambda: mixem.fit(X, k=2, prior=mixem.Prior(concentration=[1, 2, 3])), "k is 2"),
        (lambda: mixem.fit(X, k=2, prior=mixem.Prior(rate=1)), "must be one of"),
        (lambda: mixem.fit(X, k=2, prior=mixem.Prior(scale=-1)), "positive definite"),
        (lambda: mixem.fit(X, k=2, prior=mixem.Prior(mean=[1, 2])), "mean must have shape"),
        (lambda: mixem.fit(X, k=2, prior=mixem.Prior(df=0)), "df"),
    ],
)
def test_bad_constraints(call, words):
    with pytest.raises(ValueError, match=words):
        call()
