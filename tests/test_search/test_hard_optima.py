"""Real and simulated data whose best optimum is hard to find, with the default call."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import quiet_fit

import mixem
from mixem import Markov, Normal, Sample
from mixem.search import multistart

DATA = Path(__file__).parents[1] / "data"


def test_saxony_reaches_the_optimum_of_pilla_and_lindsay():
    """It has a component at p = 1 on less than one family in 6,115."""
    saxony = mixem.datasets.saxony()
    found = [quiet_fit(saxony, mixem.Binomial(12), 4, seed=s).log_likelihood for s in range(20)]
    assert np.sum(np.array(found) > -12490.771) >= 19


@pytest.mark.parametrize(("code", "mclust"), [("EEI", -2464.384), ("EVE", -2362.976)])
def test_diabetes_reaches_mclust(code, mclust):
    x = pd.read_csv(DATA / "diabetes.csv").iloc[:, 1:]
    assert quiet_fit(x, Normal(code), 3).log_likelihood > mclust - 0.01


def test_three_latent_classes_reach_polca():
    items = pd.read_csv(DATA / "gss82.csv").astype("category")
    found = [quiet_fit(items, mixem.Categorical(), 3, seed=s).log_likelihood for s in range(20)]
    assert found[0] > -2754.55
    assert np.sum(np.array(found) > -2754.55) >= 18


def reads(seed):
    """Two overlapping groups of allele fractions, and two rows far from both."""
    rng = np.random.default_rng(seed)
    p = np.r_[rng.choice([0.13, 0.3, 0.45], 65), 0.95, 0.95]
    depth = rng.integers(30, 300, len(p))
    return Sample(rng.binomial(depth, p), trials=depth)


@pytest.mark.parametrize("seed", range(5))
def test_a_small_distant_cluster(seed):
    found, brute = (quiet_fit(reads(seed), mixem.Binomial(), 3, **o) for o in ({}, {"n_init": 40}))
    assert found.log_likelihood > brute.log_likelihood - 0.01


@pytest.mark.parametrize("seed", range(5))
def test_no_lower_than_a_model_that_it_contains(seed):
    models = [(mixem.Binomial(), 3), (mixem.Binomial(), 4), (mixem.BetaBinomial(), 4)]
    found = [quiet_fit(reads(seed), *model).log_likelihood for model in models]
    assert np.diff(found).min() > -0.01


def test_one_series_tries_each_first_state():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        y = rng.poisson(2.5 + 3 * (np.cumsum(rng.random(100) < 0.1) % 2))
        model = (fit := quiet_fit(y, mixem.Poisson(), 2, latent=Markov())).model
        initial = 1e-6 + (1 - 2e-6) * model.initial[::-1]
        other = mixem.HiddenMarkov(model.family, initial, model.transition, **model.params)
        assert quiet_fit(y, init=other).log_likelihood < fit.log_likelihood + 0.01


def test_a_left_to_right_chain():
    """hmmlearn reaches that value from an even split of each series."""
    rng, k = np.random.default_rng(4), 8
    mean = rng.normal(size=(k, 3)) * 1.5
    paths = [np.repeat(np.arange(k), rng.integers(4, 12, k)) for _ in range(8)]
    x = mean[np.concatenate(paths)] + rng.normal(size=(sum(map(len, paths)), 3))
    sample = Sample(x, sequence=np.repeat(np.arange(8), [len(path) for path in paths]))
    onward = Markov(allowed=np.eye(k) + np.eye(k, k=1))
    assert quiet_fit(sample, Normal("diag"), k, latent=onward).log_likelihood > -2202.65


@pytest.mark.parametrize("seed", [12, 14, 15, 16])
def test_a_missing_state_is_put_at_its_place_in_the_order(seed):
    """The states last for random times, so an even split of each series is a poor start."""
    transition = 0.9 * np.eye(5) + 0.1 * np.eye(5, k=1)
    transition[-1, -1], rng = 1, np.random.default_rng(seed)
    params = {"mean": 2.5 * rng.permutation(5), "covariance": np.ones(5)}
    truth = mixem.HiddenMarkov(Normal(), np.eye(5)[0], transition, **params)
    x = np.vstack([truth.sample(60, rng)[0] for _ in range(30)])
    sample = Sample(x, sequence=np.arange(30).repeat(60))
    fit = quiet_fit(sample, k=5, latent=Markov(allowed=transition > 0), seed=seed)
    assert fit.log_likelihood > quiet_fit(sample, init=truth).log_likelihood - 0.01


def test_rare_states_that_last():
    rng, n = np.random.default_rng(5), 30000
    states = np.full(n, 2)
    for place, state in enumerate((0, 1, 3, 1, 4, 3), 1):
        states[place * n // 8 : place * n // 8 + rng.integers(40, 120)] = state
    mean = np.array([0.3, 15, 30, 45, 60])
    y = rng.negative_binomial(20, 20 / (20 + mean[states]))
    fit = quiet_fit(y, mixem.NegativeBinomial(), 5, latent=Markov())
    np.testing.assert_allclose(fit.model.params["mean"].ravel(), mean, rtol=0.1, atol=0.1)


def test_twenty_overlapping_states_get_their_moves_on_the_subsample():
    rng, k = np.random.default_rng(0), 20
    params = {"mean": rng.normal(size=(k, 3)) * k ** (1 / 3), "covariance": [np.eye(3)] * k}
    transition = np.where(np.eye(k), 0.9, 0.1 / (k - 1))
    truth = mixem.HiddenMarkov(Normal(), np.full(k, 1 / k), transition, **params)
    x = truth.sample(100_000, rng)[0]
    fit = quiet_fit(x, k=k, latent=Markov())
    assert fit.log_likelihood > quiet_fit(x, init=truth).log_likelihood - 0.01


def test_moves_toward_a_boundary_end_early(monkeypatch):
    """On 12 rows every optimum separates the responses, and runs approach it for ever."""
    passes, run = [], multistart._Hooks.multistart

    def counted(hooks, *arguments):
        progress = run(hooks, *arguments)
        passes.append(hooks.last.problem.passes.sum())
        return progress

    monkeypatch.setattr(multistart._Hooks, "multistart", counted)
    rng = np.random.default_rng(0)
    y, covariates = rng.integers(2, size=12), rng.normal(size=(12, 2))
    sample = Sample(y, covariates=covariates, sequence=np.arange(12) // 4)
    family = mixem.Regression(response=mixem.Bernoulli())
    quiet_fit(sample, family, 3, latent=Markov(stationary=True), callback=lambda _: None)
    assert 0 < sum(passes) < 30_000
