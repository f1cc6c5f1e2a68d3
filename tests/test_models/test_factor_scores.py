"""Factor scores, against scikit-learn and the formula."""

import numpy as np
import pytest
from cases import CASES, LOADINGS
from hypothesis import given, settings
from hypothesis import strategies as st

import mixem
from mixem import FactorAnalyzer, Mixture
from mixem.models.factor_scores import factor_scores


def scores(model, data, component=None):
    return factor_scores(model, model.k, data, component)


def by_formula(row, mean, loadings, noise):
    seen = ~np.isnan(row)
    covariance = (loadings @ loadings.T + np.diag(noise))[seen][:, seen]
    return loadings[seen].T @ np.linalg.solve(covariance, (row - mean)[seen])


def test_the_scores_of_wines_are_those_of_scikit_learn_up_to_a_rotation():
    decomposition = pytest.importorskip("sklearn.decomposition")
    x = pytest.importorskip("sklearn.datasets").load_wine().data
    x = x / x.std(axis=0)  # without which scikit-learn's iteration crawls
    theirs = decomposition.FactorAnalysis(2, tol=1e-10, svd_method="lapack").fit(x)
    expected = theirs.transform(x)
    same = Mixture(
        FactorAnalyzer(2), [1], mean=[theirs.mean_], loadings=[theirs.components_.T],
        noise=[theirs.noise_variance_],
    )  # fmt: skip
    assert scores(same, x) == pytest.approx(expected, abs=1e-9)
    found = scores(mixem.fit(x, FactorAnalyzer(2), k=1, tol=1e-9).model, x)
    assert found @ found.T == pytest.approx(expected @ expected.T, abs=2e-3)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 3))
def test_missing_cells_and_several_components(seed, k, q):
    rng = np.random.default_rng(seed)
    model = Mixture(
        FactorAnalyzer(q), np.full(k, 1 / k), mean=rng.normal(size=(k, 5)),
        loadings=rng.normal(size=(k, 5, q)), noise=rng.uniform(0.1, 2, (k, 5)),
    )  # fmt: skip
    x = np.where(rng.random((12, 5)) < 0.5, np.nan, model.sample(12, seed)[0])
    expected = np.array([[by_formula(row, **each) for each in model.components] for row in x])
    assert scores(model, x) == pytest.approx(expected[np.arange(12), model.predict(x)], abs=1e-9)
    assert scores(model, x, k - 1) == pytest.approx(expected[:, -1], abs=1e-9)


def test_a_factor_analyser_among_other_families():
    component = {"mean": np.zeros((1, 5)), "loadings": LOADINGS[:1], "noise": np.full((1, 5), 0.5)}
    x = np.array([[1.0, 2, -1, 0, 1], [40, -40, 40, 40, -40]])
    expected = by_formula(x[0], *(values[0] for values in component.values()))
    noisy = Mixture([mixem.Uniform(-50, 50), FactorAnalyzer(1)], [0.1, 0.9], **component)
    assert scores(noisy, x)[:, 0] == pytest.approx([expected[0], np.nan], nan_ok=True)
    family = mixem.Independent([(0, mixem.Poisson()), ([5, 4, 3, 2, 1], FactorAnalyzer(1))])
    parted = Mixture(family, [1], rate=[3], **component)
    assert scores(parted, [[2, *x[0, ::-1]]])[0] == pytest.approx(expected)


def test_what_has_no_scores_is_refused():
    with pytest.raises(ValueError, match="has no factors"):
        scores(CASES["normal"].model, [[0, 0]])
    model = CASES["factor-analyzer"].model
    with pytest.raises(ValueError, match="below k=2"):
        scores(model, np.zeros((1, 5)), 2)
    with pytest.raises(ValueError, match="in memory"):
        scores(model, mixem.Chunks(np.zeros((1, 5))))
    with pytest.raises(ValueError, match="finite"):
        scores(model, np.full((1, 5), np.inf), 0)
    assert scores(model, np.zeros((0, 5))).shape == (0, 1)
