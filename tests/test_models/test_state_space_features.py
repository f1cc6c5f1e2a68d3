"""Inputs, the diffuse start, matrices by row, known noise and `after`, in a given model."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from state_reference import case, conditioned, joint
from state_spaces import level, structural

import mixem
from mixem import Sample, StateSpace
from mixem.models.residuals import quantile_residuals

FEATURES = ["inputs", "diffuse", "by_row", "known", "inputs diffuse by_row known"]
DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize(("m", "d"), [(1, 1), (3, 1), (3, 2), (6, 3)])
def test_against_the_joint_density(m, d, features):
    model, sample, (x, inputs, known) = case(m + d, m, d, features)
    n, (total, mean, covariance) = len(x), conditioned(model.params, x, inputs, known)
    assert_allclose(model.logpdf(sample).sum(), total, rtol=1e-9)
    means, covariances = model.smooth(sample)
    blocks = covariance[: n * m, : n * m].reshape(n, m, n, m)[range(n), :, range(n)]
    assert_allclose(means.ravel(), mean[: n * m], rtol=1e-7, atol=1e-8)
    assert_allclose(covariances, blocks, rtol=1e-6, atol=1e-8)
    assert_allclose(model.impute(sample).ravel(), mean[n * m :], rtol=1e-7, atol=1e-8)
    earlier = np.where(np.arange(n)[:, None] > 14, np.nan, x)
    mean = conditioned(model.params, earlier, inputs, known)[1]
    assert_allclose(model.filter(sample)[0][14], mean[14 * m : 15 * m], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("features", FEATURES)
def test_residuals_are_the_standardised_innovations(features):
    model, sample, (x, inputs, known) = case(1, 3, 1, features)
    found, row = quantile_residuals(model, sample, 0), np.flatnonzero(~np.isnan(x))[-1]
    earlier = np.where(np.arange(len(x))[:, None] >= row, np.nan, x)
    _, mean, covariance = conditioned(model.params, earlier, inputs, known)
    place = row - len(x)
    assert_allclose(found[row], (x[row, 0] - mean[place]) / covariance[place, place] ** 0.5)
    assert np.isnan(found[~np.isnan(x[:, 0])]).sum() == 2 * ("diffuse" in features)


@pytest.mark.parametrize("features", ["inputs", "inputs by_row"])
def test_draws_have_the_joint_distribution(features):
    model, _, (_, inputs, _) = case(0, 2, 2, features, n=5)
    x, states = model._drawn(40_000, 5, np.random.default_rng(0), np.tile(inputs, (40_000, 1, 1)))
    draws = np.hstack([states.reshape(len(x), -1), x.reshape(len(x), -1)])
    mean, _, covariance = joint(model.params, 5, inputs)
    scale = covariance.diagonal() ** 0.5
    assert abs((draws.mean(axis=0) - mean) / scale).max() < 0.025
    assert abs((np.cov(draws.T) - covariance) / np.outer(scale, scale)).max() < 0.035


def diffuse(kind, noise=0.2):
    params = dict(structural(kind, 1.0, noise).params)
    first = np.where(params["initial_covariance"] > 0, np.inf, 0)
    return StateSpace(**params | {"initial_covariance": first})


@pytest.mark.parametrize("noise", [0.2, 0])
@pytest.mark.parametrize("kind", ["slope", "season"])
def test_each_row_against_statsmodels(kind, noise):
    models = pytest.importorskip("statsmodels.tsa.statespace.mlemodel")
    model = diffuse(kind, noise)
    x = model.sample(40, 0)[0] + 100
    x[[0, 1, 4, 5, 20]] = np.nan
    transition, view, moves, noises, mean, _ = (p.copy() for p in model.params.values())
    peer = models.MLEModel(x, len(mean), initialization="diffuse")
    peer["transition"], peer["design"], peer["selection"] = transition, view, np.eye(len(mean))
    peer["state_cov"], peer["obs_cov"] = moves, noises
    theirs = peer.ssm.smooth()
    assert_allclose(model.logpdf(x), theirs.llf_obs, atol=1e-9)
    assert_allclose(model.smooth(x)[0], theirs.smoothed_state.T, atol=1e-9)
    assert_allclose(model.smooth(x)[1], theirs.smoothed_state_cov.transpose(2, 0, 1), atol=1e-9)
    means, covariances = model.filter(x)
    is_known = np.isfinite(covariances.diagonal(axis1=1, axis2=2))
    assert not is_known[:2].any()
    assert is_known[theirs.nobs_diffuse - 1 :].all()
    assert not is_known[theirs.nobs_diffuse - 2].all()
    assert_allclose(means[is_known], theirs.filtered_state.T[is_known], atol=1e-9)


def test_a_long_gap_and_a_distant_level_do_not_change_a_diffuse_likelihood():
    model = diffuse("slope")
    x = model.sample(50, 0)[0].round(3)
    total = model.logpdf(x).sum()
    assert_allclose(model.logpdf(np.r_[np.full((300, 1), np.nan), x]).sum(), total, atol=1e-7)
    assert_allclose(model.logpdf(x + 1e8).sum(), total, atol=1e-6)


def test_an_undetermined_start_is_refused():
    with pytest.raises(ValueError, match="too few observed rows"):
        diffuse("season").smooth([1.0, 2.0, np.nan, 3.0])
    blind = StateSpace(**diffuse("slope").params | {"transition": np.eye(2)})
    with pytest.raises(ValueError, match="no column ever sees state 1"):
        blind.logpdf(np.arange(30.0))
    with pytest.raises(ValueError, match="cannot tell some of the states apart"):
        StateSpace(**blind.params | {"observation": [[1, 0.3]]}).logpdf(np.arange(30.0))


@pytest.mark.parametrize("features", ["", "inputs", "inputs diffuse known"])
def test_after_equals_one_pass(features):
    model, sample, _ = case(0, 3, 2, features)
    whole, later = model.logpdf(sample), model.after(sample._rows(slice(8)))
    residuals = quantile_residuals(model, sample, 0)
    for row in range(8, len(sample)):
        one = sample._rows(slice(row, row + 1))
        assert_allclose(later.logpdf(one), whole[row], atol=1e-10)
        assert_allclose(quantile_residuals(later, one, 0)[0], residuals[row], atol=1e-10)
        later = later.after(one)
    assert len(pickle.dumps(later)) == len(pickle.dumps(model.after(sample)))


def test_a_forecast_takes_the_later_inputs():
    model, sample, (x, inputs, _) = case(0, 3, 2, "inputs diffuse")
    x[-2:] = np.nan
    _, mean, covariance = conditioned(model.params, x, inputs)
    means, covariances = model.forecast(sample._rows(slice(-2)), 2, covariates=inputs[-2:])
    assert_allclose(means.ravel(), mean[-4:])
    assert_allclose(covariances[1], covariance[-2:, -2:])
    with pytest.raises(ValueError, match="needs covariates"):
        model.forecast(sample, 2)


def test_interleaved_series_keep_their_rows():
    model, sample, (x, inputs, known) = case(0, 2, 2, "inputs by_row known")
    found = model.logpdf(sample._with(sequence=np.arange(len(x)) % 2))
    params = {n: v[1::2] if v.ndim > 2 else v for n, v in model.params.items()}
    assert_allclose(found[1::2].sum(), conditioned(params, x[1::2], inputs[1::2], known[1::2])[0])


@pytest.mark.parametrize("features", ["", *FEATURES])
def test_files(features, tmp_path):
    model, sample, _ = case(0, 2, 2, features)
    for each in [model] if model._by_row else [model, model.after(sample)]:
        mixem.save(each, path := tmp_path / "model.json")
        assert mixem.load(path) == each == pickle.loads(pickle.dumps(each))
    assert ('"version": 2' in path.read_text()) == (features in ("", "known", "diffuse"))


def test_a_saved_file_of_version_3():
    model = mixem.load(DATA / "model-v3-state-space.json")
    assert np.isinf(model.params["initial_covariance"].diagonal()).all()
    parts = model.decompose(Sample(np.arange(9.0) ** 2, covariates=np.arange(9) == 4))
    assert list(parts) == ["level", "slope", "season", "regression", "noise"]


def test_refusals():
    model, sample, _ = case(0, 2, 1, "transition")
    for call, text in [
        (lambda: model.logpdf(sample.x[:5]), "each of 25 rows, but the data have 5"),
        (lambda: model.sample(3), "each of 25 rows"),
        (lambda: model.forecast(sample), "rows that the model lacks"),
        (lambda: model.after(sample), "rows that the model lacks"),
        (lambda: model.decompose(sample), "fitted with trend"),
        (lambda: level().sample(3, covariates=np.ones(3)), "unless it has state_coef"),
        (lambda: level().after(Sample([1, 2], sequence=[0, 1])), "for one series"),
        (lambda: level(first=-np.inf), "must be finite, but for inf"),
        (lambda: StateSpace(**level().params, state_coef=[1, 2], observation_coef=1), "a column"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()
