"""A normal regression of several columns, with a full covariance."""

import pickle

import numpy as np
import pytest
from c_plans import FromC
from cases import remade
from numpy.testing import assert_allclose, assert_array_equal
from reference import quiet
from scipy import special, stats
from statsmodels.tsa.api import VAR

import mixem
from mixem import Markov, Mixture, Regression, Sample

COEF = np.array([[[0, 1, -1], [2, 0.5, 0]], [[5, -1, 0.3], [-1, 0, 1]]])
COVARIANCE = np.array([[[1, 0.6], [0.6, 2]], [[0.5, -0.3], [-0.3, 1]]])
TRUTH = Mixture(Regression(), [0.4, 0.6], coef=COEF, covariance=COVARIANCE)
TERMS = np.random.default_rng(5).normal(1, 2, (600, 2))
SAMPLE = Sample(TRUTH.sample(600, 0, covariates=TERMS)[0], covariates=TERMS)
FIT = mixem.fit(SAMPLE, Regression(), k=2, tol=1e-9)


def log_joint(model, sample):
    design = np.c_[np.ones((len(sample), int(model.family.intercept))), sample.covariates]
    return np.log(model.weights) + np.column_stack([
        stats.multivariate_normal(cov=covariance).logpdf(sample.x - design @ coef.T)
        for coef, covariance in zip(*model.params.values(), strict=True)
    ])  # fmt: skip


def log_likelihood(model, sample):
    return sample._weights @ special.logsumexp(log_joint(model, sample), axis=1)


@pytest.mark.parametrize("intercept", [True, False])
def test_the_fit_is_a_fixed_point_of_weighted_least_squares(intercept):
    sample = remade(SAMPLE, weight=1 + np.arange(600) % 3)
    fit = mixem.fit(sample, Regression(intercept), k=2, tol=1e-10)
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample))
    assert fit.n_params == 1 + 2 * (2 * (2 + intercept) + 3)
    design = np.c_[np.ones((600, int(intercept))), TERMS]
    for c, share in enumerate(special.softmax(log_joint(fit.model, sample), 1).T * sample.weight):
        root = np.sqrt(share)[:, None]
        coef = np.linalg.lstsq(root * design, root * sample.x, None)[0]
        errors = root * (sample.x - design @ coef)
        assert_allclose(fit.model.params["coef"][c], coef.T, atol=1e-4)
        assert_allclose(fit.model.params["covariance"][c], errors.T @ errors / share.sum(), 1e-4)


def test_one_component_is_the_autoregression_of_statsmodels():
    x = mixem.datasets.faithful().x
    peer, fit = VAR(x).fit(1), mixem.fit(Sample(x[1:], covariates=x[:-1]), Regression(), k=1)
    assert fit.log_likelihood == pytest.approx(peer.llf)
    assert_allclose(fit.model.params["coef"][0], peer.params.T)
    errors = mixem.standard_errors(fit)["coef"][0]
    assert_allclose(errors, peer.stderr.T * np.sqrt(1 - 3 / 271), rtol=1e-4)


@pytest.mark.parametrize("equal", [(), ["covariance"]])
def test_a_switching_autoregression(equal):
    rng, x, state = np.random.default_rng(0), np.zeros((1501, 2)), 0
    coef = np.array([[[0, 0.7, 0.1], [0, -0.2, 0.5]], [[2, 0.1, 0], [1, 0.4, -0.4]]])
    for t in range(1, 1501):
        state ^= rng.random() < 0.05
        x[t] = rng.multivariate_normal(coef[state] @ np.r_[1, x[t - 1]], COVARIANCE[0])
    sample = Sample(x[1:], covariates=x[:-1])
    fit = mixem.fit(sample, Regression(), k=2, latent=Markov(), equal=equal)
    assert (fit.converged, fit.n_params) == (True, 3 + 12 + (3 if equal else 6))
    errors = quiet(mixem.standard_errors, fit)
    for name, wanted in ("coef", coef), ("covariance", COVARIANCE[0]):
        assert (abs(fit.model.params[name] - wanted) < 4 * errors[name]).all()
    assert stats.kstest(fit.residuals().ravel(), "norm").pvalue > 0.01


