"""The shortcuts of "auto" on large data save passes, and end where it does without them."""

import numpy as np
import pytest
from cases import CASES
from reference import assert_same_fit, random_model

import mixem
from mixem.search import multistart, policy


@pytest.fixture
def both(monkeypatch):
    """Fits with and without them, on data that count as huge."""
    monkeypatch.setattr(policy, "HUGE", 30_000)
    monkeypatch.setattr(policy, "LONGEST_WAIT", 1000)

    def both(data, **options):
        fit = mixem.fit(data, **options)
        with monkeypatch.context() as patch:
            patch.setattr(multistart, "LargeData", lambda *arguments: arguments[-1])
            plain = mixem.fit(data, **options)
        assert fit.trace[-1] == pytest.approx(plain.trace[-1], abs=1e-4)
        assert np.diff(fit.trace).min() >= 0
        return fit, plain

    return both


@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
def test_the_subsamples_information_saves_passes(both, covariance):
    truth = random_model(2, 4, 4, covariance, gap=2.5)
    fit, plain = both(truth.sample(60_000, 0)[0], init=truth)
    assert fit.n_passes < 0.8 * plain.n_passes
    assert fit.model == mixem.Mixture(truth.family, fit.model.weights, **fit.model.params)


def test_the_kd_tree_saves_more(both, monkeypatch):
    monkeypatch.setattr(policy, "LONGEST_WAIT", 0)
    monkeypatch.setattr(policy, "TREE_WORK", 0)
    truth = random_model(2, 1, 3, gap=1.5)
    fit, plain = both(truth.sample(200_000, 0)[0], init=truth)
    assert fit.n_passes < 0.5 * plain.n_passes


@pytest.mark.parametrize("name", [name for name in CASES if name != "own family"])
def test_every_family(both, name):
    both(CASES[name].sample(36_000), init=CASES[name].model)


def test_constraints_chunks_batches_and_threads(both):
    truth = random_model(2, 2, 3, gap=2.5)
    x = truth.sample(100_000, 0)[0]
    fit, _ = both(x, init=truth, fixed={"mean": [True, False, False]}, prior="default")
    np.testing.assert_array_equal(fit.model.params["mean"][0], truth.params["mean"][0])
    fit, _ = both(x, init=truth)
    assert_same_fit(mixem.fit_many([x[:50], x], init=truth, threads=1)[1], fit)
    chunked = mixem.fit(lambda: np.array_split(x, 7), init=truth)
    np.testing.assert_allclose(chunked.model.params["mean"], fit.model.params["mean"], 1e-9)
