"""The search gives the same bits on its threads as when Python watches every iteration."""

import signal
import warnings
from functools import partial
from itertools import starmap

import numpy as np
import pytest
from cases import CASES
from hypothesis import given, settings
from hypothesis import strategies as st

import mixem
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.search import multistart


def awkward(rng, n, d, kind):
    x = rng.normal(size=(n, d)) + 4 * rng.integers(3, size=(n, 1))
    if kind == "rounded":
        x = x.round()
    elif kind == "spike":
        x[: n // 3] = 9
    elif kind == "dependent":
        x[:, -1] = x[:, 0] * (d > 1) + x[:, -1] * (d == 1)
    elif kind == "weights":
        return mixem.Sample(x, weight=rng.random(n) * (rng.random(n) < 0.9))
    elif kind == "labels":
        return mixem.Sample(x, label=np.where(np.arange(n) < 4, np.arange(n) % 2, -1))
    return x


def both_ways(call):
    """Unwatched, each thread takes whole data sets. A callback makes all runs advance in step."""
    seen = []
    with warnings.catch_warnings(action="ignore"):
        found = [call(callback=lambda _: seen.append(None)), call()]
    assert seen or not found[0].n_iter.any()
    return found


def assert_same(one, other):
    """But for where the traces are stored."""
    for name in vars(one._outcome).keys() - {"traces", "trace_first"}:
        values = getattr(one._outcome, name)
        np.testing.assert_array_equal(values, getattr(other._outcome, name), err_msg=name)
    for index in range(len(one)):
        np.testing.assert_array_equal(one._outcome.trace(index), other._outcome.trace(index))


@pytest.mark.parametrize("latent", [None, mixem.Markov()], ids=["independent", "chain"])
@pytest.mark.parametrize("name", CASES)
def test_every_family(name, latent):
    case = CASES[name]
    sets = [case.sample(n, seed) for seed, n in enumerate((40, 70))]
    fit = partial(mixem.fit_many, sets, case.model.family, 2, latent=latent, max_iter=30)
    assert_same(*both_ways(fit))


@pytest.mark.parametrize("covariance", STRUCTURES)
@settings(max_examples=3)
@given(
    st.integers(0, 999),
    st.sampled_from(["plain", "rounded", "spike", "dependent", "weights", "labels"]),
    st.sampled_from([{}, {"n_init": 3}, {"method": "quasi-newton"}, {"floor": 0.3}, {"max_iter": 5},
                     {"floor": None}, {"init": "random-partition"}]),
)  # fmt: skip
def test_normal_components(covariance, seed, kind, options):
    rng = np.random.default_rng(seed)
    d, k = rng.integers(1, 3), rng.integers(2, 4)
    sets = [awkward(rng, n, d, kind) for n in (40, 150)]
    assert_same(*both_ways(partial(mixem.fit_many, sets, mixem.Normal(covariance), k, **options)))


def test_an_escape_from_a_saddle():
    x = mixem.datasets.faithful().x[:, 0]
    twins = mixem.Mixture(mixem.Normal(), [0.5, 0.5], mean=[x.mean()] * 2, covariance=[x.var()] * 2)
    slow, fast = both_ways(partial(mixem.fit_many, [x], init=twins))
    assert_same(slow, fast)
    assert np.ptp(fast.params["mean"]) > 2


@pytest.mark.parametrize("count", [1, 40])
def test_threads_change_nothing(count):
    sets = np.random.default_rng(0).normal(size=(count, 4000 // count, 3)).round(1)
    with warnings.catch_warnings(action="ignore"):
        assert_same(*(mixem.fit_many(sets, k=3, threads=threads) for threads in (1, 3)))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("count", [1, 16])
def test_a_signal_ends_a_race(count, monkeypatch):
    compiled_search, returned = multistart.compiled_search, []

    def interrupted(*arguments, **options):
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        # Without Python between the call and the list, so that a finished race would be noted.
        returned.extend(starmap(partial(compiled_search, **options), [arguments]))

    monkeypatch.setattr(multistart, "compiled_search", interrupted)
    usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
    sets = np.random.default_rng(0).normal(size=(count, 3000, 4))
    try:
        with pytest.raises(KeyboardInterrupt):
            mixem.fit_many(sets, k=8, n_init=200 // count, tol=1e-9)
    finally:
        signal.signal(signal.SIGALRM, usual)
    assert not returned
