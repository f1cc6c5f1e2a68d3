"""A mixed model's likelihood and effects, against grids and dense algebra; its file; its
commands."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mixed_models import (
    DATA,
    RESPONSES,
    as_one_normal,
    distribution,
    on_a_grid,
    parts,
    penicillin,
    simulated,
    with_two_levels,
)
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import mixem
from mixem import MixedModel, Sample

pytestmark = pytest.mark.filterwarnings("ignore::mixem.ConvergenceWarning")


def at(model, sample, **options):
    return mixem.fit_mixed(sample, init=model, max_iter=0, **options)


@pytest.mark.parametrize("kind", RESPONSES)
@pytest.mark.parametrize("slopes", [0, 1])
def test_one_factor_equals_a_grid(kind, slopes, isa):
    sample, model = simulated(kind, groups=6, rows=5, slopes=slopes, weighted=True)
    total, means, spreads = on_a_grid(model, sample, 201 if slopes else 401)
    assert at(model, sample, tol=1e-7).log_likelihood == pytest.approx(total, abs=1e-7)
    assert_allclose(model.effects(sample, return_std=True), [[means], [spreads]], atol=1e-6)


@given(
    st.sampled_from(list(RESPONSES)),
    st.integers(0, 999),
    st.integers(1, 5),
    st.sampled_from([1, 3, 70]),
)
def test_groups_of_any_size_equal_a_grid(kind, seed, groups, rows):
    sample, model = simulated(kind, seed, groups, rows + 3)
    fit = at(model, sample, tol=1e-7)
    assert fit.log_likelihood == pytest.approx(on_a_grid(model, sample, 1201)[0], abs=1e-7)


@pytest.mark.parametrize("deviation", [3, 10, 25])
@pytest.mark.parametrize("response", [mixem.Bernoulli(), mixem.Poisson()], ids=repr)
def test_quadrature_follows_groups_without_events(response, deviation):
    sample = Sample(np.r_[np.zeros(30), np.ones(10)], group=np.arange(40) // 10)
    model = MixedModel(response, coef=[-1], covariance=[deviation**2])
    assert at(model, sample).log_likelihood == pytest.approx(
        on_a_grid(model, sample, 9001)[0], abs=1e-5
    )


@pytest.mark.parametrize("slopes", [0, 2])
@pytest.mark.parametrize("crossed", [(), (7,), (150, 40), (3, 30, 200)])
def test_a_normal_response_equals_dense_algebra(slopes, crossed, isa):
    sample, model = simulated("normal", groups=120, rows=2, slopes=slopes, crossed=crossed)
    total, *moments = as_one_normal(model, sample)
    assert at(model, sample).log_likelihood == pytest.approx(total, abs=1e-7)
    found = [
        np.concatenate([item.ravel() for item in each])
        for each in model.effects(sample, return_std=True)
    ]
    assert_allclose(found, moments, atol=1e-8)


def test_nested_factors_need_no_dense_matrix():
    """One of all 60,000 effects would take 29 GB."""
    classes = np.arange(100_000) // 2
    y = np.random.default_rng(0).normal(size=len(classes))
    model = MixedModel(coef=[0], covariance=[0.5, 0.3], variance=1)
    found = at(model, Sample(y, group=np.column_stack([classes, classes // 5]))).log_likelihood
    school = np.eye(10) + 0.5 * np.kron(np.eye(5), np.ones((2, 2))) + 0.3
    assert found == pytest.approx(
        multivariate_normal(cov=school).logpdf(y.reshape(-1, 10)).sum(), abs=1e-5
    )


@pytest.mark.parametrize("kind", ["poisson", "bernoulli", "gamma"])
def test_a_crossed_likelihood_is_within_its_error_of_a_grid(kind):
    sample, model = simulated(kind, groups=5, rows=2, crossed=[2])
    fit = at(model, sample)
    error = fit.monte_carlo_error["log_likelihood"]
    assert fit.approximate
    assert abs(fit.log_likelihood - with_two_levels(model, sample)) < 4 * error < 0.1


@pytest.mark.parametrize("kind", ["negative binomial", "binomial"])
def test_simulated_effects_equal_a_grid(kind, isa):
    sample, model = simulated(kind, groups=6, slopes=1, crossed=[3])
    model = MixedModel(
        model.response,
        slopes=0,
        **model.params | {"covariance": [model.params["covariance"][0], 0]},
    )
    (means, none), (spreads, _) = model.effects(sample, return_std=True)
    assert_allclose([means, spreads], on_a_grid(model, sample, 81)[1:], atol=0.02)
    assert not none.any()


@pytest.mark.parametrize("kind", RESPONSES)
def test_predictions_are_means_at_the_effects(kind):
    sample, model = simulated(kind, slopes=1)
    fixed, z, (group,) = parts(model, sample)
    sizes = next((each[:, 0] for each in (sample.trials, sample.exposure) if each is not None), 1)
    eta = fixed + (model.effects(sample)[0][group] * z).sum(axis=1)
    assert_allclose(model.predict(sample), distribution(model, eta, sizes).mean())
    assert_allclose(
        model.predict(sample._with(group=None)), distribution(model, fixed, sizes).mean()
    )


@pytest.mark.parametrize("crossed", [(), (4,)])
def test_rows_without_a_response_are_predicted_and_change_nothing(crossed):
    sample, model = simulated("normal", crossed=crossed)
    y, keys = (
        np.r_[sample.x[:, 0], np.nan, np.nan],
        np.concatenate([sample.group, sample.group[:2]]),
    )
    keys[-1] = 999
    x = np.vstack([sample.covariates, sample.covariates[:2]])
    found, usual = model.predict(Sample(y, covariates=x, group=keys)), model.predict(sample)
    assert_allclose(found, [*usual, usual[0], parts(model, sample)[0][1]])
    assert model.predict(sample._rows(slice(0))).shape == (0,)


def test_effects_come_in_the_order_of_sorted_keys_and_factors_match_by_name():
    model = MixedModel(coef=[0], covariance=[1], variance=1)
    assert_allclose(
        model.effects(Sample([2, 4, 6], group=pd.Series(list("cab"))))[0], [[2], [3], [1]]
    )
    t, model = pd.read_csv(DATA / "penicillin.csv"), mixem.fit_mixed(penicillin()).model
    swapped = Sample(t.diameter, group=t[["sample", "plate"]])
    assert_allclose(model.predict(swapped), model.predict(penicillin()))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"coef": [[1, 2]]}, r"coef must have shape"),
        ({"covariance": np.eye(2)}, "a list"),
        ({"covariance": [np.eye(2)]}, r"must have shape \(1, 1\)"),
        ({"covariance": [-1]}, "semi-definite"),
        ({"variance": 0}, "positive"),
        ({"size": 1}, "has the parameters"),
        ({"slopes": [3]}, "slopes has 3"),
    ],
)
def test_a_wrong_model_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        MixedModel(**{"coef": [1, 2], "covariance": [1], "variance": 1} | changes)


def test_the_saved_file_opens(tmp_path):
    model = mixem.load(DATA / "model-v2-mixed.json")
    assert (model.response, model.factors, model.slopes) == (
        mixem.NegativeBinomial(),
        ("child", "nurse"),
        ("week",),
    )
    assert [each.tolist() for each in model.params["covariance"]] == [
        [[1, 0.1], [0.1, 0.25]],
        [[0.5]],
    ]
    for each in (model, simulated("binomial")[1], mixem.fit_mixed(mixem.datasets.sleep()).model):
        mixem.save(each, tmp_path / "model.json")
        assert mixem.load(tmp_path / "model.json") == each == pickle.loads(pickle.dumps(each))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"factors": ["a"]}, "2 different names"),
        ({"slopes": []}, "shape"),
        ({"slopes": {"a": 1}}, "slopes has 'a'"),
        ({"response": {"name": "weibull"}}, "response must be"),
        ({"covariate_levels": None}, "shape|coef"),
        ({"params": {"coef": [1]}}, "has the parameters"),
    ],
)
def test_a_damaged_file_is_refused(changes, words, tmp_path):
    document = json.loads((DATA / "model-v2-mixed.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(document | changes))
    with pytest.raises(ValueError, match=words):
        mixem.load(tmp_path / "model.json")


def test_the_command_line_predicts(run):
    mixem.save(model := mixem.fit_mixed(penicillin()).model, "model.json")
    text = (DATA / "penicillin.csv").read_text()
    for flags in ("", "--group sample,plate"):
        assert (
            run(f"predict model.json data.csv --columns diameter -o out.csv {flags}", text)[0] == 0
        )
        assert_allclose(pd.read_csv("out.csv")["mean"], model.predict(penicillin()))
    mixem.save(model := mixem.fit_mixed(mixem.datasets.sleep(), slopes="days").model, "model.json")
    assert (
        run("predict model.json data.csv -o out.csv", "subject,days,reaction\na,0,250\na,3,\n")[0]
        == 0
    )
    rows = Sample([250, np.nan], covariates=[0, 3], group=[0, 0])
    assert_allclose(pd.read_csv("out.csv")["mean"], model.predict(rows))
    assert "cannot be drawn" in run("sample model.json -n 7")[2]