def test_errors_are_those_of_the_bootstrap():
    errors = mixem.bootstrap(FIT, replicates=200, kind="parametric").standard_errors
    for name, wanted in mixem.standard_errors(FIT).items():
        assert_allclose(errors[name], wanted, rtol=0.25)
    assert len(FIT.estimates()["term"]) == 2 + 12 + 6


@pytest.mark.parametrize("method", ["em", "squarem", "scoring", "incremental", "sparse"])
def test_other_methods(method):
    fit = mixem.fit(SAMPLE, Regression(), k=2, method=method)
    assert fit.log_likelihood == pytest.approx(FIT.log_likelihood, abs=1e-3)


def test_batches_chunks_plans_and_files(tmp_path):
    fit = mixem.fit(SAMPLE, Regression(), k=2)
    assert (
        mixem.fit_many([remade(SAMPLE, slice(99)), SAMPLE], Regression(), 2)[1].model == fit.model
    )
    chunks = mixem.Chunks([remade(SAMPLE, slice(200)), remade(SAMPLE, slice(200, None))])
    assert mixem.fit(chunks, Regression(), k=2).bic == pytest.approx(fit.bic, abs=1e-3)
    plan = mixem.Plan(Regression(), 2)
    found = FromC(plan, SAMPLE, may_take_gil=True).fit(SAMPLE)[1]
    assert_array_equal(found, plan.parameters(fit.model))
    assert mixem.select(SAMPLE, Regression(), k=[1, 2, 3]).best.model.k == 2
    mixem.save(fit.model, path := tmp_path / "model.json")
    assert '"version": 3' in path.read_text()
    assert mixem.load(path) == fit.model == pickle.loads(pickle.dumps(fit.model))
    assert (fit.model.family, repr(fit.model.family)) == (Regression(), repr(Regression()))
    assert mixem.fit(remade(SAMPLE, x=SAMPLE.x[:, 0]), fit.model.family, 2).n_params == 9
    assert "1: coef intercept" in fit.summary(errors=False)


def test_rows_without_responses_are_predicted():
    sample = remade(SAMPLE, x=np.where(np.arange(600)[:, None] < 5, np.nan, SAMPLE.x))
    fit = mixem.fit(sample, init=TRUTH)
    assert fit.bic == pytest.approx(mixem.fit(remade(SAMPLE, slice(5, None)), init=TRUTH).bic)
    wanted = np.c_[np.ones(5), TERMS[:5]] @ np.tensordot(TRUTH.weights, COEF, 1).T
    assert_allclose(TRUTH.impute(sample)[:5], wanted)


def test_irregular_fits_are_named():
    with pytest.warns(mixem.DegenerateWarning, match="linearly dependent"):
        fit = mixem.fit(remade(SAMPLE, covariates=np.c_[TERMS, TERMS.sum(axis=1)]), Regression(), 2)
    assert (fit.n_params, fit.bic) == (FIT.n_params, pytest.approx(FIT.bic, abs=1e-3))
    with pytest.warns(mixem.DegenerateWarning):
        fit = mixem.fit(remade(SAMPLE, x=SAMPLE.x[:, [0, 0]]), Regression(), 2)
    assert np.isfinite(fit.log_likelihood)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (Regression(shared=[0]), "shared is for one response"),
        (Regression(response=mixem.Gamma()), "one column"),
        ([Regression(), mixem.PointMass(0)], "cannot be a part"),
        (mixem.Nested(Regression(), 2), "cannot be a part"),
    ],
)
def test_refusals(family, message):
    with pytest.raises(ValueError, match=message):
        mixem.fit(remade(SAMPLE, x=np.exp(SAMPLE.x)), family, 2)
