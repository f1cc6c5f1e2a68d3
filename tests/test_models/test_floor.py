"""The least variance: a given one against a general optimiser, and the data's on messy input."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import IRIS, METHODS, quiet, quiet_fit
from scipy import linalg, optimize, special, stats

import mixem
from mixem import Sample
from mixem._kernels.families.gaussian import NormalFamily
from mixem.families.gaussian.covariance import STRUCTURES

CODES = [code for code in STRUCTURES if code.isupper()]
GROUP = np.arange(300) % 2
TWO = np.random.default_rng(0).normal(size=300) + 6 * GROUP


def best_nearby(log_likelihood, margins, start):
    """The highest value that SLSQP reaches from a start, with margins that are not negative."""
    for offset in (0, 1e-3, -1e-3):  # SLSQP may lose its way from a point on the boundary
        found = optimize.minimize(
            lambda p: -log_likelihood(p), start + offset, method="SLSQP",
            bounds=np.c_[start - 5, start + 5], constraints={"type": "ineq", "fun": margins},
            options={"ftol": 1e-11, "maxiter": 400},
        )  # fmt: skip
        if margins(found.x).min() > -1e-6:
            break
    assert margins(found.x).min() > -1e-6
    return -found.fun


def mixed(logit, log_densities):
    weights = [special.expit(logit), special.expit(-logit)]
    return special.logsumexp(np.column_stack(log_densities), axis=1, b=weights).sum()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(0, 45), st.integers(0, 1000))
def test_a_matrix_is_raised_along_its_generalised_axes(d, rank, seed):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-6, 6, d)
    factor = rng.normal(size=(d, rank)) * (rng.random((d, 1)) > 0.2)
    scatter, least = factor @ factor.T, rng.uniform(0.5, 2, d)
    values, axes = linalg.eigh(scatter, np.diag(least))
    expected = (least[:, None] * axes * np.maximum(values, 1)) @ (least[:, None] * axes).T
    theta = np.append(np.ones(1 + d), scatter * np.outer(unit, unit))[None]
    raised = np.zeros((1, 1), bool)
    NormalFamily(STRUCTURES["full"].kernel(1, d)).apply(
        "raise_to", np.zeros(1, np.intp), vector=theta, update=theta, counts=np.ones((1, 1)),
        least=(least * unit**2)[None], at_floor=raised,
    )  # fmt: skip
    found = theta[0, 1 + d :].reshape(d, d) / np.outer(unit, unit)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert raised.item() == (values.min() < 1)


@pytest.mark.parametrize("code", CODES)
def test_a_given_floor_gives_the_constrained_optimum_of_every_structure(code):
    rng = np.random.default_rng(1)
    x = np.r_[
        rng.normal(size=(60, 2)) @ [[1.2, 0.8], [0, 0.3]], 6 + rng.normal(size=(40, 2)) * [0.3, 0.2]
    ]
    is_even = code in ("EII", "VII", "EEV", "VEV", "EVE", "VVE")
    floor = np.array([0.7, 0.7 if is_even else 0.3])
    fit = mixem.fit(x, mixem.Normal(code), k=2, floor=floor, tol=1e-8)

    def covariances(p):
        volume, shape, angle = (
            {"I": np.zeros(2), "E": each[[0, 0]], "V": each}[letter]
            for letter, each in zip(code, p[5:].reshape(3, 2), strict=True)
        )
        turns = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return np.einsum("ijc,jc,ljc->cil", turns, np.exp([volume + shape, volume - shape]), turns)

    def log_likelihood(p):
        pairs = zip(p[1:5].reshape(2, 2), covariances(p), strict=True)
        return mixed(p[0], [stats.multivariate_normal.logpdf(x, *pair) for pair in pairs])

    def margins(p):
        return np.linalg.eigvalsh(covariances(p) - np.diag(floor)).ravel()

    start = np.r_[0.4, 0, 0, 6, 6, 0.5, 0.4, 0.2, 0.1, 0.5, 0.5]
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(
        best_nearby(log_likelihood, margins, start), abs=1e-4
    )
    covariance = fit.model.params["covariance"]
    assert np.linalg.eigvalsh(covariance - np.diag(floor)).min() == pytest.approx(0, abs=1e-7)
    np.testing.assert_array_equal(fit.floor, floor)
    mixem.Mixture(mixem.Normal(code), fit.model.weights, **fit.model.params)


# From two parameters to SciPy's distribution; and the floor.
UNIVARIATE = {
    "Normal": (lambda a, b: stats.norm(a, np.sqrt(b)), 0.004),
    "LogNormal": (lambda a, b: stats.lognorm(b, scale=np.exp(a)), 0.004),
    "Gamma": (lambda a, b: stats.gamma(a, scale=b), 0.004),
    "Weibull": (lambda a, b: stats.weibull_min(a, scale=b), 0.004),
    "Beta": (stats.beta, 0.004),
}


@pytest.mark.parametrize("method", ["auto", "em", "squarem"])
@pytest.mark.parametrize("name", UNIVARIATE)
def test_a_given_floor_bounds_the_variance_of_the_values(name, method):
    distribution, floor = UNIVARIATE[name]
    x = np.r_[np.full(40, 0.25), np.random.default_rng(0).beta(14, 6, 100)]
    fit = mixem.fit(x, getattr(mixem, name)(), k=2, floor=floor, method=method, tol=1e-7)
    params = np.array([values.ravel() for values in fit.model.params.values()])

    def parts(p):
        return [distribution(*each) for each in (params * np.exp(p[1:].reshape(2, 2))).T]

    best = best_nearby(
        lambda p: mixed(p[0], [part.logpdf(x) for part in parts(p)]),
        lambda p: np.log([part.var() / floor for part in parts(p)]),
        np.r_[-1, 0.01, 0.01, 0.01, 0.01],
    )
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4)
    assert parts(np.zeros(5))[0].var() == pytest.approx(floor, rel=1e-7)
    assert np.diff(fit.trace).min(initial=0) > -1e-9


@pytest.mark.parametrize("algorithm", ["px", "ecm", "multicycle", "ecme"])
def test_a_given_floor_bounds_the_scale_of_a_t(algorithm):
    rng = np.random.default_rng(0)
    x = np.r_[0.4 * rng.standard_t(2, 150), 12 + 2 * rng.standard_t(4, 150)]
    fit = mixem.fit(x, mixem.StudentT(algorithm=algorithm), k=2, floor=0.3, tol=1e-7)

    def log_likelihood(p):
        pairs = p[1:].reshape(3, 2).T
        return mixed(p[0], [stats.t.logpdf(x, np.exp(df), m, np.exp(s)) for m, s, df in pairs])

    start = np.r_[0, 0, 12, 0, 1, 1, 1]
    best = best_nearby(log_likelihood, lambda p: 2 * p[3:5] - np.log(0.3), start)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4)


def test_a_given_floor_bounds_the_variance_about_a_line():
    rng = np.random.default_rng(0)
    u = rng.normal(size=300)
    y = np.where(GROUP, 1 + 2 * u, 8 - u + rng.normal(size=300))
    fit = mixem.fit(Sample(y, covariates=u), mixem.Regression(), k=2, floor=0.1, tol=1e-7)

    def log_likelihood(p):
        lines = p[1:].reshape(2, 3)
        return mixed(p[0], [stats.norm.logpdf(y, a + b * u, np.exp(s)) for a, b, s in lines])

    start = np.r_[0, 1, 2, 0, 8, -1, 0]
    best = best_nearby(log_likelihood, lambda p: 2 * p[[3, 6]] - np.log(0.1), start)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "em"])
def test_a_given_floor_bounds_the_noise_of_factors(method):
    x = IRIS - IRIS.mean(axis=0)
    fit = mixem.fit(x, mixem.FactorAnalyzer(1), k=1, floor=0.05, method=method, tol=1e-7)

    def log_likelihood(p):
        covariance = np.outer(p[:4], p[:4]) + np.diag(np.exp(p[4:]))
        return stats.multivariate_normal.logpdf(x, cov=covariance).sum()

    best = best_nearby(log_likelihood, lambda p: p[4:] - np.log(0.05), np.r_[1, 0, 1, 1, [0] * 4])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4)


def test_a_given_floor_beside_a_bound_on_the_ratio():
    x = np.r_[np.zeros(100), 3 * TWO[GROUP == 1]]
    fit = mixem.fit(x, mixem.Normal(max_ratio=1.2), k=2, floor=6, tol=1e-7)
    np.testing.assert_allclose(fit.model.params["covariance"].ravel(), [6, 7.2])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("floor", ["auto", 0.05])
def test_every_method_rests_on_the_floor(method, floor):
    x = np.r_[np.zeros(100), TWO + 20]
    parts = np.r_[np.zeros(100), GROUP + 1]
    fit = quiet_fit(x, init=parts, floor=floor, method=method)
    exact = mixem.fit(TWO + 20, k=2).log_likelihood + 300 * np.log(0.75)
    spike = 100 * (np.log(0.25) + stats.norm.logpdf(0, scale=np.sqrt(fit.floor[0])))
    assert fit.status == ("degenerate" if floor == "auto" else "converged")
    assert fit.log_likelihood == pytest.approx(exact + spike, abs=1e-3)


def test_a_sound_fit_never_meets_the_floor():
    x = np.r_[TWO, 3 + 1e-3 * TWO[GROUP == 0]]
    start = np.r_[GROUP, np.full(150, 2)]
    with_floor, without = (mixem.fit(x, init=start, floor=floor) for floor in ("auto", None))
    np.testing.assert_array_equal(with_floor.trace, without.trace)
    assert with_floor.floor is None
    assert with_floor.model.params["covariance"].min() < 2e-6


def test_a_narrow_group_keeps_its_variance_beside_a_spike():
    x = np.r_[TWO, 30 + 1e-3 * TWO[GROUP == 0], np.full(20, -20)]
    variances = quiet_fit(x, k=4).model.params["covariance"].ravel()
    assert variances[0] > 1e-3
    assert variances[3] == pytest.approx(1e-6 * TWO[GROUP == 0].var())


@pytest.mark.parametrize("extra", [np.full(150, 7.0), IRIS[:, 0] - IRIS[:, 2]])
def test_a_constant_or_dependent_column_leaves_the_rest_as_it_is(extra):
    x, plain = np.c_[IRIS, extra], mixem.fit(IRIS, k=3, tol=1e-9)
    with pytest.warns(mixem.DegenerateWarning, match="column 4 is (constant|linearly dependent)"):
        fit = mixem.fit(x, init=plain.model.predict(IRIS), tol=1e-9)
    np.testing.assert_allclose(fit.model.posterior(x), plain.model.posterior(IRIS), atol=1e-4)
    assert fit.model.logpdf(x + 0.1 * np.eye(5)[4]).min() > -30


FAMILIES = [
    mixem.Normal(), mixem.Normal("VEV"), mixem.StudentT(), mixem.LogNormal(), mixem.Gamma(),
    mixem.Weibull(), mixem.Beta(), mixem.VonMises(),
    [mixem.Gamma(), mixem.Normal(), mixem.Normal()],
]  # fmt: skip


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_a_spike_does_not_cost_the_groups(family):
    x = np.r_[(TWO + 20) / 40, np.full(60, 0.1)]
    with pytest.warns(mixem.DegenerateWarning, match="has rows 300, 301.* 54 more.*PointMass"):
        fit = mixem.fit(x, family, k=3)
    labels = fit.model.predict(x)
    assert max(np.mean((labels[:300] == c) == GROUP) for c in range(3)) > 0.98
    assert np.isfinite(fit.model.logpdf([0.1001])[0])
    assert fit.model.logpdf([0.1001])[0] > 0
    assert fit.model.logpdf(x).sum() == pytest.approx(fit.log_likelihood)


def test_the_floor_follows_the_units_and_ignores_outliers():
    x = np.c_[np.r_[TWO, np.zeros(50)], np.r_[TWO[::-1], np.zeros(50)]]
    parts = np.r_[GROUP, np.full(50, 2)]
    floor = quiet_fit(x, init=parts).floor
    np.testing.assert_allclose(quiet_fit(x * [1e-8, 1e8], init=parts).floor, floor * [1e-16, 1e16])
    x[0] = 1e6
    np.testing.assert_allclose(quiet_fit(x, init=parts).floor, floor, rtol=0.2)


def test_whole_numbers_get_the_variance_of_rounding():
    x = np.r_[np.full(150, 2.0), np.round(TWO[GROUP == 1] + 3)]
    assert quiet_fit(x, k=2).floor == pytest.approx([1 / 12])


@quiet
def test_batches_weights_chunks_and_streams_rest_on_the_same_floor():
    x = np.random.default_rng(0).permutation(np.r_[np.zeros(100), np.round(TWO + 20, 1)])
    fit, (values, counts) = mixem.fit(x, k=3), np.unique(x, return_counts=True)
    batch = mixem.fit_many([TWO, x, x[:70] * 3], k=3)
    assert batch[1].log_likelihood == fit.log_likelihood
    assert batch[1].message == fit.message
    for other in (
        mixem.fit(Sample(values, weight=counts), k=3),
        mixem.fit(lambda: iter(np.array_split(x, 3)), k=3),
    ):
        np.testing.assert_array_equal(other.floor, fit.floor)
        assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    for floor, least in (("auto", fit.floor[0]), (0.5, 0.5)):
        online = mixem.OnlineMixture(k=3, floor=floor).partial_fit(np.tile(x, 15))
        online = pickle.loads(pickle.dumps(online)).partial_fit(np.tile(x, 15))
        assert online.model.params["covariance"].min() == pytest.approx(least)


def test_a_floor_goes_to_the_parts_that_have_a_variance():
    x = np.c_[np.where(GROUP, 2.0, TWO + 9), np.random.default_rng(0).poisson(1 + 5 * GROUP)]
    family = mixem.Independent([(0, mixem.Normal()), (1, mixem.Poisson())])
    fit = mixem.fit(x, family, k=2, floor=0.25)
    assert fit.model.params["covariance"].min() == pytest.approx(0.25, rel=1e-15)
    np.testing.assert_array_equal(fit.floor, [0.25, 0])


def test_errors_on_a_floor_come_from_the_bootstrap():
    fit = mixem.fit(np.r_[np.zeros(100), TWO + 20], k=3, floor=0.1)
    with pytest.warns(mixem.DegenerateWarning, match="rests on the floor"):
        assert np.isnan(mixem.standard_errors(fit)["mean"][:, 0]).tolist() == [True, False, False]
    found = mixem.bootstrap(fit, replicates=50)
    assert found.n_failed == 0
    np.testing.assert_allclose(found.replicates["covariance"][:, 0], 0.1)


@pytest.mark.parametrize(
    ("family", "floor", "words"),
    [
        (mixem.Normal(), "some", "floor must be"),
        (mixem.Normal(), True, "floor must be"),
        (mixem.Normal(), -1, "floor is a variance"),
        (mixem.Normal(), np.nan, "floor is a variance"),
        (mixem.Normal(), [1, 2, 3], "one number or 2"),
        (mixem.Normal("EEV"), [1, 2], "takes one floor for all columns"),
        (mixem.Normal(max_ratio=9), [1, 2], "max_ratio takes one floor"),
        (mixem.Normal("VEI"), [0, 2], "for every column or for none"),
        (mixem.Beta(), 0.3, "at most 0.24"),
        (mixem.Poisson(), 1, "no variance of its own"),
    ],
)
def test_a_floor_that_cannot_be_kept_is_refused(family, floor, words):
    with pytest.raises(ValueError, match=words):
        mixem.fit(IRIS[:, :2] / 10, family, k=2, floor=floor)
