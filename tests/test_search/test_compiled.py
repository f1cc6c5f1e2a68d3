"""The compiled race gives the bits of the one in Python."""

import signal
import warnings
from functools import partial
from itertools import starmap

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixem
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.search import policy, race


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
    found, races = [], []

    def counted(*arguments, **options):
        races.append(None)
        return compiled_race(*arguments, **options)

    compiled_race = race.compiled_race
    for work in (0, policy.COMPILED_WORK):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
            patch.setattr(policy, "COMPILED_WORK", work)
            patch.setattr(race, "compiled_race", counted)
            found.append(call())
        assert bool(races) == bool(work)
    return found


def assert_same(one, other):
    for name, values in vars(one._outcome).items():
        np.testing.assert_array_equal(values, getattr(other._outcome, name), err_msg=name)


@pytest.mark.parametrize("covariance", STRUCTURES)
@settings(max_examples=6)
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
    assert_same(*both_ways(lambda: mixem.fit_many(sets, mixem.Normal(covariance), k, **options)))


def test_an_escape_from_a_saddle():
    x = mixem.datasets.faithful().x[:, 0]
    twins = mixem.Mixture(mixem.Normal(), [0.5, 0.5], mean=[x.mean()] * 2, covariance=[x.var()] * 2)
    slow, fast = both_ways(lambda: mixem.fit_many([x], init=twins))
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
    compiled_race, returned = race.compiled_race, []

    def interrupted(*arguments, **options):
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        # Without Python between the call and the list, so that a finished race would be noted.
        returned.extend(starmap(partial(compiled_race, **options), [arguments]))

    monkeypatch.setattr(race, "compiled_race", interrupted)
    usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
    sets = np.random.default_rng(0).normal(size=(count, 3000, 4))
    try:
        with pytest.raises(KeyboardInterrupt):
            mixem.fit_many(sets, k=8, n_init=200 // count, tol=1e-9)
    finally:
        signal.signal(signal.SIGALRM, usual)
    assert not returned
