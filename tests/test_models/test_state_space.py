import json
import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import DATA
from scipy import stats
from state_spaces import (
    blocks,
    conditional,
    in_statsmodels,
    joint,
    level,
    random_space,
    structural,
    with_gaps,
)

import mixem
from mixem import Sample, StateSpace


@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 5), st.integers(1, 8),
       st.sampled_from([0, 0.3, 0.7]))  # fmt: skip
def test_every_member_follows_from_the_joint_normal(seed, m, d, n, gaps):
    model = random_space(seed, m, d)
    x = with_gaps(model.sample(n, seed)[0], gaps, seed)
    so_far = [conditional(model, x[: t + 1]) for t in range(n)]
    assert_allclose(model.logpdf(x).cumsum(), [each[0] for each in so_far], atol=1e-9)
    filtered = [blocks(*each[1:], t * m, 1, m) for t, each in enumerate(so_far)]
    _, *ahead = conditional(model, np.vstack([x, np.full((3, d), np.nan)]))
    pairs = [
        (model.filter(x), map(np.concatenate, zip(*filtered, strict=True))),
        (model.smooth(x), blocks(*ahead, 0, n, m)),
        (model.forecast(x, 3), blocks(*ahead, (n + 3) * m + n * d, 3, d)),
        ([model.impute(x)], blocks(*ahead, (n + 3) * m, n, d)[:1]),
    ]
    for found, expected in pairs:
        for a, b in zip(found, expected, strict=True):
            assert_allclose(a, b, atol=1e-8)


@pytest.mark.parametrize(("m", "d"), [(1, 1), (2, 1), (4, 2), (3, 7), (12, 3)])
@pytest.mark.parametrize("gaps", [0, 0.002, 0.2])
def test_long_series_agree_with_statsmodels(m, d, gaps):
    model = random_space(m, m, d)
    x = with_gaps(model.sample(3000, 1)[0], gaps)
    peer = in_statsmodels(model, x).smooth()
    assert_allclose(model.logpdf(x), peer.llf_obs, atol=1e-9)
    expected = [
        peer.filtered_state,
        peer.filtered_state_cov,
        peer.smoothed_state,
        peer.smoothed_state_cov,
    ]
    for found, each in zip([*model.filter(x), *model.smooth(x)], expected, strict=True):
        assert_allclose(found, each.T, atol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {"noise_covariance": [[0.0]]},
        {"state_covariance": np.zeros((2, 2)), "transition": [[1, 1], [0, 1]]},
        {"initial_covariance": np.zeros((2, 2))},
        {"transition": 1.02 * np.eye(2)},
    ],
)
def test_covariances_stay_sound_at_the_edges(changes):
    model = random_space(0, 2, 1, **changes)
    x = model.sample(60, 0)[0]
    x[:5] = np.nan
    log_likelihood, *whole = conditional(model, x)
    assert model.logpdf(x).sum() == pytest.approx(log_likelihood, abs=1e-7)
    assert_allclose(model.smooth(x)[1], blocks(*whole, 0, 60, 2)[1], atol=1e-6)
    for _, covariances in (model.filter(x), model.smooth(x)):
        assert_array_equal(covariances, covariances.swapaxes(1, 2))
        assert np.linalg.eigvalsh(covariances).min() > -1e-11


def test_series_may_be_interleaved():
    model = random_space(1, 2, 2)
    x, keys = model.sample(90, 0)[0], np.random.default_rng(0).choice(["b", "a", "c"], 90)
    means, logs = model.smooth(Sample(x, sequence=keys))[0], model.logpdf(Sample(x, sequence=keys))
    for key in "abc":
        assert_allclose(means[keys == key], model.smooth(x[keys == key])[0], atol=1e-12)
        assert_allclose(logs[keys == key], model.logpdf(x[keys == key]), atol=1e-12)
    with pytest.raises(ValueError, match="one series, and the sample has 3"):
        model.forecast(Sample(x, sequence=keys), 2)


@pytest.mark.parametrize(("step", "error"), [(0.25, 1e-4), (1.0, 0.01), (2.0, 0.15)])
def test_quantised_values_are_near_quadrature(step, error):
    model = StateSpace(**level(1, 1, 0, 2).params | {"transition": 0.8})
    lower = np.floor(model.sample(30, 0)[0][:, 0] / step) * step
    grid, spacing = np.linspace(-12, 12, 1201, retstep=True)
    move = stats.norm.pdf(grid, 0.8 * grid[:, None]) * spacing
    chances, exact = stats.norm.pdf(grid, 0, 2**0.5) * spacing, 0
    for end in lower:
        chances = chances * (stats.norm.cdf(end + step, grid) - stats.norm.cdf(end, grid))
        exact, chances = exact + np.log(chances.sum()), chances / chances.sum() @ move
    found = model.logpdf(Sample(lower, upper=lower + step)).sum()
    assert found == pytest.approx(exact, abs=error)


