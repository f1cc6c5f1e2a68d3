"""Inference for state spaces with inputs, a diffuse start, equal entries or matrices by row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from state_reference import conditioned
from state_series_cases import gradient_of, seasonal, shared_trend

import mixem
from mixem import Sample, StateSpace, fit_state_space


def direct_errors(total, point):
    hessian = gradient_of(lambda at: gradient_of(total, at, 1e-4), np.asarray(point), 1e-4)
    return np.linalg.inv(-hessian).diagonal() ** 0.5


def test_errors_with_equal_entries():
    sample, options, build, _ = shared_trend(0)
    fit = fit_state_space(sample, tol=1e-9, **options)
    names = "state_covariance", "noise_covariance", "initial_mean", "state_coef", "observation_coef"
    point, found = (
        [each[name].flat[-1] for name in names]
        for each in (fit.model.params, mixem.standard_errors(fit))
    )

    def total(free):
        return conditioned(build([*free[:2] ** 0.5, *free[2:]]), sample.x, sample.covariates)[0]

    assert_allclose(found, direct_errors(total, point), rtol=1e-3)
    drawn = mixem.bootstrap(fit, replicates=20, kind="parametric").standard_errors
    assert drawn["noise_covariance"][0, 0] == drawn["noise_covariance"][1, 1] > 0
    fits = mixem.fit_many([shared_trend(1)[0], sample], tol=1e-9, **options)
    assert_allclose(mixem.standard_errors(fits)["state_coef"][1], found[3], rtol=1e-6)


def test_errors_of_a_structural_model():
    y, inputs = seasonal(0, 60)
    fit = fit_state_space(Sample(y, covariates=inputs), trend="level", season=4, tol=1e-9)
    table = fit.estimates()
    names = "state_covariance", "noise_covariance", "observation_coef"
    rows = np.concatenate([np.flatnonzero(table["parameter"] == name) for name in names])

    def total(free):
        values = np.diag([*free[:2], 0, 0]), free[None, 2:3], free[None, 3:]
        params = fit.model.params | dict(zip(names, values, strict=True))
        return conditioned(params, y[:, None], inputs)[0]

    wanted = direct_errors(total, table["estimate"][rows])
    assert_allclose(table["standard_error"][rows], wanted, rtol=1e-3)
    drawn = mixem.bootstrap(fit, replicates=200, kind="parametric").standard_errors
    assert_allclose(drawn["observation_coef"][0], wanted[3:], rtol=0.2)
    fits = mixem.fit_many([Sample(y, covariates=inputs)] * 2, init=fit.model, tol=1e-9)
    assert_allclose(mixem.standard_errors(fits)["observation_coef"][1, 0], wanted[3:], rtol=1e-3)


def test_errors_with_matrices_by_row():
    rng = np.random.default_rng(0)
    start = StateSpace(
        transition=1, observation=rng.normal(size=(80, 1, 1)), state_covariance=0.3,
        noise_covariance=1, initial_mean=0, initial_covariance=np.inf,
    )  # fmt: skip
    x, known = start.sample(80, 1)[0], rng.uniform(0, 0.2, (80, 1, 1))
    sample, names = Sample(x, error_variance=known), ("state_covariance", "noise_covariance")
    fit = fit_state_space(sample, init=start, fixed=["transition"], tol=1e-9)

    def total(free):
        params = start.params | dict(zip(names, free.reshape(2, 1, 1), strict=True))
        return conditioned(params, x, None, known)[0]

    wanted = direct_errors(total, [fit.model.params[name].item() for name in names])
    assert_allclose(fit.estimates()["standard_error"], wanted, rtol=1e-3)
    drawn = mixem.bootstrap(fit, replicates=200, kind="parametric").standard_errors
    assert_allclose([drawn[name].item() for name in names], wanted, rtol=0.3)
    still = StateSpace(**start.params | {"state_covariance": 0})
    small = fit_state_space(sample, init=still, fixed=["transition", "state_covariance"])
    assert mixem.likelihood_ratio_test(small, fit, replicates=19).p_value == 0.05


def test_likelihood_ratio_tests():
    y, inputs = seasonal(0)
    inputs = np.c_[inputs, np.random.default_rng(1).normal(size=len(y))]
    none, two, three = (
        fit_state_space(Sample(y, covariates=u), trend="level", season=4)
        for u in (None, inputs[:, :2], inputs)
    )
    assert mixem.likelihood_ratio_test(none, two, replicates=0).chi_squared_p_value < 1e-10
    test = mixem.likelihood_ratio_test(two, three, replicates=300)
    assert test.df == 1
    assert abs(test.p_value - test.chi_squared_p_value) < 0.1
    with pytest.raises(ValueError, match="diffuse states of small and large differ"):
        mixem.likelihood_ratio_test(fit_state_space(y, trend="level"), none, replicates=0)
    sample, options, _, _ = shared_trend(0)
    tied, free, other = (
        fit_state_space(sample, **options | {"equal": equal})
        for equal in (options["equal"], (), {"state_coef": 0, "observation_coef": [0, 1, 1]})
    )
    assert mixem.likelihood_ratio_test(tied, free, replicates=0).df == 3
    assert mixem.likelihood_ratio_test(tied, other, replicates=0).chi_squared_p_value > 0
    variances = {"equal": {"noise_covariance": np.eye(3)}}
    test = mixem.likelihood_ratio_test(
        fit_state_space(sample, **options | variances), other, replicates=0
    )
    assert "equal" in test.message


def test_the_picture_has_the_regression():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    y, inputs = seasonal(0)
    fit = fit_state_space(sample := Sample(y, covariates=inputs), trend="level", season=4)
    line = mixem.plot.series(fit).lines[0].get_ydata()
    pyplot.close("all")
    assert_allclose(line, y - fit.model.decompose(sample)["noise"])
