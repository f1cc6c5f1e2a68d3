"""Outliers, ties and small samples give useful fits and choices, with a warning that helps."""

import json

import numpy as np
import pytest
from reference import quiet, quiet_fit
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import mixem
from mixem.cli import main

GROUP = np.arange(300) % 2
TWO = np.random.default_rng(0).normal(size=300) + 6 * GROUP


@pytest.mark.parametrize(("covariance", "least"), [("full", 0.55), ("diag", 0.5)])
def test_the_digits(covariance, least):
    x, classes = load_digits(return_X_y=True)
    with pytest.warns(mixem.DegenerateWarning, match="floor") as caught:
        fit = mixem.fit(x[:1500], mixem.Normal(covariance), k=10)
    assert len(caught) == 1
    assert adjusted_rand_score(classes[:1500], fit.model.predict(x[:1500])) > least
    assert -250 < fit.model.logpdf(x[1500:]).mean() < 0


@pytest.mark.parametrize("wrong", [-999, 80, 1e6])
def test_one_wrong_value_is_named_and_costs_one_component(wrong):
    x = np.append(TWO, wrong)
    with pytest.warns(mixem.DegenerateWarning, match=r"row 300.*StudentT"):
        fit = mixem.fit(x, k=3)
    assert adjusted_rand_score(GROUP, fit.model.predict(TWO)) > 0.98
    with pytest.warns((UserWarning, mixem.DegenerateWarning), match=r"row 300.*StudentT"):
        mixem.fit(x, k=2)
    with pytest.warns((UserWarning, mixem.DegenerateWarning), match=r"first set 1.*row 300"):
        mixem.fit_many([TWO, x], k=2)


def test_heavy_tails_and_gaps_are_no_outliers():
    rng = np.random.default_rng(1)
    assert mixem.fit(rng.laplace(size=500), k=1).converged
    x = 1e-20 * rng.normal(size=(200, 2))
    x[0, 0] = x[1] = np.nan
    assert mixem.fit(x, k=1).converged


def test_an_outlier_does_not_make_a_selection_fall_back_to_one():
    with pytest.warns(mixem.DegenerateWarning, match="row 300"):
        best = mixem.select(np.append(TWO, 999), k=range(1, 6)).best
    assert best.model.k == 3
    assert adjusted_rand_score(GROUP, best.model.predict(TWO)) > 0.98


@pytest.mark.parametrize("step", [0.5, 1])
def test_rounding_adds_no_components(step):
    assert quiet(mixem.select, step * np.round(TWO / step), k=range(1, 8)).best.model.k == 2


def test_a_selection_without_a_floor_says_what_it_passed_over():
    with pytest.warns(mixem.DegenerateWarning, match="passed over"):
        selection = mixem.select([0.0] * 30 + [1, 2, 3.5], k=range(1, 4), floor=None)
    assert selection.best.model.k == 1


@pytest.mark.parametrize(("gap", "k"), [(0, 1), (6, 2)])
def test_small_sets_buy_no_spikes(gap, k):
    sets = np.random.default_rng(2).normal(size=(100, 50)) + gap * GROUP[:50]
    assert np.mean(quiet(mixem.select_many, list(sets), k=range(1, 5)).k == k) >= 0.96


def test_the_command_line_takes_a_floor(tmp_path, capsys):
    x = np.where(GROUP, 0, TWO + 9)
    np.savetxt(path := tmp_path / "values.csv", x)
    assert main(["fit", str(path), "-k", "2", "--floor", "0.01", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["floor"] == [0.01]
    assert report["log_likelihood"] == pytest.approx(quiet_fit(x, k=2, floor=0.01).log_likelihood)


def test_a_component_on_a_ten_millionth_of_a_row_is_empty():
    start = mixem.Mixture(mixem.Normal(), [1 - 1e-9, 1e-9], mean=[3, 3], covariance=[10, 10])
    with pytest.warns(mixem.DegenerateWarning, match="component 1"):
        mixem.fit(TWO, init=start, max_iter=1)
