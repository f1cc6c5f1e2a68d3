"""Starts, their race, and the search beyond it."""

import numpy as np
import pytest
from reference import (
    COVARIANCES,
    FAITHFUL,
    GALAXIES,
    IRIS,
    STRATEGIES,
    assert_same_fit,
    quiet_fit,
    random_model,
)
from scipy.cluster import hierarchy

import mixem
from mixem._kernels.support.centers import METHODS
from mixem.data.batch import Batch
from mixem.data.data_summary import DataSummary
from mixem.models.preparation import Preparation
from mixem.models.specification import Specification
from mixem.search import starts
from mixem.search.starts import place_centers

ONLY = np.zeros(1, np.intp)


def centers(x, k, method, seeds):
    steps = Preparation(
        Specification(mixem.Normal(), k, {}, None), Batch(mixem.Sample(x), 0)
    ).bind()[0]
    seeds = np.array(seeds, np.uint64)
    found = place_centers(steps, ONLY.repeat(len(seeds)), METHODS[method], seeds, k)[0]
    return found.reshape(len(seeds), k, -1)


@pytest.mark.parametrize("init", STRATEGIES)
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("n", [300, 20_000])
def test_every_strategy_finds_clear_clusters(init, covariance, n):
    model = random_model(2, 2, 2, covariance, gap=6)
    x = model.sample(n, 0)[0]
    fit = mixem.fit(x, model.family, 2, init=init)
    assert fit.log_likelihood == pytest.approx(mixem.fit(x, init=model).log_likelihood, abs=1e-3)


@pytest.mark.parametrize("init", STRATEGIES)
def test_seeds(init):
    def start(seed):
        return quiet_fit(IRIS, k=9, init=init, n_init=1, max_iter=0, seed=seed)

    assert_same_fit(start(1), start(1))
    assert_same_fit(start(np.random.default_rng(5)), start(np.random.default_rng(5)))
    assert (len({start(seed).model for seed in (1, 2, 2**70, None)}) > 1) == (
        init != "hierarchical"
    )


def test_hierarchical_centers_equal_scipy():
    x = random_model(0, 3, 4).sample(500, 0)[0]
    labels = hierarchy.fcluster(hierarchy.ward(x / x.std(0)), 5, "maxclust")
    expected = [x[labels == label].mean(0) for label in range(1, 6)]
    np.testing.assert_allclose(np.sort(centers(x, 5, "ward", [0])[0], 0), np.sort(expected, 0))


def test_random_means_have_the_moments_of_the_data():
    means = centers(FAITHFUL, 5, "random-means", range(2000)).reshape(-1, 2)
    np.testing.assert_allclose(means.mean(0), FAITHFUL.mean(0), rtol=0.01)
    np.testing.assert_allclose(np.cov(means.T), np.cov(FAITHFUL.T), rtol=0.05)


@pytest.mark.parametrize(("d", "k"), [(2, 16), (60, 12)])
def test_k_means_gives_each_cluster_one_center(d, k):
    mean = 10.0 * (
        np.argwhere(np.ones((4, 4)))
        if d == 2
        else np.linalg.qr(np.cos(np.outer(range(d), range(k))))[0].T
    )
    x = mean.repeat(150, 0) + np.random.default_rng(0).normal(size=(150 * k, d))
    for found in centers(x, k, "k-means", range(10)):
        assert len(set(((found[:, None] - mean) ** 2).sum(2).argmin(1))) == k


def test_a_subsample_is_unbiased():
    rng = np.random.default_rng(0)
    x, weight = rng.exponential(size=(50_000, 2)) ** 2, rng.integers(0, 4, 50_000)
    sample = (
        DataSummary(Batch(mixem.Sample(x, weight=weight), 0), 2).subsample(ONLY, 4000, 0).sample
    )
    assert len(sample) <= 4000
    assert sample.weight.sum() == pytest.approx(weight.sum(), rel=0.03)
    np.testing.assert_allclose(sample.weight @ sample.x**2, weight @ x**2, rtol=0.03)


def test_a_tiny_far_cluster_in_large_data_is_found():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(c, 1, (n, 2)) for c, n in [(0, 10**5), (6, 10**5), (300, 12)]])
    assert mixem.fit(x, k=3).model.weights[2] * len(x) == pytest.approx(12)


@pytest.mark.parametrize(
    ("x", "k", "optimum"),
    [(IRIS, 3, -180.1855), (FAITHFUL, 3, -1114.4399), (GALAXIES, 3, -203.4820)],
)
def test_seeds_reach_the_best_known_optimum(x, k, optimum):
    reached = [mixem.fit(x, k=k, seed=seed).log_likelihood for seed in range(20)]
    assert np.mean(np.abs(np.array(reached) - optimum) < 1e-3) >= 0.95


@pytest.mark.parametrize("n", [3000, 30_000])
def test_moves_mend_what_restarts_miss(n, monkeypatch):
    monkeypatch.setitem(starts._STRATEGIES, "auto", starts._STRATEGIES["random-means"])
    rng = np.random.default_rng(0)
    weights = rng.permutation(np.geomspace(1, 15, 12))
    model = mixem.Mixture(
        mixem.Normal("spherical"), weights / weights.sum(), mean=7.0 * np.argwhere(np.ones((3, 4))),
        covariance=rng.permutation(np.geomspace(0.05, 5, 12)),
    )  # fmt: skip
    x = model.sample(n, 0)[0]
    optimum = mixem.fit(x, init=model).log_likelihood
    assert quiet_fit(x, model.family, 12, n_init=8).log_likelihood < optimum - 1
    for seed in range(3):
        assert mixem.fit(x, model.family, 12, seed=seed).log_likelihood > optimum - 1e-3


def test_a_start_that_was_dropped_is_never_the_result():
    sets = np.random.default_rng(0).normal(3, 1, size=(30, 100))
    with pytest.warns(mixem.DegenerateWarning, match="no rows are left in component 0"):
        fits = mixem.fit_many(sets, k=2, fixed={"mean": [0, None]})
    assert set(fits.status) == {"converged", "degenerate"}
    one_normal = -50 * (np.log(2 * np.pi * sets.var(axis=1)) + 1)
    assert (fits.log_likelihood > one_normal - 1e-4).all()
