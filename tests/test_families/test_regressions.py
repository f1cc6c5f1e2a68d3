"""Generalised linear models as components, beside statsmodels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from reference import frame, maximum, quiet, quiet_fit
from scipy import special, stats

import mixem
from mixem import Bernoulli, Binomial, Gamma, NegativeBinomial, Poisson, Regression, Sample

EPILEPSY, BACTERIA, CARS = frame("epilepsy"), frame("bacteria"), frame("mtcars")
TREATMENT = EPILEPSY[["baseline", "treated"]]
WEEKS = 1.0 + np.arange(len(EPILEPSY)) % 3
RNG = np.random.default_rng(0)
Z, CLASS = RNG.normal(size=(600, 2)), RNG.random(600) < 0.4
COUNTS = RNG.poisson(np.exp(np.where(CLASS, 0.5 + 0.3 * Z[:, 0], 2.5) - 0.2 * Z[:, 1]))


def assert_equal_fits(fit, peer, errors=True):
    size = fit.model.params["coef"].size
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-6)
    np.testing.assert_allclose(
        fit.model.params["coef"][0], peer.params[:size], rtol=1e-4, atol=1e-6
    )
    if errors:
        np.testing.assert_allclose(mixem.standard_errors(fit)["coef"][0], peer.bse[:size], 1e-3)


@pytest.mark.parametrize("intercept", [True, False])
def test_one_component_is_the_generalised_linear_model(intercept, isa):
    def both(y, x, response, family, fields, peer_y=None, **options):
        fit = mixem.fit(
            Sample(y, covariates=x, **fields), Regression(intercept, response=response), 1
        )
        design = sm.add_constant(x) if intercept else x
        return fit, sm.GLM(y if peer_y is None else peer_y, design, family, **options).fit

    y, kinds = EPILEPSY.seizures, sm.families
    fit, peer = both(y, TREATMENT, Poisson(), kinds.Poisson(), {"exposure": WEEKS}, exposure=WEEKS)
    assert_equal_fits(fit, peer())
    fit, peer = both(
        BACTERIA.present, BACTERIA[["active", "week"]], Bernoulli(), kinds.Binomial(), {}
    )
    assert_equal_fits(fit, peer())
    trials = y + 10 * WEEKS
    pairs = np.c_[y, trials - y]
    fit, peer = both(y, TREATMENT, Binomial(), kinds.Binomial(), {"trials": trials}, pairs)
    assert_equal_fits(fit, peer())
    fit, peer = both(y + 0.5, TREATMENT, Gamma(), kinds.Gamma(kinds.links.Log()), {})
    scale = 1 / fit.model.params["shape"].item()
    entries = fit.model.params["coef"][0]  # from its own start, statsmodels overflows
    assert_equal_fits(fit, peer(0.9 * entries, method="newton", scale=scale, tol=1e-12), False)


def test_one_negative_binomial_component():
    sample = Sample(EPILEPSY.seizures, covariates=TREATMENT, exposure=WEEKS)
    fit = mixem.fit(sample, Regression(response=NegativeBinomial()), 1)
    model = sm.NegativeBinomial(EPILEPSY.seizures, sm.add_constant(TREATMENT), exposure=WEEKS)
    assert_equal_fits(fit, peer := model.fit(disp=0, gtol=1e-9, maxiter=500))
    assert fit.model.params["size"] == pytest.approx(1 / peer.params["alpha"], rel=1e-4)


@pytest.mark.parametrize("response", [Poisson(), NegativeBinomial()])
def test_zero_inflated_regression(response):
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(1 + 0.4 * Z[:, 0]) * rng.gamma(4, 0.25, 600))
    y *= rng.random(600) > special.expit(Z[:, 1] - 0.5)
    family = [Regression(response=response), mixem.PointMass(0)]
    fit = mixem.fit(Sample(y, covariates=Z[:, 0], concomitants=Z[:, 1]), family)
    kind = sm.ZeroInflatedPoisson if response == Poisson() else sm.ZeroInflatedNegativeBinomialP
    model = kind(y, sm.add_constant(Z[:, 0]), exog_infl=sm.add_constant(Z[:, 1]))
    peer = quiet(model.fit, disp=0, gtol=1e-8, maxiter=500)
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-6)
    found = np.append(fit.model.weight_coef[1], fit.model.params["coef"])
    np.testing.assert_allclose(found, peer.params[:4], atol=1e-4)


def test_outside_optima():
    fabric, family = frame("fabric"), Regression(response=Poisson())
    fit = mixem.fit(Sample(fabric.faults, covariates=fabric.log_length), family, k=2)
    assert (fit.log_likelihood, fit.n_params) == (pytest.approx(-84.888197, abs=1e-5), 5)
    assert "coef log_length" in fit.summary()
    sample = Sample(EPILEPSY.seizures, covariates=TREATMENT, group=EPILEPSY.subject)
    fit = mixem.fit(sample, family, k=2)
    assert (fit.log_likelihood, fit.n_params) == (pytest.approx(-700.187817, abs=1e-5), 7)


@pytest.mark.parametrize("shared", [["b"], [0, 1]])
@pytest.mark.parametrize("response", [mixem.Normal(), Poisson()])
def test_shared_coefficients_reach_the_constrained_optimum(response, shared):
    sample = Sample(COUNTS, covariates=pd.DataFrame(Z, columns=["a", "b"]))
    fit = mixem.fit(sample, Regression(response=response, shared=shared), 2)
    (coef, *entries), common = fit.model.params.values(), slice(3 - len(shared), 3)
    assert (coef[0, common] == coef[1, common]).all()
    assert fit.n_params == 7 - len(shared) + 2 * len(entries)

    def direct(v):
        coef = v[2:8].reshape(2, 3).copy()
        coef[1, common] = coef[0, common]
        line, y = coef[:, 0] + Z @ coef[:, 1:].T, COUNTS[:, None]
        logs = (
            stats.norm.logpdf(y, line, np.sqrt(v[8:]))
            if entries
            else stats.poisson.logpmf(y, np.exp(line))
        )
        return special.logsumexp(logs + special.log_softmax(v[:2]), axis=1).sum()

    start = np.concatenate([np.log(fit.model.weights), coef.ravel(), *entries])
    assert direct(start) == pytest.approx(fit.log_likelihood, abs=1e-8)
    assert maximum(direct, start * 1.02) == pytest.approx(fit.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("intercept", [True, False])
def test_categorical_covariates_become_indicators(table, intercept, tmp_path):
    site = np.array(["north", "east", "west"])[np.arange(600) % 3]
    family = Regression(intercept, response=Poisson())
    fit = mixem.fit(Sample(COUNTS, covariates=table({"site": site, "z": Z[:, 0]})), family, 2)
    levels = ["east", "north", "west"][intercept:]
    by_hand = Sample(COUNTS, covariates=np.c_[site[:, None] == levels, Z[:, 0]])
    np.testing.assert_allclose(fit.model._theta, mixem.fit(by_hand, family, 2).model._theta, 1e-9)
    assert all(f"coef site[{level}]" in fit.summary() for level in levels)
    mixem.save(fit.model, tmp_path / "model.json")
    model, west = mixem.load(tmp_path / "model.json"), site == "west"
    some = Sample(COUNTS[west], covariates=table({"z": Z[west, 0], "site": site[west]}))
    np.testing.assert_array_equal(model.logpdf(some), fit.model.logpdf(fit._data)[west])
    with pytest.raises(ValueError, match="row 0, column 'site' of the covariates is 'south'"):
        model.logpdf(Sample([1], covariates=table({"site": ["south"], "z": [0.0]})))


def test_sets_and_chunks_may_each_lack_levels():
    table = pd.DataFrame({"y": COUNTS, "site": np.repeat(list("cab"), 200), "z": Z[:, 0]})
    family, terms = Regression(response=Poisson()), ["site", "z"]
    whole = mixem.fit(Sample(table.y, covariates=table[terms]), family, 2)
    parts = [table[:150], table[150:450], table[450:]]
    chunked = mixem.fit(mixem.Chunks(parts, covariates=terms), family, 2)
    np.testing.assert_allclose(chunked.model._theta, whole.model._theta, atol=1e-4)
    with pytest.warns(mixem.DegenerateWarning, match="2 of 3 data sets.*linearly dependent"):
        fits = mixem.fit_many([Sample(each.y, covariates=each[terms]) for each in parts], family, 2)
    assert fits.converged.tolist() == [False, True, False]


def test_numbers_that_are_levels_are_matched_by_name():
    cylinders = CARS[["cyl"]].astype("category")
    model = mixem.fit(Sample(CARS.mpg, covariates=cylinders), Regression(), 1).model
    means = model.impute(Sample([np.nan] * 2, covariates=[8, 6]))
    np.testing.assert_allclose(means, CARS.groupby("cyl").mpg.mean()[[8, 6]])


@pytest.mark.parametrize(
    ("y", "covariates", "response", "k", "cause"),
    [
        (Z[:, 0] > 0.2, Z, Bernoulli(), 1, "separate"),
        (COUNTS * (np.arange(600) > 9), np.arange(600) > 9, Poisson(), 2, "no events"),
        (COUNTS, Z[:, [0, 0]], Poisson(), 2, "linearly dependent"),
        (COUNTS + 1, np.ones(600), Gamma(), 2, "linearly dependent"),
        (np.exp(Z[:, 0]), Z, Gamma(), 1, "collapsed"),
    ],
)
def test_without_an_estimate_the_fit_is_finite_and_says_why(y, covariates, response, k, cause):
    sample = Sample(y, covariates=covariates)
    with pytest.warns(mixem.DegenerateWarning, match=cause):
        fit = mixem.fit(sample, Regression(response=response), k)
    assert fit.model.logpdf(sample).sum() == pytest.approx(fit.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("response", [mixem.Normal(), Poisson(), NegativeBinomial()])
@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e9), (0, 1e-9)])
def test_units_and_origins_change_neither_fit_nor_errors(response, shift, scale):
    y, family = COUNTS * (1 + np.arange(600) % 2), Regression(response=response)
    plain, moved = (mixem.fit(Sample(y, covariates=z), family, 2) for z in (Z, Z * scale + shift))
    assert moved.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    for method in ("observed", "empirical"):
        one, other = (
            quiet(mixem.standard_errors, fit, method=method)["coef"][:, 1:]
            for fit in (plain, moved)
        )
        np.testing.assert_allclose(np.sort(other, 0) * scale, np.sort(one, 0), rtol=0.01)


def test_counts_of_very_different_sizes():
    y = np.random.default_rng(0).poisson(np.exp(np.where(CLASS, 14, -1) + Z[:, 0]))
    fit = mixem.fit(Sample(y, covariates=Z[:, 0]), Regression(response=Poisson()), 2)
    np.testing.assert_allclose(fit.model.params["coef"], [[-1, 1], [14, 1]], atol=0.2)


def test_rows_without_exposure_or_response_tell_nothing():
    y, exposure = np.where(np.arange(600) < 5, np.nan, COUNTS), np.ones(600)
    y[5:9] = exposure[5:9] = 0
    family = Regression(response=Poisson())
    fit = mixem.fit(sample := Sample(y, covariates=Z, exposure=exposure), family, 2)
    rest = mixem.fit(Sample(y[9:], covariates=Z[9:]), family, 2)
    assert fit.log_likelihood == pytest.approx(rest.log_likelihood, abs=1e-6)
    coef = fit.model.params["coef"]
    means = np.exp(coef[:, 0] + Z[:5] @ coef[:, 1:].T) @ fit.model.weights
    np.testing.assert_allclose(fit.model.impute(sample)[:5], means)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Regression(response=mixem.Beta()), "response must be"),
        (lambda: Regression(response=mixem.Normal("tied")), "response must be"),
        (
            lambda: quiet_fit(Sample(COUNTS, covariates=Z), Regression(shared=[2]), 2),
            "shared has 2",
        ),
        (
            lambda: quiet_fit(Sample(COUNTS, covariates=Z), Regression(response=Binomial()), 2),
            "trials",
        ),
        (
            lambda: quiet_fit(
                Sample(COUNTS, covariates=Z, trials=99), Regression(response=Poisson()), 2
            ),
            "trials",
        ),
        (
            lambda: quiet_fit(Sample(COUNTS, covariates=["a"] * 600), Regression(), 2),
            "from 2 to 500 levels",
        ),
        (
            lambda: Sample([1, 2, 3], covariates=pd.DataFrame({"a": ["1.5", "2", "n/a"]})),
            "real numbers",
        ),
        (
            lambda: mixem.Mixture(
                Regression(shared=0), [0.5] * 2, coef=[[0, 1], [0, 2]], variance=[1, 1]
            ),
            "must be equal",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_the_bootstrap_says_when_replicates_are_separated():
    z = np.arange(12.0)
    sample = mixem.Sample([0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1, 1], covariates=z)
    fit = mixem.fit(sample, mixem.Regression(response=mixem.Bernoulli()), k=1)
    with pytest.warns(
        mixem.DegenerateWarning, match="of 50 replicates have an estimate at the end"
    ):
        found = mixem.bootstrap(fit, replicates=50)
    assert found.n_failed == 0
