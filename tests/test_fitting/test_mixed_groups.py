"""What a fitted mixed model keeps of its groups, and what the data cannot determine of it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from mixed_models import as_one_normal, on_a_grid, penicillin, simulated
from reference import DATA, quiet

import mixem
from mixem import DegenerateWarning, Sample


def without_responses(sample):
    names = ("covariates", "group", "trials", "exposure")
    return Sample(np.full(len(sample), np.nan), **{name: getattr(sample, name) for name in names})


@pytest.mark.parametrize("kind", ["normal", "poisson", "binomial"])
def test_new_rows_of_fitted_groups_get_their_effects(kind, tmp_path):
    sample, _ = simulated(kind, slopes=1)
    model = quiet(mixem.fit_mixed, sample, simulated(kind)[1].response, slopes=[0]).model
    _, means, deviations = on_a_grid(model, sample, 341)
    found = model.effects(return_std=True)
    np.testing.assert_allclose([found[0][0], found[1][0]], [means, deviations], atol=1e-4)
    mixem.save(model, tmp_path / "model.json")
    expected = model.predict(without_responses(sample))
    np.testing.assert_allclose(expected, model.predict(sample), rtol=1e-4, atol=1e-6)
    for kept in (mixem.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(kept.predict(without_responses(sample)), expected)


def test_crossed_factors_keep_theirs_and_a_new_group_has_none():
    sample = penicillin()
    model = mixem.fit_mixed(sample).model
    np.testing.assert_allclose(
        np.vstack(model.effects())[:, 0], as_one_normal(model, sample)[1], atol=1e-6
    )
    plate, batch = sample.group[0]
    new = Sample([np.nan] * 2, group=pd.DataFrame({"plate": [plate, 999], "sample": [batch] * 2}))
    expected = [model.predict(sample)[0], model.params["coef"][0] + model.effects()[1][0, 0]]
    np.testing.assert_allclose(model.predict(new), expected)


@pytest.mark.parametrize(
    "keys",
    [
        np.array(["=1+1", "b", "c", "7"]),
        np.array([2**62, 2**62 + 1, 0, -5]),
        np.array([0.5, 1, 2, 3]),
        np.arange("2024-01", "2024-05", dtype="datetime64[M]").astype("datetime64[D]"),
    ],
    ids=lambda keys: str(keys.dtype),
)
def test_every_kind_of_key_is_found_again_in_a_file(keys, tmp_path):
    y = np.random.default_rng(0).normal(np.repeat([0, 10, 20, 30], 5), 0.1)
    mixem.save(mixem.fit_mixed(Sample(y, group=keys.repeat(5))).model, tmp_path / "model.json")
    found = mixem.load(tmp_path / "model.json").predict(Sample([np.nan] * 4, group=keys[::-1]))
    np.testing.assert_allclose(found, [30, 20, 10, 0], atol=0.2)


def test_only_a_model_with_groups_needs_version_3(tmp_path):
    model = mixem.load(DATA / "model-v3-mixed.json")
    new = Sample([np.nan], covariates=[5], group=[1])
    assert model.predict(new) == pytest.approx(251.405 + 2.816 + 5 * (10.467 + 9.076), abs=0.01)
    bare = mixem.MixedModel(slopes=[0], **model.params)
    for each, version in ((model, 3), (bare, 2)):
        mixem.save(each, tmp_path / "model.json")
        assert json.loads((tmp_path / "model.json").read_text())["version"] == version
    with pytest.raises(ValueError, match="keeps no fitted groups"):
        bare.effects()


@pytest.mark.parametrize("shift", [3e4, 3e7, 1.7e9])
def test_a_slope_on_a_covariate_far_from_zero_predicts_the_same(shift, tmp_path):
    sample, _ = simulated("normal", slopes=1)
    near = mixem.fit_mixed(sample, slopes=[0], tol=1e-9)
    far = Sample(sample.x, covariates=np.add(sample.covariates, [shift, 0]), group=sample.group)
    fit = mixem.fit_mixed(far, slopes=[0], tol=1e-9)
    mixem.save(fit.model, tmp_path / "model.json")
    for rows in (far, without_responses(far)):
        found = mixem.load(tmp_path / "model.json").predict(rows)
        np.testing.assert_allclose(found, near.model.predict(sample), atol=1e-4)
    errors, expected = (mixem.standard_errors(each)["coef"][1:] for each in (fit, near))
    np.testing.assert_allclose(errors, expected, rtol=1e-3)


def test_two_factors_that_group_alike_are_not_identified():
    sample, _ = simulated("normal")
    one = mixem.fit_mixed(sample)
    keys = pd.DataFrame({"school": sample.group.ravel(), "head": 100 - sample.group.ravel()})
    with pytest.warns(DegenerateWarning, match="'school: var.* 'head: var.* not identified.*alike"):
        fit = mixem.fit_mixed(Sample(sample.x, covariates=sample.covariates, group=keys))
    assert (fit.status, fit.n_params) == ("converged", one.n_params)
    errors = quiet(mixem.standard_errors, fit)
    assert np.isnan(errors["covariance"]).all()
    np.testing.assert_allclose(errors["coef"], mixem.standard_errors(one)["coef"], rtol=1e-2)


@pytest.mark.parametrize("times", [np.arange(120) // 60, np.arange(120) % 2])
def test_a_slope_that_the_groups_cannot_tell_is_not_identified(times):
    """It is on a property of whole groups, or each group has two rows at the same two times."""
    rng, group = np.random.default_rng(0), np.arange(120) // 2
    y = rng.normal(size=60)[group] + rng.normal(size=120) * (1 + times)
    with pytest.warns(DegenerateWarning, match="not identified.*drop a slope"):
        fit = mixem.fit_mixed(Sample(y, covariates=times, group=group), slopes=[0])
    assert fit.n_params == 5


def test_separation_names_its_column_and_keeps_the_other_errors():
    rng, group = np.random.default_rng(1), np.arange(1000) % 20
    table = pd.DataFrame({"age": rng.random(1000), "rare_mark": np.arange(1000) >= 999})
    y = rng.normal(size=20)[group] * 0.5 > rng.logistic(size=1000)
    with pytest.warns(DegenerateWarning, match="term 'rare_mark' has no finite estimate"):
        fit = mixem.fit_mixed(Sample(y, covariates=table, group=group), mixem.Bernoulli())
    rest = Sample(y[:-1], covariates=table.age[:-1], group=group[:-1])
    expected = mixem.standard_errors(mixem.fit_mixed(rest, mixem.Bernoulli()))
    errors = quiet(mixem.standard_errors, fit)
    np.testing.assert_allclose(errors["coef"], [*expected["coef"], np.nan], rtol=1e-3)
    np.testing.assert_allclose(errors["covariance"], expected["covariance"], rtol=1e-3)


def test_dependent_covariates_are_named():
    sample, _ = simulated("normal")
    a, b = sample.covariates.T
    table = pd.DataFrame({"a": a, "b": b, "twice": 2 * b})
    with pytest.warns(DegenerateWarning, match="terms 'b' and 'twice' is not identified"):
        fit = mixem.fit_mixed(Sample(sample.x, covariates=table, group=sample.group))
    expected = mixem.standard_errors(mixem.fit_mixed(sample))["coef"][:2]
    errors = quiet(mixem.standard_errors, fit)["coef"]
    np.testing.assert_allclose(errors, [*expected, np.nan, np.nan], rtol=1e-3)
