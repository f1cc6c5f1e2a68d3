"""Summaries and pictures show the model that was fitted."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import FAITHFUL

import mixem
from mixem import Regression, Sample

X = np.random.default_rng(0).uniform(1, 10, 200)
OTHER = np.random.default_rng(1).normal(3, 1, 200)


def drawn(picture, *arguments):
    return picture(*arguments, ax=Figure().subplots())


@pytest.mark.parametrize(
    "term", [lambda x, _: x**2, lambda x, _: np.log(x), lambda x, _: np.sin(x), np.multiply]
)
def test_terms_that_follow_from_the_drawn_covariate_move_with_it(term):
    table = pd.DataFrame({"x": X, "term": term(X, OTHER), "other": OTHER})
    y = np.random.default_rng(2).normal(table @ [1, -3, 2])
    fit = mixem.fit(Sample(y, covariates=table), Regression(), 1)
    grid, curve = drawn(mixem.plot.components, fit, "x").lines[0].get_data()
    usual = np.full(len(grid), OTHER.mean())
    expected = (
        np.c_[np.ones(len(grid)), grid, term(grid, usual), usual] @ fit.model.params["coef"][0]
    )
    np.testing.assert_allclose(curve, expected, atol=0.1)


def test_a_covariate_that_is_only_correlated_stays_at_its_mean():
    table = pd.DataFrame({"x": X, "near": X + OTHER})
    fit = mixem.fit(Sample(np.random.default_rng(2).normal(X), covariates=table), Regression(), 1)
    grid, curve = drawn(mixem.plot.components, fit, "x").lines[0].get_data()
    intercept, slope, near = fit.model.params["coef"][0]
    np.testing.assert_allclose(curve, intercept + slope * grid + near * table.near.mean())


def test_each_of_two_regressions_is_summarised_and_drawn():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": rng.normal(50 + 2 * X), "errors": rng.poisson(np.exp(X / 5))})
    family = mixem.Independent(
        [("time", Regression()), ("errors", Regression(response=mixem.Poisson()))]
    )
    fit = mixem.fit(Sample(table, covariates=pd.DataFrame({"x": X})), family, 1)
    for name, coef in zip(table, ("coef_0", "coef_1"), strict=True):
        lines = fit.summary(errors=False).splitlines()
        (line,) = [line for line in lines if line.startswith(f"{name}: coef x")]
        assert f"{coef} {name}: x" in fit.summary()
        assert float(line.split()[-1]) == pytest.approx(fit.model.params[coef][0, 1], rel=1e-5)
        ax = drawn(mixem.plot.components, fit, name)
        assert (len(ax.lines), ax.get_ylabel()) == (1, name)
        assert ax.lines[0].get_ydata().mean() == pytest.approx(table[name].mean(), rel=0.15)


@pytest.mark.parametrize("picture", [mixem.plot.components, mixem.plot.ellipses])
def test_a_legend_has_the_weights_of_the_summary(picture):
    """Short series that all begin in one state spend more rows there than the long run does."""
    order = np.argsort(FAITHFUL[:, 0]).reshape(2, -1).T.ravel()
    fit = mixem.fit(
        Sample(FAITHFUL[order], sequence=np.arange(272) // 3), k=2, latent=mixem.Markov()
    )
    labels = [text.get_text() for text in drawn(picture, fit).get_legend().get_texts()]
    assert labels[-2:] == [f"{c}: weight {w:.2g}" for c, w in enumerate(fit.model.weights)]


def test_screened_models_are_drawn_as_upper_bounds():
    selection = mixem.select(FAITHFUL, k=range(1, 7))
    is_screened = selection.table["status"] == "screened"
    solid, dotted, key = drawn(mixem.plot.selection, selection).lines
    assert 0 < is_screened.sum() < 6
    np.testing.assert_array_equal(np.isnan(solid.get_ydata()), is_screened)
    assert (dotted.get_markevery(), dotted.get_markerfacecolor()) == (is_screened.tolist(), "white")
    assert "upper bound" in key.get_label()