def test_draws_have_the_joint_moments():
    model, rng = random_space(3, 2, 1), np.random.default_rng(0)
    draws = np.array([np.concatenate(model.sample(5, rng)[::-1], None) for _ in range(3000)])
    mean, covariance = joint(model, 5)
    white = (draws - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert_allclose(white.mean(axis=0), 0, atol=0.08)
    assert_allclose(np.cov(white.T), np.eye(15), atol=0.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"transition": np.eye(3)}, r"transition must have shape \(2, 2\)"),
        ({"state_covariance": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"state_covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"initial_mean": [0, np.nan]}, "initial_mean"),
    ],
)
def test_bad_parameters_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        random_space(0, 2, 2, **changes)


def test_a_row_without_a_density_is_refused():
    with pytest.raises(ValueError, match="singular"):
        level(0, 0, 0, 1).logpdf([1.0, 2.0])


def test_a_state_that_outgrows_float64_is_refused():
    model = StateSpace(**level().params | {"transition": 1.5})
    assert np.isfinite(model.sample(1500, 0)[0]).all()
    for call in (lambda: model.sample(3000), lambda: model.forecast([1.0], 3000)):
        with pytest.raises(ValueError, match="float64"):
            call()


def test_the_saved_file_opens(tmp_path):
    model = mixem.load(DATA / "model-v2-state-space.json")
    assert model.columns == ("flow",)
    assert [each.item() for each in model.params.values()] == [1, 1, 1469.1, 15099, 1000, 1e6]
    mixem.save(model, tmp_path / "model.json")
    assert mixem.load(tmp_path / "model.json") == model == pickle.loads(pickle.dumps(model))
    mixem.save(model := random_space(0, 3, 2), tmp_path / "model.json")
    assert mixem.load(tmp_path / "model.json") == model


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": "tree"}, "newer mixem"),
        ({"weights": []}, "exactly the entries"),
        ({"params": {"transition": [[1]]}}, "params must be exactly"),
        ({"columns": ["a", "b"]}, "1 different names"),
        ({"version": 1}, "exactly the entries"),
    ],
)
def test_a_damaged_file_is_refused(changes, words, tmp_path):
    document = json.loads((DATA / "model-v2-state-space.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(document | changes))
    with pytest.raises(ValueError, match=words):
        mixem.load(tmp_path / "model.json")


def test_the_command_line_smooths_and_draws(run):
    mixem.save(model := mixem.load(DATA / "model-v2-state-space.json"), "model.json")
    assert run("predict model.json data.csv -o out.csv", "year,flow\n1,900\n2,\n3,1100\n")[0] == 0
    x = [900, np.nan, 1100]
    assert_allclose(pd.read_csv("out.csv"), np.column_stack([model.logpdf(x), model.smooth(x)[0]]))
    assert run("sample model.json -n 7 --seed 3 --labels -o out.csv")[0] == 0
    drawn = pd.read_csv("out.csv")
    assert list(drawn) == ["flow", "state_0"]
    assert_allclose(drawn, np.hstack(model.sample(7, 3)))
    assert "takes no" in run("sample model.json -n 7 --trials 3")[2]


@pytest.mark.parametrize("kind", ["slope", "drift", "season"])
@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_a_vague_start_leaves_the_first_smoothed_covariances_their_digits(kind, noise, gaps):
    x = with_gaps(structural(kind, 1).sample(14, 0)[0], gaps)
    model = structural(kind, 1e10, noise)
    with mpmath.workdps(50):
        known, size = joint(structural(kind, 0, noise), len(x))[1], len(model.params["transition"])
        first = joint(structural(kind, 1, noise), len(x))[1] - known
        whole = mpmath.matrix(known) + mpmath.matrix(first.round()) * 1e10
        whole = np.array(whole.tolist())
        seen = len(x) * size + np.flatnonzero(~np.isnan(x))
        inverse = np.array((mpmath.matrix(whole[np.ix_(seen, seen)]) ** -1).tolist())
        exact = (whole - whole[:, seen] @ inverse @ whole[seen]).astype(float)
    expected = blocks(np.zeros(len(exact)), exact, 0, len(x), size)[1]
    assert_allclose(model.smooth(x)[1], expected, rtol=1e-4, atol=1e-4)
