"""Choosing models, and the pictures."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from cases import CASES
from matplotlib.figure import Figure
from reference import FAITHFUL, GALAXIES, IRIS, ROOT, assert_same_fit, line_model, quiet, quiet_fit

import mixem
from mixem.families.gaussian.covariance import STRUCTURES

matplotlib.use("agg")
CODES = [mixem.Normal(name) for name in STRUCTURES if name.isupper()]


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl", "held-out"])
def test_every_criterion_finds_clear_clusters(criterion):
    x = line_model([0.3, 0.3, 0.4], [0, 8, 16], [1, 1, 1]).sample(600, 1)[0]
    selection = mixem.select(x, mixem.Normal("tied"), k=range(1, 5), criterion=criterion)
    assert_same_fit(selection.best, mixem.fit(x, mixem.Normal("tied"), 3))
    if criterion == "held-out":
        assert 0 < selection.table["score"][2] + 2 * selection.best.log_likelihood < 30
    else:
        assert selection.table["score"][2] == getattr(selection.best, criterion)
    assert pd.DataFrame(selection.table)["k"].tolist() == [1, 2, 3, 4]
    assert pickle.loads(pickle.dumps(selection)).summary().splitlines()[1].split()[1] == "3"


# The best of mclust 6.0's mclustBIC, with the sign turned.
@pytest.mark.parametrize(
    ("x", "theirs"), [(IRIS, 561.7285), (FAITHFUL, 2314.3163)], ids=["iris", "faithful"]
)
def test_the_fourteen_structures(x, theirs):
    selection = mixem.select(x, CODES)
    assert selection.best.converged
    assert selection.best.bic <= theirs
    assert len(selection.table["k"]) == 126
    assert "screened" in selection.table["status"]


@pytest.mark.parametrize(
    "name", [name for name in CASES if CASES[name].model.family._members == ()]
)
def test_every_family_grows_from_its_smaller_fits(name):
    x, family = CASES[name].sample(150), CASES[name].model.family
    best = quiet(mixem.select, x, family, k=[1, 2, 3]).best
    assert best.bic <= quiet_fit(x, family, 2).bic + 0.01


def test_screening_does_not_drop_a_model_that_crawls_at_first():
    trial = pd.read_csv(ROOT / "docs" / "gallery" / "colon.csv")
    x = mixem.Sample(trial.days, upper=np.where(trial.recurred, trial.days, np.inf))
    lives = [mixem.Weibull(), mixem.LogNormal(), mixem.Gamma()]
    candidates = [[each, mixem.PointMass(np.inf)] for each in lives]
    alone = [mixem.fit(x, candidate).bic for candidate in candidates]
    np.testing.assert_allclose(mixem.select(x, candidates).table["bic"], alone, atol=0.1)


def test_rounded_values_get_bins_of_whole_steps():
    x = np.arange(215).repeat(8) * 0.1
    bars = mixem.plot.components(mixem.fit(x, k=1), ax=Figure().subplots()).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars[:-1]], 1 / 21.5)


def test_collapsed_and_failed_fits_are_listed_and_never_chosen():
    selection = quiet(mixem.select, [0.0] * 30 + [1, 2, 3.5], k=range(1, 6), floor=None)
    assert selection.table["status"].tolist() == ["converged", *["degenerate"] * 3, "failed"]
    assert selection.table["bic"][1] < selection.best.bic == selection.table["bic"][0]
    with pytest.raises(ValueError, match=r"no model can be chosen.*row 0"):
        mixem.select([-1, 2], mixem.Poisson())


def test_candidates_of_several_kinds():
    x, zero_inflated = CASES["point-mass"].sample(500), [mixem.PointMass(0), mixem.Poisson()]
    selection = mixem.select(
        x, [mixem.Poisson(), mixem.NegativeBinomial(), zero_inflated], k=[1, 2]
    )
    assert (selection.best.model.family, len(selection.table["k"])) == (zero_inflated, 5)
    for options, error in [
        ({"criterion": "dic"}, "criterion"),
        ({"k": []}, "empty"),
        ({"tolerance": 1}, "tolerance"),
    ]:
        with pytest.raises((TypeError, ValueError), match=error):
            mixem.select(x, **options)


@pytest.mark.parametrize(
    ("candidates", "criterion"), [(mixem.Normal(), "held-out"), (CODES[:11], "bic")]
)
def test_each_set_of_a_batch_gets_its_own_choice(candidates, criterion):
    sets = [FAITHFUL, np.random.default_rng(0).normal(size=(150, 2)), np.full((5, 2), np.inf)]
    with pytest.warns(mixem.ConvergenceWarning, match="1 of 3 data sets have no model"):
        chosen = mixem.select_many(sets, candidates, k=[1, 2, 3], criterion=criterion)
    assert (chosen.k[0] > 1, *chosen.k[1:]) == (True, 1, 0)
    for index in range(2):
        alone = mixem.select(sets[index], candidates, k=[1, 2, 3], criterion=criterion)
        assert_same_fit(chosen[index].best, alone.best)
        np.testing.assert_array_equal(chosen.scores[index], alone.table["score"])


def test_notebook_tables_escape_names():
    frame = pd.DataFrame(FAITHFUL, columns=["<script>", "a&b"])
    page = mixem.fit(frame, k=2)._repr_html_()
    assert "<script>" not in page
    assert "<td>mean &lt;script&gt;</td>" in page
    assert mixem.select(frame, k=[1, 2])._repr_html_().count("<tr>") == 3


def axes():
    return Figure().add_subplot()


@pytest.mark.parametrize(
    "name", [name for name in CASES if name != "hurdle" and "regression" not in name]
)
def test_the_mixtures_curve_follows_the_histogram(name):
    fit = quiet_fit(CASES[name].sample(3000), init=CASES[name].model, max_iter=0)
    ax = mixem.plot.components(fit, ax=axes())
    (x, total), *parts = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(sum(y for _, y in parts), total)
    edges = np.array([bar.get_x() + bar.get_width() for bar in ax.patches])
    seen = np.cumsum([bar.get_height() * bar.get_width() for bar in ax.patches])
    step = x[1] - x[0]
    np.testing.assert_allclose(
        np.interp(edges, x + step / 2, total.cumsum() * step), seen, atol=0.06
    )


@pytest.mark.parametrize("name", ["normal", "student-t", "factor-analyzer", "uniform"])
def test_an_ellipse_holds_its_share(name):
    sample, labels = CASES[name].labelled(4000)
    ax = mixem.plot.ellipses(quiet_fit(sample, init=CASES[name].model, max_iter=0), ax=axes())
    inside = [
        line.get_path().contains_points(sample.x[labels == 1, :2]).mean() for line in ax.lines[-2:]
    ]
    assert inside == pytest.approx([0.5, 0.95], abs=0.03)


def test_the_other_pictures():
    fits = {method: mixem.fit(GALAXIES, k=3, n_init=1, method=method) for method in ("em", "auto")}
    assert [line.get_label() for line in mixem.plot.convergence(fits, ax=axes()).lines] == [
        "em",
        "auto",
    ]
    selection = quiet(mixem.select, GALAXIES, k=[1, 2, 3], init="auto")  # none is only screened
    np.testing.assert_array_equal(
        mixem.plot.selection(selection, ax=axes()).lines[0].get_ydata(), selection.table["bic"]
    )
    curve = mixem.plot.gradient(mixem.npmle(GALAXIES, mixem.Normal(), covariance=1)).lines[1]
    assert curve.get_ydata().max() == pytest.approx(0, abs=1e-6)
    with pytest.raises(TypeError, match="npmle"):
        mixem.plot.gradient(fits["em"])
    with pytest.raises(ValueError, match="no column 1"):
        mixem.plot.ellipses(fits["em"])


def test_the_default_range_begins_at_the_number_of_labels():
    sample = mixem.Sample(
        FAITHFUL[:, 0], label=np.where(np.arange(272) < 20, FAITHFUL[:, 0] > 3, -1)
    )
    assert mixem.select(sample, n_init=1).table["k"].tolist() == list(range(2, 10))


def test_held_out_passes_over_a_k_that_cannot_be_fitted():
    selection = mixem.select([0, 1] * 50, mixem.Poisson(), k=[1, 3], criterion="held-out")
    assert (selection.best.model.k, selection.table["status"][1]) == (1, "failed")


def test_a_set_that_lacks_a_level_still_gets_its_line():
    site, key = np.array(list("pqr") * 20 + list("qr") * 30), np.arange(120) // 60
    y = np.random.default_rng(0).normal(3.0 * (site == "q") + 7 * (site == "r"))
    sample = mixem.Sample(y, covariates=pd.DataFrame({"site": site}))
    with pytest.warns(mixem.DegenerateWarning, match="a level has no rows"):
        chosen = mixem.select_many(sample, mixem.Regression(), k=[1, 2], by=key)
    alone = mixem.fit(mixem.Sample(y[60:], covariates=site[60:]), mixem.Regression(), k=1)
    assert chosen.k.tolist() == [1, 1]
    assert chosen[1].best.log_likelihood == pytest.approx(alone.log_likelihood)


def test_a_bin_may_reach_across_the_windows_end():
    x = np.floor(np.random.default_rng(0).uniform(0.5, 6, 200))
    fit = mixem.fit(mixem.Sample(x, upper=x + 1, window=(0.5, np.inf)), k=1)
    curve = mixem.plot.components(fit, ax=Figure().subplots()).lines[0]
    assert curve.get_xdata()[0] == pytest.approx(0.5, abs=0.01)
