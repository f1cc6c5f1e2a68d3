"""What a summary shows, in text and in a notebook."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import ROOT
from scipy import stats

import mixem
from mixem import Regression, Sample
from mixem.inference import error_cost

SLEEP, QUAKES = mixem.datasets.sleep(), mixem.datasets.earthquakes()
ANSWERS = pd.read_csv(ROOT / "tests" / "data" / "gss82.csv").astype("category")
EPILEPSY = pd.read_csv(ROOT / "tests" / "data" / "epilepsy.csv")
SEIZURES = Sample(EPILEPSY.seizures, covariates=EPILEPSY[["baseline", "treated"]])
COUNTS = Regression(response=mixem.Poisson())


def cells(summary, label):
    (line,) = [line for line in summary.splitlines() if line.strip().startswith(f"{label}  ")]
    return line.strip().removeprefix(label).split()


def numbers(summary, label):
    return [float(cell.removeprefix("<")) for cell in cells(summary, label)]


def statistics(summary):
    pattern = r"G-squared (\S+).*chi-squared (\S+).*degrees of freedom (\S+)"
    return [*map(float, re.search(pattern, summary).groups())]


def test_a_regression_shows_the_table_of_statsmodels():
    fit = mixem.fit(SEIZURES, COUNTS, 1)
    found = sm.Poisson(EPILEPSY.seizures, sm.add_constant(SEIZURES.covariates)).fit(disp=0)
    expected = np.c_[found.params, found.bse, found.conf_int(), found.tvalues, found.pvalues][2]
    shown = numbers(fit.summary(), "coef treated")
    assert (abs(shown - expected) < [1e-4] * 4 + [0.01, 1e-4]).all()
    assert cells(fit.summary(), "coef baseline")[-1] == "<0.0001"
    assert "std. error" not in fit.summary(errors=False)
    assert f"<td>{cells(fit.summary(), 'coef treated')[1]}</td>" in fit._repr_html_()


def test_other_mixtures_show_errors_on_request():
    fit = mixem.fit(QUAKES, mixem.Poisson(), 2, latent=mixem.Markov())
    assert "std. error" not in fit.summary()
    summary = fit.summary(errors=True)
    assert summary.index("state 0") < summary.index("transition to 1") < summary.index("state 1")
    assert "no standard error for parameter 'initial': the estimate is on the boundary" in summary
    with pytest.raises(ValueError, match="errors must be True, False or"):
        fit.summary(errors="yes")


def test_a_mixed_model_shows_the_deviations_and_the_correlation_of_lme4():
    fit = mixem.fit_mixed(SLEEP, slopes=["days"], tol=1e-10)
    for summary in fit.summary(), fit.summary(errors=False):
        assert summary.startswith("MixedModel of Normal(): ")
        assert "random effects of subject (18 groups)" in summary
        labels = "sd intercept", "sd days", "corr intercept, days", "sd"
        shown = [numbers(summary, label)[0] for label in labels]
        assert_allclose(shown, [23.780, 5.717, 0.081, 25.592], atol=0.004)

    assert "with only 18 groups" in fit.summary()
    variance = pd.DataFrame(fit.estimates()).set_index("term").loc["subject: days", "low":"high"]
    assert_allclose(
        numbers(fit.summary(), "sd days")[2:], variance.astype(float) ** 0.5, atol=0.006
    )

    def log_likelihood(values):
        first, second, r, residual = values[2:]
        design = sm.add_constant(SLEEP.covariates[:10])
        effects = np.array([[1, r], [r, 1]]) * np.outer([first, second], [first, second])
        covariance = design @ effects @ design.T + residual**2 * np.eye(10)
        rows = SLEEP.x.reshape(18, 10)
        return stats.multivariate_normal(design @ values[:2], covariance).logpdf(rows).sum()

    at = np.r_[fit.model.params["coef"], shown]
    errors = np.linalg.inv(-sm.tools.numdiff.approx_hess(at, log_likelihood)).diagonal() ** 0.5
    assert_allclose([numbers(fit.summary(), label)[1] for label in labels], errors[2:], rtol=5e-3)
    ends = np.tanh(np.arctanh(at[4]) + np.array([-1.96, 1.96]) * errors[4] / (1 - at[4] ** 2))
    assert_allclose(numbers(fit.summary(), labels[2])[2:], ends, atol=2e-3)


@pytest.mark.filterwarnings("ignore::mixem.DegenerateWarning")
def test_a_variance_of_zero_is_shown_as_zero():
    y, x = np.tile([1.0, 2, 4], 8), np.tile([0, 1, 2], 8)
    fit = mixem.fit_mixed(Sample(y, covariates=x, group=np.arange(24) // 3), slopes=[0])
    for errors in (True, False):
        assert cells(fit.summary(errors), "sd intercept") == ["0"]
        assert cells(fit.summary(errors), "corr intercept, covariate 0") == ["undefined"]


def test_latent_classes_have_the_statistics_of_polca():
    """Linzer and Lewis's package gives these for the three classes of this survey."""
    summary = mixem.fit(ANSWERS, mixem.Categorical(), 3).summary()
    assert statistics(summary) == [21.89, 23.53, 15]
    assert f"(p-value {stats.chi2.sf(21.892, 15):.4f})" in summary
    assert not re.search(r"\de-\d", summary)
    assert cells(summary, "p UNDERSTA Fair/Poor").count("0") == 1


