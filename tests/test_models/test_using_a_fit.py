"""Boundaries, margins, conditional distributions, the classification table, and values in fixed."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES, LIFETIMES
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import FAITHFUL, GALAXIES, STRATEGIES, line_model, quiet_fit
from scipy import stats
from scipy_families import log_joint, log_likelihood

import mixem
from mixem import Normal, Sample

WITHOUT_MARGINS = ["multinomial", "dirichlet-multinomial", "own family"]
SEVERAL = [
    name for name, case in CASES.items() if case.model._d > 1 and name not in WITHOUT_MARGINS
]


@settings(max_examples=40)
@given(
    st.floats(0.01, 0.99), st.floats(-9, 9), st.floats(1.001, 100), st.sampled_from([1e-9, 1, 1e9])
)
def test_normal_boundaries_are_the_roots_of_a_quadratic(weight, mean, variance, unit):
    model = line_model([weight, 1 - weight], [0, mean * unit], np.array([1, variance]) * unit**2)
    level = 2 * np.log(weight / (1 - weight)) + np.log(variance) + mean**2 / variance
    roots = np.roots([1 / variance - 1, -2 * mean / variance, level])
    roots = np.sort(roots.real[roots.imag == 0])
    np.testing.assert_allclose(model.boundaries() / unit, roots, rtol=1e-7, atol=1e-7)


def test_a_component_that_barely_wins_is_found():
    model = line_model([0.5 - 1 / 6 + 1e-9, 0.5 + 1 / 6 - 1e-9], [0.1, 0.1], [1, 4])
    shifted = line_model(model.weights, [0.1, 0.1001], [1, 4])
    for each in (model, shifted):
        assert len(found := each.boundaries()) == 2
        assert np.ptp(found) < 1e-3
        assert each.predict([found.mean()]) == 0


ONE_COLUMN = LIFETIMES | {
    name: case.model for name, case in CASES.items()
    if case.model._d == 1 and not any(word in name for word in ("regression", "von-mises", "own"))
}  # fmt: skip


@pytest.mark.parametrize("name", ONE_COLUMN)
def test_boundaries_are_where_the_likeliest_component_changes(name):
    model = ONE_COLUMN[name]
    x = np.unique(model.sample(3000, 0)[0])[int(name == "hurdle") :]
    likeliest, found = log_joint(model, x).argmax(axis=1), model.boundaries()
    np.testing.assert_array_equal(np.diff(found.searchsorted(x)) % 2, np.diff(likeliest) != 0)
    step = 0.5 if model.family.discrete else 1e-9 * abs(found)
    assert (model.predict(found - step) != model.predict(found + step)).all()


def test_the_summary_of_one_column_shows_them():
    fit = mixem.fit(FAITHFUL[:, 1], k=2)
    assert f"{fit.model.boundaries()[0]:.6g}" in fit.summary().splitlines()[-1]
    assert "boundaries" not in mixem.fit(FAITHFUL, k=2).summary()
    assert mixem.fit(FAITHFUL[:, 1], k=1).model.boundaries().shape == (0,)


@pytest.mark.parametrize("name", SEVERAL)
def test_margins_and_conditionals_multiply_to_the_joint_density(name, tmp_path):
    model, fields = CASES[name].model, CASES[name].fields
    x = CASES[name].sample(4).x
    trials = {"trials": 40} if "trials" in fields else {}
    order = np.random.default_rng(0).permutation(model._d).tolist()
    for split in range(1, model._d):
        known, rest = order[:split], sorted(order[split:])
        margin, hidden = model.marginal(known), np.where(np.isin(range(model._d), known), x, np.nan)
        logs = margin.logpdf(Sample(x[:, known], **trials))
        np.testing.assert_allclose(logs, model.logpdf(Sample(hidden, **trials)), atol=1e-12)
        mixem.save(margin, tmp_path / "model.json")
        assert mixem.load(tmp_path / "model.json") == margin
        for row, log in zip(x, logs, strict=True) if not trials else ():
            given_some = model.conditional(dict(zip(known, row[known], strict=True)))
            assert log + given_some.logpdf(row[None, rest]) == pytest.approx(
                model.logpdf(row[None])
            )


@pytest.mark.parametrize("covariance", ["tied", "diag", "spherical", "EEV", "VVI"])
def test_margins_of_every_structure_keep_names(covariance):
    model = mixem.fit(mixem.datasets.faithful(), Normal(covariance), 2).model
    waiting = model.marginal("waiting")
    assert waiting.columns == model.conditional({"eruptions": 3}).columns == ("waiting",)
    np.testing.assert_allclose(waiting.logpdf([60]), model.logpdf([[np.nan, 60]]))
    turned = model.marginal(["waiting", "eruptions"])
    np.testing.assert_allclose(turned.logpdf([[60, 3]]), model.logpdf([[3, 60]]))


def test_a_level_may_be_given_by_name_and_a_chain_has_margins():
    table = pd.DataFrame(
        {
            "x": FAITHFUL[:, 0],
            "kind": pd.Categorical(np.where(FAITHFUL[:, 1] > 68, "long", "short")),
        }
    )
    family = mixem.Independent([("x", Normal()), ("kind", mixem.Categorical())])
    model = mixem.fit(table, family, 2).model
    assert model.conditional({"kind": "short"}).weights[0] > 0.9
    assert model.marginal("kind").levels == (("long", "short"),)
    chain = mixem.fit(FAITHFUL, k=2, latent=mixem.Markov()).model
    hidden = FAITHFUL * [np.nan, 1]
    np.testing.assert_allclose(chain.marginal(1).logpdf(FAITHFUL[:, 1]), chain.logpdf(hidden))


@pytest.mark.parametrize(
    ("name", "call", "words"),
    [
        ("normal", lambda model: model.marginal("a"), "no column 'a'"),
        ("normal", lambda model: model.marginal([0, 0]), "different"),
        ("normal", lambda model: model.conditional({0: 1, 1: 1}), "none is left"),
        ("normal", lambda model: model.conditional({0: np.nan}), "finite"),
        ("normal", lambda model: model.boundaries(), "one variable"),
        ("poisson", lambda model: model.conditional({0: -1}), "whole numbers"),
        ("regression", lambda model: model.boundaries(), "covariates"),
        *((name, lambda model: model.marginal(0), "only some") for name in WITHOUT_MARGINS),
    ],
)
def test_what_has_no_answer_is_refused(name, call, words):
    with pytest.raises(ValueError, match=words):
        call(CASES[name].model)


def test_the_classification_table():
    weight = np.arange(272) % 3
    fit = mixem.fit(Sample(FAITHFUL[:, 1], weight=weight), k=2)
    posterior = fit.model.posterior(FAITHFUL[:, 1].repeat(weight))
    entropy, table = fit.classification()
    assert entropy == pytest.approx(1 - stats.entropy(posterior, base=2, axis=1).mean())
    np.testing.assert_allclose(
        table, pd.DataFrame(posterior).groupby(posterior.argmax(axis=1)).mean()
    )
    assert mixem.fit(FAITHFUL, k=1).classification() == (1, [[1]])


def test_a_group_counts_once_in_it():
    keys = np.arange(272) % 200
    fit = mixem.fit(sample := Sample(FAITHFUL[:, 1], group=keys), k=2)
    entropy = stats.entropy(fit.model.posterior(sample)[:200], base=2, axis=1).mean()
    assert fit.classification().relative_entropy == pytest.approx(1 - entropy)


@pytest.mark.parametrize("name", CASES)
def test_values_in_fixed_are_held_while_the_search_runs(name):
    truth, sample = CASES[name].model, CASES[name].sample(300)
    first = next(iter(truth.params))
    names = truth.params if name in ("own family", "beta-binomial") else [first]
    is_whole = "shared" in repr(truth) or len(truth.params[first]) == 1
    values = {n: truth.params[n] if is_whole else [None, truth.params[n][1]] for n in names}
    masks = dict.fromkeys(names, is_whole or [False, True])
    fit = quiet_fit(sample, truth.family, 2, fixed=values)
    held = quiet_fit(sample, init=truth, fixed=masks)
    np.testing.assert_array_equal(fit.model.params[first][-1], truth.params[first][-1])
    assert fit.n_params == held.n_params
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample), abs=1e-7)
    assert fit.log_likelihood > held.log_likelihood - 0.01


@pytest.mark.parametrize("init", STRATEGIES)
def test_values_go_with_every_start(init):
    fixed = {"mean": [None, 10, None], "covariance": 2, "weights": [None, 0.1, None]}
    fit = quiet_fit(GALAXIES, k=3, init=init, fixed=fixed)
    assert (fit.n_params, fit.model.weights[1], fit.model.params["mean"][1]) == (3, 0.1, 10)
    assert (fit.model.params["covariance"] == 2).all()
    assert fit.model.params["mean"][0] < fit.model.params["mean"][2]  # the free ones are sorted
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, GALAXIES))


def test_numbers_are_values_and_booleans_are_masks():
    start = line_model([0.5, 0.5], [2.5, 4], [1, 1])
    means = [
        quiet_fit(FAITHFUL[:, 0], init=start, fixed={"mean": each}).model.params["mean"][:, 0]
        for each in ([1, 0], [True, False], np.array([True, False]))
    ]
    assert means[0].tolist() == [1, 0]
    assert means[1][0] == means[2][0] == 2.5
    assert means[1][1] != 4


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"mean": [True, None]}, "booleans, or numbers and None"),
        ({"mean": [True, False]}, "from init"),
        ({"mean": [0, None, None]}, "each of the 2 components"),
        ({"mean": [[0, None], None]}, "all of a component's mean or none"),
        ({"mean": [[0, 1, 2], None]}, r"shape \(2,\)"),
        ({"covariance": 1}, r"shape \(2, 2\)"),
        ({"covariance": [-np.eye(2), None]}, "in fixed, covariance of component 0 is not positive"),
        ({"weights": [1.5, None]}, "sum to 1"),
        ({"rate": [1, None]}, "a name in fixed"),
    ],
)
def test_bad_values_are_refused(fixed, words):
    with pytest.raises(ValueError, match=words):
        mixem.fit(FAITHFUL, k=2, fixed=fixed)
