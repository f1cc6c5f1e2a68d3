"""Regressions of lifetimes, censored and truncated responses, and beta-binomial ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from c_plans import FromC
from cases import remade
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from scipy_families import log_interval

import mixem
from mixem import Regression, Sample

DATA = Path(__file__).parents[1] / "data"
LUNG = pd.read_csv(DATA / "lung_covariates.csv")
PATIENTS = Sample(
    LUNG.time, upper=np.where(LUNG.died > 0, LUNG.time, np.inf), covariates=LUNG[["age", "sex"]]
)

# Each response with its further parameter, and its distribution at a predictor.
RESPONSES = {
    "weibull": (mixem.Weibull(), [2.5], lambda eta, _, a: stats.weibull_min(a, scale=np.exp(eta))),
    "log-normal": (mixem.LogNormal(), [0.4], lambda eta, _, s: stats.lognorm(s, scale=np.exp(eta))),
    "exponential": (mixem.Exponential(), [], lambda eta, _: stats.expon(scale=np.exp(eta))),
    "normal": (mixem.Normal(), [0.2], lambda eta, _, v: stats.norm(eta, np.sqrt(v))),
    "poisson": (mixem.Poisson(), [], lambda eta, _: stats.poisson(np.exp(eta))),
    "negative-binomial": (
        mixem.NegativeBinomial(), [4], lambda eta, _, r: stats.nbinom(r, r / (r + np.exp(eta)))
    ),
    "binomial": (mixem.Binomial(), [], lambda eta, n: stats.binom(n, special.expit(eta))),
    "beta-binomial": (
        mixem.BetaBinomial(), [9],
        lambda eta, n, s: stats.betabinom(n, s * special.expit(eta), s * special.expit(-eta)),
    ),
}  # fmt: skip
CONTINUOUS = list(RESPONSES)[:4]
PAIRS = [
    *((name, cut) for name in CONTINUOUS for cut in ("none", "right", "mixed", "window", "entry")),
    *((name, "zero") for name in ("poisson", "negative-binomial", "binomial")),
    ("beta-binomial", "none"),
]


def simulated(name, cut, k, n=500, seed=0):
    response, response_params, _ = RESPONSES[name]
    rng, family = np.random.default_rng(seed), Regression(response=response)
    coef = np.array([[0.3, 0.4, -0.2], [3.0, -0.2, 0.1]])[:k] - [
        1.5 * ("trials" in family._takes),
        0,
        0,
    ]
    params = dict.fromkeys(family.parameters[1:], response_params * k)
    truth = mixem.Mixture(family, np.full(k, 1 / k), coef=coef, **params)
    fields = {"covariates": rng.normal(size=(n, 2))}
    fields |= {"trials": rng.integers(8, 25, n)} if "trials" in family._takes else {}
    y, kept, window = truth.sample(n, seed, **fields)[0][:, 0], np.ones(n, bool), None
    if cut in ("right", "entry"):
        end = np.quantile(y, rng.uniform(0.6, 1, n))
        fields["upper"], y = np.where(y < end, y, np.inf), np.minimum(y, end)
    elif cut == "mixed":
        kind, width = rng.integers(5, size=n), abs(y) * rng.choice([1e-9, 0.01, 0.5], n)
        fields["upper"] = y + np.choose(kind, [0, 0, width, width, np.inf])
        y = y - np.choose(kind, [0, 0, width, np.inf, width])
    if cut == "window":
        window = tuple(np.quantile(y, [0.1, 0.95]))
    elif cut == "zero":
        window = (1, np.inf)
    elif cut == "entry":
        window = (np.quantile(y, rng.uniform(0, 0.3, n)), np.inf)
    if window is not None:
        kept = (y >= window[0]) & (y <= window[1])
        window = tuple(end[kept] if np.ndim(end) else end for end in window)
    return truth, remade(Sample(y, **fields), kept, window=window)


@np.errstate(all="ignore")
def log_likelihood(name, weights, coef, response_params, sample):
    low, terms, masses = sample.x[:, 0], [], []
    high = low if sample.upper is None else sample.upper
    first, last = sample.window or (-np.inf, np.inf)
    for c, weight in enumerate(weights):
        eta = (coef[c, 0] + sample.covariates @ coef[c, 1:])[:, None]
        law = RESPONSES[name][2](eta, sample.trials, *(values[c] for values in response_params))
        density = law.logpmf if hasattr(law.dist, "logpmf") else law.logpdf
        logs = density(low[:, None])[:, 0]
        if sample.upper is not None:
            is_narrow = high - low < 1e-6 * abs(low)  # where SciPy's difference has few digits
            narrow = density((low / 2 + high / 2)[:, None])[:, 0] + np.log(high - low)
            within = np.where(is_narrow, narrow, log_interval(law, low, high))
            logs = np.where(low == high, logs, within)
        terms.append(np.log(weight) + logs)
        masses.append(
            np.log(weight) + (log_interval(law, first, last) if sample.window else 0 * eta[:, 0])
        )
    return (special.logsumexp(terms, axis=0) - special.logsumexp(masses, axis=0)).sum()


@pytest.mark.parametrize(("name", "cut"), PAIRS)
@pytest.mark.parametrize("k", [1, 2])
def test_the_default_fit_is_the_direct_maximum(name, cut, k):
    truth, sample = simulated(name, cut, k)
    fit = mixem.fit(sample, truth.family, k)
    coef, *response_params = fit.model.params.values()
    assert fit.converged
    wanted = log_likelihood(name, fit.model.weights, coef, response_params, sample)
    assert fit.log_likelihood == pytest.approx(wanted, abs=1e-6)
    assert fit.model.logpdf(sample).sum() == pytest.approx(wanted, abs=1e-6)
    assert fit.log_likelihood > mixem.fit(sample, init=truth).log_likelihood - 1e-3

    def loss(values):
        others = np.exp(values[4 * k :]).reshape(-1, k)
        weights, coef = special.softmax(values[:k]), values[k : 4 * k].reshape(k, 3)
        return -log_likelihood(name, weights, coef, others, sample)

    start = np.r_[np.log(fit.model.weights), coef.ravel(), np.log(response_params).ravel()]
    assert -optimize.minimize(loss, start, options={"maxiter": 2}).fun < wanted + 1e-3


@pytest.mark.parametrize(
    ("name", "wanted", "coef", "response_params", "errors"),
    [  # of R's survreg
        (
            "weibull",
            -1147.054431,
            [6.274853, -0.01225703, 0.3820851],
            1 / 0.7540509,
            [0.4813670, 0.006957472, 0.1274768],
        ),
        (
            "log-normal",
            -1158.750143,
            [6.407989, -0.02335646, 0.5192537],
            1.052676,
            [0.5929274, 0.008388239, 0.1551522],
        ),
        (
            "exponential",
            -1156.099037,
            [6.359672, -0.01561871, 0.4809349],
            None,
            [0.6354691, 0.009105680, 0.1670943],
        ),
        (
            "normal",
            -1178.990674,
            [403.3169, -3.091571, 112.5995],
            240.7608**2,
            [136.0659, 1.924458, 35.72665],
        ),
    ],
)
def test_one_component_is_survreg(name, wanted, coef, response_params, errors):
    fit = mixem.fit(PATIENTS, Regression(response=RESPONSES[name][0]), 1, tol=1e-10)
    assert fit.log_likelihood == pytest.approx(wanted, abs=1e-5)
    found = np.concatenate([values.ravel() for values in fit.model.params.values()])
    assert_allclose(found, [*coef, *[response_params] * (response_params is not None)], rtol=1e-5)
    assert_allclose(mixem.standard_errors(fit)["coef"][0], errors, rtol=1e-4)


def test_the_cure_model_from_every_seed():
    t = pd.read_csv(DATA / "melanoma.csv")
    terms = t[["treated", "sex", "age"]]
    sample = Sample(t.time, upper=t.upper, covariates=terms, concomitants=terms)
    family = [Regression(response=mixem.Weibull()), mixem.PointMass(np.inf)]
    for seed in range(20):
        fit = mixem.fit(sample, family, seed=seed)
        assert fit.log_likelihood == pytest.approx(-377.10751, abs=1e-3)  # by direct maximisation
        assert (fit.converged, fit.n_params) == (True, 9)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_level_that_is_all_censored_is_named(name):
    site = np.where((LUNG.died == 0) & (LUNG.index % 3 == 0), "rare", "common")
    sample = remade(PATIENTS, covariates=LUNG[["age"]].assign(site=site))
    with pytest.warns(mixem.DegenerateWarning, match=r"'site\[rare\]'.*all censored"):
        fit = mixem.fit(sample, Regression(response=RESPONSES[name][0]), 1)
    others = mixem.fit(
        remade(PATIENTS, site == "common", covariates=LUNG.age[site == "common"]),
        fit.model.family,
        1,
    )
    assert fit.log_likelihood == pytest.approx(others.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("name", CONTINUOUS[:3])
@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_the_unit_of_time_moves_only_the_intercept(name, unit):
    family = Regression(response=RESPONSES[name][0])
    scaled = remade(PATIENTS, x=unit * PATIENTS.x, upper=unit * PATIENTS.upper)
    one, other = (
        mixem.fit(s, family, 1, tol=1e-10).model.params["coef"] for s in (PATIENTS, scaled)
    )
    assert_allclose(other - one, [[np.log(unit), 0, 0]], atol=1e-5)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_intervals_without_width_are_exact_values(name):
    truth, sample = simulated(name, "none", 2)
    exact, closed = (
        mixem.fit(each, init=truth) for each in (sample, remade(sample, upper=sample.x[:, 0]))
    )
    assert closed.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-3)


def test_an_exponential_lifetime_may_be_zero():
    model = mixem.Mixture(Regression(response=mixem.Exponential()), [1], coef=[[1, 2]])
    logs = model.logpdf(Sample([0, 2, -1, np.nan], covariates=[1, 1, 1, 1]))
    assert_allclose(logs, [*stats.expon(scale=np.exp(3)).logpdf([0, 2, -1]), 0], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "cut"), [(n, c) for n, c in PAIRS if c in ("none", "right", "zero")]
)
def test_residuals_files_and_batches(name, cut, tmp_path):
    truth, sample = simulated(name, cut, 2, n=1000)
    fit = mixem.fit(sample, truth.family, 2)
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.01
    assert np.isfinite(fit.estimates()["standard_error"]).all()
    mixem.save(fit.model, path := tmp_path / "model.json")
    assert ('"version": 3' in path.read_text()) == (name in (*CONTINUOUS[:3], "beta-binomial"))
    assert_array_equal(mixem.load(path).logpdf(sample), fit.model.logpdf(sample))
    assert (
        mixem.fit_many([remade(sample, slice(300)), sample], truth.family, 2)[1].model == fit.model
    )
    if cut == "none":
        plan = mixem.Plan(truth.family, 2)
        assert_array_equal(FromC(plan, sample).fit(sample)[1], plan.parameters(fit.model))


def test_a_beta_binomial_response_may_be_binomial():
    _, sample = simulated("binomial", "none", 1, seed=3)
    plain, wider = (
        mixem.fit(sample, Regression(response=r), 1)
        for r in (mixem.Binomial(), mixem.BetaBinomial())
    )
    assert wider.converged
    assert -1e-3 < wider.log_likelihood - plain.log_likelihood < 3


def test_refusals():
    with pytest.raises(ValueError, match=r"only the window \(1, inf\)"):
        mixem.fit(
            Sample([3, 4, 9], covariates=[1, 2, 3], window=(2, np.inf)),
            Regression(response=mixem.Poisson()),
        )
    with pytest.raises(ValueError, match="does not take a sample with upper"):
        mixem.fit(PATIENTS, Regression(response=mixem.Gamma()))
    with pytest.raises(ValueError, match="response must be"):
        mixem.fit_mixed(remade(PATIENTS, upper=None, group=LUNG.age), mixem.Weibull())