@pytest.mark.parametrize(
    "family",
    [mixem.Bernoulli(), mixem.Categorical(),
     mixem.Independent([([0, 3], mixem.Bernoulli()), ([1, 2, 4], mixem.Categorical())])],
)  # fmt: skip
def test_the_statistics_count_every_response_pattern(family):
    patterns = np.array([*itertools.product([0, 1], repeat=5)])
    observed = np.random.default_rng(0).poisson(3 * (patterns.sum(axis=1) - 2) ** 2)
    fit = mixem.fit(Sample(patterns, weight=observed), family, 2)
    expected = observed.sum() * fit.model.pdf(patterns)
    g = stats.power_divergence(observed, expected, lambda_="log-likelihood").statistic
    assert_allclose(
        statistics(fit.summary()), [g, stats.chisquare(observed, expected)[0], 20], atol=0.006
    )


def test_the_statistics_are_left_out_where_they_do_not_hold():
    codes = np.column_stack([ANSWERS[name].cat.codes for name in ANSWERS]).astype(float)
    assert "no p-values" in mixem.fit(codes[::10], mixem.Categorical(), 1).summary()
    assert "lower k" in mixem.fit(codes[:, 1:3], mixem.Categorical(), 2).summary()
    grouped = Sample(codes, group=np.arange(len(codes)) // 2)
    assert "G-squared" not in mixem.fit(grouped, mixem.Categorical(), 1).summary()
    codes[0, 0] = np.nan
    assert "have missing values" in mixem.fit(codes, mixem.Categorical(), 1).summary()


def test_levels_that_do_not_occur_are_not_shown():
    summary = mixem.fit([1, 2, 2, 4], mixem.Categorical(), 1).summary()
    assert [line.split() for line in summary.splitlines()[-3:]] == [
        ["p", "1", "0.25"], ["p", "2", "0.5"], ["p", "4", "0.25"],
    ]  # fmt: skip


def test_one_column_has_no_covariance_structure():
    x = mixem.datasets.faithful().x
    fit = mixem.fit(x[:, 0], k=2)
    for text in fit.summary(), repr(fit), repr(mixem.fit_many(x.T, k=2)):
        assert " of Normal(): k" in text
    assert "Normal(covariance='full')" in mixem.fit(x, k=2).summary()


def test_a_summary_says_why_it_has_no_errors(tmp_path, monkeypatch):
    def reason(fit, **options):
        summary = fit.summary(**options)
        assert "std. error" not in summary
        return summary.partition("no standard errors: ")[2]

    mixem.save(mixem.fit_many([SEIZURES], COUNTS, 1), tmp_path / "fits.json")
    assert "saved batch" in reason(mixem.load(tmp_path / "fits.json")[0])
    field = mixem.fit(QUAKES.x[:100], k=2, latent=mixem.Potts((10, 10), coupling=0.2))
    assert "bootstrap" in reason(field, errors=True)
    with pytest.warns(mixem.ConvergenceWarning):
        stopped = mixem.fit(SEIZURES, COUNTS, 2, max_iter=1)
    assert "not converged" in reason(stopped)
    assert "may be wrong" in stopped.summary(errors=True)
    monkeypatch.setattr(error_cost, "_MOST_WORK", 1e5)
    flow = mixem.datasets.nile()
    for fit in (
        mixem.fit(SEIZURES, COUNTS, 2),
        mixem.fit_mixed(SLEEP),
        mixem.fit_state_space(flow, 1),
    ):
        assert "would take long" in reason(fit)
        assert "std. error" in fit.summary(errors=True)


@pytest.mark.parametrize("unit", [1e-14, 1, 1e14])
def test_the_rounding_follows_the_units(unit):
    fit = mixem.fit(Sample(SLEEP.x * unit, covariates=SLEEP.covariates), Regression(), 1)
    table = pd.DataFrame(fit.estimates()).loc[0, "estimate":"high"].astype(float)
    shown = numbers(fit.summary(), "coef intercept")[:4]
    assert_allclose(shown, table, rtol=0, atol=0.005 * table.standard_error)


def test_names_are_escaped_in_notebooks_and_kept_on_one_line():
    name = "<b>\n&"
    covariates, group = (
        pd.DataFrame({name: values.ravel()}) for values in (SLEEP.covariates, SLEEP.group)
    )
    for fit in [
        mixem.fit_mixed(Sample(SLEEP.x, covariates=covariates, group=group), slopes=[0]),
        mixem.fit(Sample(SLEEP.x, covariates=covariates), Regression(), 2),
        mixem.fit_state_space(pd.DataFrame({name: mixem.datasets.nile().x[:, 0]}), 1),
    ]:
        assert "<b>" not in fit._repr_html_()
        assert "&lt;b&gt;\\n&amp;" in fit._repr_html_()
        assert name not in fit.summary()


@given(st.sampled_from([*CASES]), st.integers(0, 99), st.sampled_from([12, 150]), st.booleans())
@pytest.mark.filterwarnings("ignore::mixem.DegenerateWarning", "ignore::mixem.ConvergenceWarning")
def test_every_family_has_a_summary_with_errors(name, seed, n, is_chain):
    case, latent = CASES[name], mixem.Markov() if is_chain else None
    fit = mixem.fit(case.sample(n, seed), case.model.family, 2, latent=latent, n_init=1)
    assert "std. error" in fit.summary(errors=True)
    for errors in (True, False):
        assert not re.search(r"\bnan\b|\de-[2-9]\d|\de-\d{3}", fit.summary(errors))
