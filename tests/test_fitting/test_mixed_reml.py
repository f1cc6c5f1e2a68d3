"""REML, and slopes on several factors: against lme4, statsmodels and the dense likelihood."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from mixed_models import DATA, penicillin, simulated, vector
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess

import mixem
from mixem import MixedModel, Sample, fit_mixed

SLEEP = mixem.datasets.sleep()


def dense(sample, sloped, covariances, variance, reml=True):
    """The log-likelihood at the best coefficients, those, their covariance, and the effects."""
    times = np.ones(len(sample), int) if sample.weight is None else sample.weight.astype(int)
    y, keys = sample.x[:, 0].repeat(times), sample.group.reshape(len(times), -1).repeat(times, 0)
    x = np.column_stack([np.ones(len(times)), sample.covariates]).repeat(times, 0)
    total = variance * np.eye(len(y))
    for key, terms, covariance in zip(keys.T, sloped, covariances, strict=True):
        total += (key[:, None] == key) * (x[:, terms] @ covariance @ x[:, terms].T)
    inverse = np.linalg.inv(total)
    coef = np.linalg.solve(information := x.T @ inverse @ x, x.T @ inverse @ y)
    solved = inverse @ (residuals := y - x @ coef)
    twice = np.linalg.slogdet(2 * np.pi * total)[1] + residuals @ solved
    twice += reml * np.linalg.slogdet(information / (2 * np.pi))[1]
    effects = [
        (np.unique(key)[:, None] == key) @ (solved[:, None] * x[:, terms]) @ covariance
        for key, terms, covariance in zip(keys.T, sloped, covariances, strict=True)
    ]
    return -twice / 2, coef, np.linalg.inv(information), effects


def unpacked(values, sloped):
    values, matrices = list(values), []
    for terms in sloped:
        matrices.append(np.zeros((len(terms), len(terms))))
        for a, b in zip(*np.tril_indices(len(terms)), strict=True):
            matrices[-1][a, b] = matrices[-1][b, a] = values.pop(0)
    return matrices, values.pop()


def crossed_slopes(seed=1, n=200):
    rng = np.random.default_rng(seed)
    t = pd.DataFrame({"a": rng.normal(3, 2, n), "b": rng.normal(size=n)})
    t["subject"], t["item"] = rng.integers(14, size=n), rng.integers(11, size=n)
    one, other = rng.normal(size=(14, 2))[t.subject], rng.normal(size=(11, 2))[t.item]
    y = 1 + t.a + one[:, 0] + 0.5 * one[:, 1] * t.a + other[:, 0] + other[:, 1] * t.b
    y += rng.normal(0, 0.7, n)
    return Sample(y, covariates=t[["a", "b"]], group=t[["subject", "item"]])


def test_the_sleep_study_has_the_figures_of_lme4():
    fit = fit_mixed(SLEEP, slopes=["days"], reml=True, tol=1e-9)
    assert fit.log_likelihood == pytest.approx(-871.814136, abs=1e-6)
    expected = [251.40510485, 10.46728596, 612.089748, 9.604335, 35.071662, 654.941041]
    assert_allclose(vector(fit.model), expected, rtol=1e-4)
    assert_allclose(fit.estimates()["standard_error"][:2], [6.824555776, 1.545788932], rtol=1e-5)
    assert_allclose(fit.model.effects()[0][0], [2.258565501, 9.198971904], rtol=1e-4)
    assert fit.n_params == 6
    assert "by REML" in fit.summary()


def test_crossed_factors_have_the_figures_of_lme4():
    fit = fit_mixed(penicillin(), reml=True, tol=1e-9)
    assert fit.log_likelihood == pytest.approx(-165.4302945, abs=1e-6)
    assert_allclose(vector(fit.model), [22.972222, 0.7169083, 3.730919, 0.3024154], rtol=1e-4)
    assert_allclose(mixem.standard_errors(fit)["coef"], 0.8085735117, rtol=1e-5)


def test_unbalanced_groups_agree_with_statsmodels():
    sample = simulated("normal", slopes=1, groups=40)[0]
    x = sm.add_constant(sample.covariates)
    theirs = sm.MixedLM(sample.x[:, 0], x, sample.group.ravel(), x[:, :2]).fit(gtol=1e-7)
    fit = fit_mixed(sample, slopes=[0], reml=True, tol=1e-9)
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose(fit.model.params["covariance"][0], theirs.cov_re, atol=1e-4)


def with_repeats():
    sample = simulated("normal", slopes=1)[0]
    weight = np.random.default_rng(0).integers(1, 3, len(sample))
    return Sample(sample.x, covariates=sample.covariates * 7 + 3, group=sample.group, weight=weight)


CASES = {
    "repeats": (with_repeats, [0], [[0, 1]]),
    "crossed": (crossed_slopes, ["a"], [[0, 1], [0]]),
    "second factor": (crossed_slopes, {1: ["b"]}, [[0], [0, 2]]),
    "both factors": (crossed_slopes, {"item": ["b"], "subject": "a"}, [[0, 1], [0, 2]]),
}


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_a_fit_is_the_maximum_of_the_dense_likelihood(case, reml):
    make, slopes, sloped = CASES[case]
    fit = fit_mixed(sample := make(), slopes=slopes, reml=reml, tol=1e-9)
    values = vector(fit.model)[3:]

    def profiled(values):
        return dense(sample, sloped, *unpacked(values, sloped), reml)[0]

    height, coef, covariance, effects = dense(sample, sloped, *unpacked(values, sloped), reml)
    assert fit.log_likelihood == pytest.approx(height, abs=1e-7)
    assert fit.n_params == 3 + len(values)
    assert_allclose(fit.model.params["coef"], coef, atol=1e-5)
    for each, again, expected in zip(
        fit.model.effects(), fit.model.effects(sample), effects, strict=True
    ):
        assert_allclose([each, again], [expected, expected], atol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(values, profiled, 1e-3 * abs(values)))))
    assert abs(optimize.approx_fprime(values, profiled, 1e-6 * errors) * errors).max() < 1e-3
    found = fit.estimates()["standard_error"]
    assert_allclose(found[3:], errors, rtol=2e-3)
    if reml:
        assert_allclose(found[:3], np.sqrt(covariance.diagonal()), rtol=1e-5)


def test_predictions_and_residuals_have_the_slopes_of_every_factor():
    sample = crossed_slopes()
    fit = fit_mixed(sample, slopes={0: ["a"], 1: ["b"]})
    x, (subject, item) = sm.add_constant(sample.covariates), sample.group.T
    one, other = fit.model.effects()
    expected = x @ fit.model.params["coef"] + (one[subject] * x[:, :2]).sum(axis=1)
    expected += (other[item] * x[:, ::2]).sum(axis=1)
    new = Sample(np.full(len(x), np.nan), covariates=sample.covariates, group=sample.group)
    assert_allclose(fit.model.predict(new), expected)
    assert fit.residuals().std() == pytest.approx(1, abs=0.15)
    drawn = mixem.bootstrap(fit, replicates=20, kind="parametric").standard_errors["coef"]
    assert_allclose(drawn, mixem.standard_errors(fit)["coef"], rtol=0.5)
    test = mixem.likelihood_ratio_test(fit_mixed(sample, slopes={1: "b"}), fit, replicates=0)
    assert test.df == 2
    assert test.chi_squared_p_value < 1e-6


def test_monte_carlo_takes_slopes_on_several_factors():
    sample, slopes = crossed_slopes(), {0: ["a"], 1: ["b"]}
    simulated_fit = fit_mixed(sample, slopes=slopes, method="monte-carlo", tol=1e-3)
    exact = fit_mixed(sample, slopes=slopes)
    assert simulated_fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.01)


def test_a_later_factor_can_have_a_diagonal_covariance():
    covariance = [1, np.eye(2)]
    start = MixedModel(coef=[0, 0, 0], covariance=covariance, slopes={1: [1]}, variance=1)
    fixed = {"covariance": [False, ~np.eye(2, dtype=bool)]}
    fit = fit_mixed(sample := crossed_slopes(), init=start, fixed=fixed, reml=True)
    _, covariances, variance = fit.model.params.values()
    assert covariances[1][0, 1] == 0
    height = dense(sample, [[0], [0, 2]], covariances, variance)[0]
    assert fit.log_likelihood == pytest.approx(height, abs=1e-7)


def test_a_slope_that_is_constant_within_a_later_factor_is_not_identified():
    sample = crossed_slopes()
    covariates = np.column_stack([sample.covariates, sample.group[:, 1] % 2])
    with pytest.warns(mixem.DegenerateWarning, match="factor 1: variance of 2.* drop a slope"):
        fit_mixed(Sample(sample.x, covariates=covariates, group=sample.group), slopes={1: [2]})


def test_a_batch_has_the_likelihood_by_which_its_start_was_fitted(tmp_path):
    sets = [simulated("normal", seed, slopes=1)[0] for seed in (0, 2, 3)]
    each = [fit_mixed(sample, slopes=[0], reml=True, tol=1e-8) for sample in sets]
    fits = mixem.fit_many(sets, init=each[0].model, tol=1e-8)
    assert_allclose(fits.log_likelihood, [fit.log_likelihood for fit in each], atol=1e-6)
    expected = [mixem.standard_errors(fit)["coef"] for fit in each]
    assert_allclose(mixem.standard_errors(fits)["coef"], expected, rtol=1e-3)
    mixem.save(fits, tmp_path / "fits.json")
    again = mixem.fit_many(sets, init=mixem.load(tmp_path / "fits.json"), tol=1e-8)
    assert_allclose(again.log_likelihood, fits.log_likelihood, atol=1e-6)
    plain = fit_mixed(sets[0], slopes=[0]).log_likelihood
    assert fit_mixed(sets[0], init=each[0].model).log_likelihood == pytest.approx(plain, abs=1e-4)


def test_files_and_pickles_keep_the_slopes_and_the_likelihood(tmp_path):
    sample = crossed_slopes()
    model = fit_mixed(sample, slopes={0: ["a"], 1: ["b"]}, reml=True, tol=1e-9).model
    mixem.save(model, path := tmp_path / "model.json")
    assert json.loads(path.read_text())["version"] == 3
    for copy in mixem.load(path), pickle.loads(pickle.dumps(model)):
        assert (copy, copy.slopes, copy._is_restricted) == (model, {0: ("a",), 1: ("b",)}, True)
        assert_array_equal(copy.predict(sample), model.predict(sample))
    kept = mixem.load(DATA / "model-v3-reml.json")
    assert_allclose(kept.predict(sample), model.predict(sample), atol=1e-4)


def test_only_restricted_fits_of_the_same_covariates_are_compared():
    large = fit_mixed(SLEEP, slopes=["days"], reml=True)
    test = mixem.likelihood_ratio_test(fit_mixed(SLEEP, reml=True), large, replicates=0)
    assert test.statistic == pytest.approx(2 * (893.2325427 - 871.814136), abs=1e-3)
    with pytest.raises(ValueError, match="one fit is by REML and the other by maximum"):
        mixem.likelihood_ratio_test(fit_mixed(SLEEP), large)
    for covariates in None, SLEEP.covariates / 7:  # another unit changes the likelihood too
        small = fit_mixed(Sample(SLEEP.x, covariates=covariates, group=SLEEP.group), reml=True)
        with pytest.raises(ValueError, match="REML fits with different covariates"):
            mixem.likelihood_ratio_test(small, large)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": mixem.Gamma(), "reml": True}, "REML is for normal responses"),
        ({"method": "monte-carlo", "reml": True}, "REML is exact"),
        ({"slopes": {"school": ["days"]}}, "slopes has the factor 'school'"),
        ({"slopes": {1: ["days"]}}, "a number below 1"),
        ({"slopes": {0: ["days"], "subject": []}}, "a factor twice"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit_mixed(SLEEP, **options)


def test_reml_refuses_groups_that_are_covariates_too():
    dummies = np.eye(18)[np.unique(SLEEP.group, return_inverse=True)[1]][:, 1:]
    with pytest.raises(ValueError, match="the covariates fit each group"):
        fit_mixed(Sample(SLEEP.x, covariates=dummies, group=SLEEP.group), reml=True)


def test_the_bootstrap_refits_by_reml():
    """In a balanced design REML is unbiased. Maximum likelihood would be a sixth too low."""
    rng, group = np.random.default_rng(0), np.arange(120) // 20
    fit = fit_mixed(
        Sample(3 * rng.normal(size=6)[group] + rng.normal(size=120), group=group), reml=True
    )
    drawn = mixem.bootstrap(fit, replicates=2000, kind="parametric").replicates["covariance"][0]
    assert drawn.mean() == pytest.approx(fit.model.params["covariance"][0].item(), rel=0.05)
