"""Labels, missing cells, censoring and windows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from cases import CASES, LIFETIMES, cut, remade
from reference import (
    COVARIANCES,
    DATA,
    FAITHFUL,
    IRIS,
    STRATEGIES,
    assert_models_close,
    assert_same_fit,
    matrices,
    quiet,
    quiet_fit,
    random_model,
    structured,
)
from scipy import special, stats
from scipy_families import log_joint, log_likelihood, one_variable

import mixem
from mixem import Mixture, Sample

SPECIES = np.arange(150) // 50


def highest_nearby(fit, sample):
    """The highest log-likelihood after a small change of any one parameter."""
    values = []
    for name, old in {"weights": fit.model.weights, **fit.model.params}.items():
        for entry, way in itertools.product(np.eye(old.size), (3e-3, -3e-3)):
            params = {"weights": fit.model.weights, **fit.model.params}
            params[name] = old * (1 + way * entry.reshape(old.shape))
            params["weights"] = params["weights"] / params["weights"].sum()
            values.append(log_likelihood(Mixture(fit.model.family, **params), sample))
    return max(values)


@pytest.mark.parametrize("kind", ["right", "left", "bins", "window", "bins in a window"])
@pytest.mark.parametrize("name", LIFETIMES)
def test_censored_and_truncated_fits_are_optima_of_the_likelihood(name, kind):
    truth = LIFETIMES[name]
    sample = cut(truth.sample(500, 0)[0][:, 0], kind)
    fit = mixem.fit(sample, truth.family, 2, n_init=2)
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample), abs=1e-8)
    assert fit.log_likelihood > log_likelihood(truth, sample)
    assert highest_nearby(fit, sample) < fit.log_likelihood + 1e-6
    np.testing.assert_allclose(fit.model.weights, truth.weights, atol=0.15)
    np.testing.assert_allclose(
        fit.model.posterior(sample), special.softmax(log_joint(fit.model, sample), 1), atol=1e-9
    )
    slow = quiet_fit(sample, init=truth, method="em", tol=0, max_iter=8)
    assert slow.trace[0] == pytest.approx(log_likelihood(truth, sample), abs=1e-8)
    assert (np.diff(slow.trace) > -1e-10).all()


def test_a_censored_exponential_takes_the_textbook_step():
    time, upper = pd.read_csv(DATA / "lung.csv").to_numpy().T
    start = Mixture(mixem.Exponential(), [1], scale=[100])
    fit = quiet_fit(Sample(time, upper=upper), init=start, method="em", tol=0, max_iter=1)
    assert fit.model.params["scale"].item() == pytest.approx(np.mean(time + 100 * np.isinf(upper)))


STANDARD = {
    "normal": (Mixture(mixem.Normal(), [1], mean=[0], covariance=[1]), 3000),
    "log-normal": (Mixture(mixem.LogNormal(), [1], mu=[0], sigma=[0.1]), 1e9),
    "exponential": (Mixture(mixem.Exponential(), [1], scale=[2]), 1e5),
    "weibull": (Mixture(mixem.Weibull(), [1], shape=[3], scale=[2]), 100),
    "gamma": (Mixture(mixem.Gamma(), [1], shape=[40], scale=[2]), 1e5),
}


@pytest.mark.parametrize("name", STANDARD)
def test_intervals_far_in_the_tails_and_very_narrow_ones(name):
    model, far = STANDARD[name]
    component = one_variable(model.family, model.components[0], Sample([1]))
    near_zero = (
        [(-far, -far + 1e-3)] if name == "normal" else [(1e-30, 1.01e-30), (1e-9, 1.0001e-9)]
    )
    middle = component.median().item() + 0.3
    for low, high in [(far, np.inf), (far, far * (1 + 1e-6)), (middle, middle + 1e-12), *near_zero]:
        top = max(component.logpdf(low), component.logpdf(min(high, 2 * far))).item()
        pace = (component.logpdf(low) - component.logpdf(low * (1 + 1e-6))).item() / (low * 1e-6)
        span = 50 / pace if high == np.inf else high - low
        nodes, weights = special.roots_sh_legendre(80)
        mass = weights @ np.exp(component.logpdf(low + nodes * span) - top)
        found = model.logpdf(Sample([low], upper=[high]))[0]
        assert found == pytest.approx(top + np.log(mass * span), rel=1e-11, abs=1e-8), (low, high)


@pytest.mark.parametrize("name", STANDARD)
def test_a_start_under_which_censored_rows_are_far_out_recovers(name):
    model, far = STANDARD[name]
    x = far * np.random.default_rng(0).uniform(1, 3, 100)
    sample = Sample(np.minimum(x, 2.5 * far), upper=np.where(x < 2.5 * far, x, np.inf))
    best = mixem.fit(sample, model.family, 1).log_likelihood
    assert mixem.fit(sample, init=model).log_likelihood == pytest.approx(best, abs=2e-4)


def test_a_window_far_in_the_tail():
    x = 900 + np.random.default_rng(0).exponential(2, 300)
    fit = mixem.fit(Sample(x, window=(900, np.inf)), mixem.Exponential(), 1, tol=1e-9)
    assert fit.model.params["scale"].item() == pytest.approx(np.mean(x - 900), rel=1e-5)
    z = stats.truncnorm(12, np.inf).rvs(300, random_state=0)
    start = Mixture(mixem.Normal(), [1], mean=[5], covariance=[1])
    fit = mixem.fit(Sample(z, window=(12, np.inf)), init=start, fixed="covariance", tol=1e-9)
    mean = fit.model.params["mean"].item()
    assert stats.truncnorm(12 - mean, np.inf, loc=mean).mean() == pytest.approx(z.mean(), abs=1e-6)


def test_failures_labelled_by_cause_with_censored_survivors():
    """RW Example 3.1, against the fixed point of its likelihood equations."""
    time, cause = LIFETIMES["exponential"].sample(400, 0)
    failed = time[:, 0] < 6
    sample = Sample(
        np.minimum(time, 6),
        upper=np.where(failed, time[:, 0], np.inf),
        label=np.where(failed, cause, -1),
    )
    model = mixem.fit(sample, mixem.Exponential(), tol=1e-10).model
    scale, survivors = model.params["scale"][:, 0], (~failed).sum()
    share = special.softmax(np.log(model.weights) - 6 / scale)
    counts, totals = np.bincount(cause[failed]), np.bincount(cause[failed], time[failed, 0])
    np.testing.assert_allclose(model.weights, (counts + survivors * share) / 400, rtol=1e-6)
    np.testing.assert_allclose(scale, (totals + 6 * survivors * share) / counts, rtol=1e-5)


def test_labelled_rows_give_each_class_its_own_estimate_in_its_own_place():
    label = (SPECIES[:120] + 1) % 3
    fit = mixem.fit(Sample(IRIS[:120], label=label))
    np.testing.assert_allclose(fit.model.weights, np.bincount(label) / 120)
    for c, component in enumerate(fit.model.components):
        np.testing.assert_allclose(
            component["covariance"], np.cov(IRIS[:120][label == c].T, bias=True)
        )
    by_design = mixem.fit(Sample(IRIS[:120], label=label, stratified=True))
    assert by_design.n_params == fit.n_params - 2
    assert by_design.log_likelihood == pytest.approx(
        fit.log_likelihood - np.log(fit.model.weights)[label].sum()
    )


@pytest.mark.parametrize("init", STRATEGIES)
def test_stratified_rows_stay_out_of_the_proportions(init):
    x, components = random_model(0, 2, 2, gap=12).sample(400, 0)
    extra = x[components == 1][:150]
    sample = Sample(np.vstack([x, extra]), label=np.r_[[-1] * 400, [0] * 150], stratified=True)
    fit = mixem.fit(sample, k=2, init=init)
    assert fit.model.weights[0] == pytest.approx(components.mean(), abs=0.01)


def test_a_stratum_that_the_unlabelled_rows_lack_gets_no_weight():
    sample = Sample(IRIS[:100], label=np.where(SPECIES[:100], -1, 0), stratified=True)
    fit = mixem.fit(sample, k=2)
    assert fit.model.weights[0] < 1e-9
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample))


def textbook_step_with_gaps(model, x):
    posterior, (k, d) = special.softmax(log_joint(model, x), 1), model.params["mean"].shape
    filled, unseen = np.tile(x, (k, 1, 1)), np.zeros((k, d, d))
    for (c, matrix), (i, row) in itertools.product(enumerate(matrices(model)), enumerate(x)):
        m, mean = np.isnan(row), model.params["mean"][c]
        slope = matrix[m][:, ~m] @ np.linalg.inv(matrix[~m][:, ~m])
        filled[c, i, m] = mean[m] + slope @ (row - mean)[~m]
        unseen[c][np.ix_(m, m)] += posterior[i, c] * (matrix[m][:, m] - slope @ matrix[~m][:, m])
    counts = posterior.sum(axis=0)
    mean = np.einsum("ic,cij->cj", posterior, filled) / counts[:, None]
    away = filled - mean[:, None]
    full = (np.einsum("ic,cij,cil->cjl", posterior, away, away) + unseen) / counts[:, None, None]
    covariance = structured(full, counts, model.family.covariance)
    return Mixture(model.family, counts / len(x), mean=mean, covariance=covariance)


@pytest.mark.parametrize("d", [1, 3, 9, 25])
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_missing_cells_take_the_exact_em_step(covariance, d, isa):
    model = random_model(d, d, 2, covariance)
    x = model.sample(140, 0)[0]
    x[np.random.default_rng(0).random(x.shape) < 0.4 / np.sqrt(d)] = np.nan
    x[5] = np.nan
    fit = quiet_fit(x, init=model, method="em", tol=0, max_iter=1)
    assert_models_close(fit.model, textbook_step_with_gaps(model, x))


@pytest.mark.parametrize("init", STRATEGIES)
def test_missing_cells_under_every_strategy(init):
    x = FAITHFUL.copy()
    x[::5, 0] = x[::7, 1] = np.nan
    fit = mixem.fit(x, k=2, init=init)
    assert fit.log_likelihood == pytest.approx(
        mixem.fit(x, init=mixem.fit(FAITHFUL, k=2).model).log_likelihood, abs=2e-4
    )
    np.testing.assert_array_equal(fit.model.posterior(x)[0], fit.model.weights)


def test_large_data_with_missing_cells_is_searched_on_a_subsample():
    truth = random_model(1, 3, 3, gap=8)
    x = truth.sample(30_000, 0)[0].astype(np.float32)
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    fit = mixem.fit(x, k=3)
    assert 0 < fit.log_likelihood - log_likelihood(truth, x) < 40
    assert_same_fit(fit, mixem.fit(x, k=3, threads=1))


@pytest.mark.parametrize(
    "name", ["student-t", "factor-analyzer", "poisson", "independent", "uniform"]
)
def test_imputed_cells_are_conditional_means(name):
    model = CASES[name].model
    x = CASES[name].sample(20_000).x
    gaps = x.copy()
    gaps[:, 0] = np.nan
    filled = model.impute(gaps)
    np.testing.assert_array_equal(filled[:, 1:], x[:, 1:])
    error = x[:, 0] - filled[:, 0]
    assert error.var() < x[:, 0].var()
    for known in (1, np.tanh(x[:, 1]), np.tanh(x[:, -1] - x[:, -1].mean()), filled[:, 0] > 2):
        assert abs(np.mean(error * known)) < 4 * error.std() / np.sqrt(len(x))


def test_imputing_where_a_mean_is_not_plain():
    assert CASES["categorical"].model.impute([[2, np.nan, 0, 1]])[0, 1] == 1
    assert CASES["von-mises"].model.impute([np.nan])[0] == pytest.approx(-3.0, abs=0.3)
    line = CASES["regression"].model.impute(Sample([np.nan], covariates=[[1, 2]]))
    assert line[0] == pytest.approx(0.4 * 2 + 0.6 * 5)


def test_a_batch_takes_sets_with_different_fields():
    x = LIFETIMES["weibull"].sample(200, 0)[0][:, 0]
    sets = [
        cut(x, "right"),
        Sample(x),
        Sample(x, label=(x > 5) * 1, stratified=True),
        cut(x, "window"),
    ]
    fits = quiet(mixem.fit_many, sets, mixem.Weibull(), 2)
    for index in range(3):
        alone = mixem.fit(sets[index], mixem.Weibull(), 2)
        assert fits.bic[index] == pytest.approx(alone.bic, abs=1e-3)
    assert "window (0.3, 10.0), but most" in fits[3].message


def test_repeated_rows_are_counted_once():
    from mixem.inference.convergence import problem_at

    sample = CASES["poisson with exposure"].sample(5000)
    sample = remade(sample, exposure=sample.exposure.round().clip(1))
    rows = problem_at(mixem.fit(sample, mixem.Poisson(), 2))[0].steps.rows.sample
    assert len(rows) == len(np.unique(np.hstack([sample.x, sample.exposure]), axis=0))
    assert rows.weight.sum() == 5000


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"label": [0, 1.5, 0]}, "row 1 is 1.5"),
        ({"label": [0, -2, 0]}, "row 1 is -2"),
        ({"label": [0, 1]}, "each of the 3 rows"),
        ({"stratified": True}, "need a label"),
        ({"label": [0, -1, 1], "stratified": [True, True, False]}, "need a label, but row 1"),
        ({"upper": [1, 1, 3]}, "at least x.*row 1"),
        ({"upper": [1, np.nan, 3]}, "at least x.*row 1"),
        ({"window": (2, 5)}, r"window \(2, 5\), but row 0 is 1"),
        ({"window": (5, 0)}, "low below high"),
        ({"trials": [4, 4.5, 4]}, "whole numbers.*row 1"),
        ({"exposure": [1, 1, -1]}, "not negative, but row 2"),
        ({"covariates": [[0, 1], [1, np.nan], [2, 2]]}, "row 1, column 1 is nan"),
        ({"covariates": [0, 1]}, r"shape \(3,\)"),
    ],
)
def test_bad_fields_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Sample([1, 2, 3], **fields)


@pytest.mark.parametrize(
    ("sample", "options", "message"),
    [
        (Sample(IRIS[:100], label=SPECIES[:100]), {"k": 3}, "every row is labelled.*component 2"),
        (Sample(IRIS, label=SPECIES), {"k": 2}, "below k=2, but row 100 is 2"),
        (Sample(IRIS, label=SPECIES), {"init": 2 - SPECIES}, "row 0 has label 0, but init"),
        (Sample(IRIS, label=[-1] * 150), {}, "k is needed"),
        (Sample([1, 2], upper=[np.inf] * 2), {"k": 1}, "censored on the same side"),
        (Sample([0, 0], upper=[1, 2]), {"family": mixem.Gamma(), "k": 1}, "on the same side"),
        (np.c_[IRIS, [np.nan] * 150], {"k": 2}, "no observed value in column 4"),
        (Sample([1, 2, np.inf], upper=[1, 2, np.inf]), {"k": 1}, "finite, but row 2"),
        (
            Sample([1, 2, 3], window=(0, 4)),
            {"init": LIFETIMES["normal"], "fixed": "weights"},
            "window",
        ),
        (
            Sample([1, 2, 3], window=(0, 4)),
            {"k": 2, "prior": mixem.Prior(concentration=2)},
            "window",
        ),
        (Sample([-3, 1], upper=[-1, 1]), {"family": mixem.Gamma(), "k": 1}, "positive.*row 0"),
        (
            Sample([1, 0, 2], label=[0, 0, 1]),
            {"family": [mixem.PointMass(0), mixem.Poisson()]},
            "row 0.*label 0",
        ),
    ],
)
def test_samples_that_cannot_be_fitted_say_why(sample, options, message):
    with pytest.raises(ValueError, match=message):
        mixem.fit(sample, **options)


def test_a_sample_as_an_array_is_its_rows_and_never_loses_its_fields_unasked():
    from mixem.sklearn import GaussianMixture, MixtureModel

    sample = mixem.datasets.saxony()
    assert np.asarray(sample) is sample.x
    assert np.array(sample, int).tolist() == sample.x.tolist()
    assert np.array(sample).flags.writeable
    assert mixem.fit(np.asarray(mixem.datasets.faithful()), k=2).converged
    for takes_arrays in (Sample, GaussianMixture().fit, MixtureModel().fit, mixem.fit_weights):
        with pytest.raises(TypeError, match="not a Sample"):
            takes_arrays(sample)
