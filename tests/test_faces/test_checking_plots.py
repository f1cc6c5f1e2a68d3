"""The residual and profile plots show the numbers that they say."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES
from matplotlib.figure import Figure
from scipy import stats

import mixem
from mixem import Sample, datasets, plot
from mixem.models.residuals import quantile_residuals


@pytest.fixture
def ax():
    return Figure().subplots()


def points(ax):
    return [line.get_xydata() for line in ax.lines if line.get_marker() != "None"]


def profiles(ax):
    return np.array([xy[~np.isnan(xy[:, 1]), 0] for xy in points(ax)])


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def fitted(name, n=300):
    return mixem.fit(CASES[name].sample(n), init=CASES[name].model)


@pytest.mark.parametrize("kind", ["mixture", "state space", "mixed model"])
def test_the_points_are_the_sorted_residuals_within_a_band_of_order_statistics(kind, ax):
    data, fitter = {
        "mixture": (datasets.earthquakes(), lambda x: mixem.fit(x, mixem.Poisson(), k=2)),
        "state space": (datasets.nile(), lambda x: mixem.fit_state_space(x, 1)),
        "mixed model": (datasets.sleep(), mixem.fit_mixed),
    }[kind]
    fit, n = fitter(data), len(data)
    (shown,) = points(plot.residuals(fit, seed=5, ax=ax))
    assert shown[:, 1].tolist() == sorted(quantile_residuals(fit.model, data, 5))
    assert shown[:, 0] == pytest.approx(stats.probplot(shown[:, 1])[0][0], abs=0.06)
    highest = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert highest == pytest.approx(stats.norm.ppf(0.975 ** (1 / n)))


def test_each_of_the_rows_that_a_weight_stands_for_gets_a_residual(ax):
    boys = datasets.saxony()
    (shown,) = points(plot.residuals(mixem.fit(boys, mixem.Binomial(12), k=2), ax=ax))
    assert len(boys) < len(np.unique(shown[:, 1])) == len(shown) < boys.weight.sum()
    assert shown[-1, 0] == pytest.approx(stats.norm.isf(0.625 / (boys.weight.sum() + 0.25)))
    assert abs(shown[:, 1] - shown[:, 0])[abs(shown[:, 0]) < 2].max() < 0.1


def test_columns_are_apart_chosen_or_pooled():
    fit = mixem.fit(datasets.faithful(), k=2)
    assert len(points(plot.residuals(fit, ax=Figure().subplots()))) == 2
    (shown,) = points(plot.residuals(fit, "waiting", ax=Figure().subplots()))
    assert shown[-1, 1] == quantile_residuals(fit.model, datasets.faithful(), 0)[:, 1].max()
    assert (
        "7 columns pooled"
        in plot.residuals(fitted("bernoulli"), ax=Figure().subplots()).get_ylabel()
    )
    with pytest.raises(ValueError, match="no residual to show"):
        plot.residuals(fitted("multinomial"), 2)
    with pytest.raises(TypeError, match="what fit returns"):
        plot.residuals(fit.model)


def test_item_probabilities_are_named_by_their_levels(ax):
    codes = CASES["categorical"].sample(500).x.astype(int)
    table = pd.DataFrame(
        np.array(["no", "some", "yes"])[codes], columns=["a", "$b$", "c", "d" * 99]
    )
    fit = mixem.fit(table.astype("category"), mixem.Categorical(), k=2)
    plot.profiles(fit, ["$b$", "a"], ax=ax)
    p = fit.model.params["p"]
    assert labels(ax) == [r"\$b\$: some", "a: no", "a: some", "a: yes"]
    assert np.array_equal(profiles(ax), np.column_stack([p[:, 1, 1], p[:, 0]]))
    assert len(labels(plot.profiles(fit, ax=Figure().subplots()))[-1]) < 50


def test_codes_that_never_occur_have_no_row(ax):
    ratings = CASES["categorical"].sample(500).x + 1
    plot.profiles(mixem.fit(ratings, mixem.Categorical(), k=2), [0, 1], ax=ax)
    assert labels(ax) == ["x0: 1", "x0: 2", "x0: 3", "x1: 2"]


def test_means_are_standardised_where_the_units_differ(ax):
    x = datasets.faithful().x
    fit = mixem.fit(x, k=2)
    mean = fit.model.params["mean"]
    assert profiles(plot.profiles(fit, ax=ax)) == pytest.approx((mean - x.mean(0)) / x.std(0))
    raw = plot.profiles(fit, standardize=False, ax=Figure().subplots())
    assert (raw.get_xlabel(), profiles(raw).tolist()) == ("mean", mean.tolist())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bernoulli", lambda p: p),
        ("binomial with trials", lambda p: p),
        ("poisson with exposure", lambda rate: rate),
        ("gamma", lambda shape, scale: shape * scale),
        ("dirichlet-multinomial", lambda alpha: alpha / alpha.sum(axis=1, keepdims=True)),
        ("point-mass", lambda rate: np.vstack([[0], rate])),
        ("independent", lambda mean, p, rate, **_: np.c_[mean[:, 0], p[:, 0], mean[:, 1], rate]),
    ],
)
def test_the_profile_of_each_kind_of_family(name, expected, ax):
    fit = fitted(name)
    plot.profiles(fit, standardize=False, ax=ax)
    assert profiles(ax) == pytest.approx(expected(**fit.model.params))


def test_a_class_that_always_answers_no(ax):
    x = np.vstack([np.zeros((100, 7)), CASES["bernoulli"].sample(200).x])
    fit = mixem.fit(Sample(x), [mixem.PointMass(0), mixem.Bernoulli()])
    assert profiles(plot.profiles(fit, ax=ax)).tolist() == [
        [0] * 7,
        *fit.model.params["p"].tolist(),
    ]


def test_what_has_no_profile_is_refused():
    with pytest.raises(ValueError, match="no profile"):
        plot.profiles(fitted("regression"))
    with pytest.raises(TypeError, match="a mixed model has no classes"):
        plot.profiles(mixem.fit_mixed(datasets.sleep()))
