"""Ctrl-C is noticed inside long compiled calls.

Nothing is timed. Python runs a signal's handler once after a compiled call, however many signals
came. So a handler that runs several times at the same instruction has run inside that call.
"""

import os
import signal
import threading
from collections import Counter

import numpy as np
import pytest
from reference import run_python

import mixem
from mixem._support import interruptible

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs setitimer"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


class Interrupt(BaseException):
    """Stands for KeyboardInterrupt, which would end the test session."""


def assert_interrupted_inside(function, call):
    """`function` is the Python function that makes the one long compiled call."""
    visits = Counter()

    def handler(_, frame):
        if frame.f_code.co_qualname.endswith(function):
            visits[frame, frame.f_lasti] += 1
            if visits[frame, frame.f_lasti] == 3:
                signal.setitimer(signal.ITIMER_REAL, 0)
                raise Interrupt

    before = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
    try:
        with pytest.raises(Interrupt):
            call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("slopes", [4, 6], ids=["quadrature", "importance sampling"])
def test_one_large_group_of_a_mixed_model(slopes, threads):
    """The first groups are small, so with two threads the main one is likely to be left waiting."""
    rng = np.random.default_rng(0)
    group = np.minimum(np.arange(60_000) // 20, 4)
    sample = mixem.Sample(
        rng.random(len(group)) < 0.5, covariates=rng.normal(size=(len(group), slopes)), group=group
    )
    assert_interrupted_inside(
        "CompiledProblem.apply" if slopes == 4 else "expected",
        lambda: mixem.fit_mixed(sample, mixem.Bernoulli(), slopes=range(slopes), threads=threads),
    )


def test_a_short_series_with_many_states():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((500, 5)) < 0.2, np.nan, rng.normal(size=(500, 5)))
    model = mixem.StateSpace(
        transition=0.9 * np.eye(80), observation=rng.normal(size=(5, 80)),
        state_covariance=np.eye(80), noise_covariance=np.eye(5), initial_mean=np.zeros(80),
        initial_covariance=np.eye(80),
    )  # fmt: skip
    assert_interrupted_inside("Series.run", lambda: model.logpdf(x))


@pytest.mark.parametrize("output", ["posterior", "label"])
@pytest.mark.parametrize("rows", [12_000, 30_000], ids=["one segment", "joined segments"])
def test_a_hidden_markov_model_with_many_states(rows, output):
    """It runs on one thread, where polls follow from a count of operations. A main thread that
    waits for another polls by the clock, and this call can be too short for three of those."""
    k = 200
    model = mixem.HiddenMarkov(
        mixem.Normal(), np.full(k, 1 / k), 0.99 * np.eye(k) + 0.01 / k,
        mean=np.linspace(0, 1, k)[:, None], covariance=np.ones((k, 1, 1)),
    )  # fmt: skip
    sample = mixem.Sample(np.random.default_rng(0).normal(size=rows))
    assert_interrupted_inside("weigh", lambda: model._by_row(sample, output, threads=1))


@pytest.mark.parametrize("threads", [1, 2])
def test_the_information_of_many_known_components(threads):
    densities = np.random.default_rng(0).random((60_000, 190), np.float32) ** 8
    assert_interrupted_inside(
        "_newton",
        lambda: mixem.fit_weights(densities, method="newton", max_iter=1, threads=threads),
    )


def test_a_wide_sweep_with_missing_values():
    rng, d = np.random.default_rng(0), 200
    x = np.where(rng.random((4000, d)) < 0.3, np.nan, rng.normal(size=(4000, d)))
    model = mixem.Mixture(mixem.Normal(), [1], mean=np.zeros((1, d)), covariance=np.eye(d)[None])
    assert_interrupted_inside("run", lambda: model.logpdf(x))


@pytest.mark.parametrize(
    "call",
    [
        lambda x: mixem.fit(x, mixem.Normal("VEV"), 2, n_init=1, max_iter=1),
        lambda x: mixem.fit(
            mixem.Sample(x[:, 0], covariates=x[:, 1:]), mixem.Regression(), 2, n_init=1, max_iter=2
        ),
        lambda x: mixem.fit_state_space(x, 2, max_iter=1),
        lambda x: mixem.standard_errors(mixem.fit(x[:, :16], k=1), method="empirical"),
    ],
    ids=["covariance structure", "regression", "subspace start", "standard errors"],
)
def test_large_decompositions_leave_the_main_thread_and_keep_their_bits(call, monkeypatch):
    def numbers(result):
        return result if isinstance(result, dict) else dict(result.model.params)

    x = np.random.default_rng(0).normal(size=(400, 40))
    monkeypatch.setattr(interruptible, "LONG_WORK", np.inf)
    expected = numbers(call(x))
    calls, on_helper_thread = [], interruptible._on_helper_thread
    monkeypatch.setattr(interruptible, "LONG_WORK", 1e6)
    monkeypatch.setattr(
        interruptible, "_on_helper_thread", lambda work: calls.append(1) or on_helper_thread(work)
    )
    np.testing.assert_equal(numbers(call(x)), expected)
    assert calls


@pytest.mark.parametrize(
    ("family", "options", "fields"),
    [
        (mixem.Normal("VEE"), {"floor": 0.9}, {}),
        (mixem.Normal(max_ratio=2), {"prior": mixem.Prior()}, {}),
        (mixem.Normal(), {"latent": mixem.Markov()}, {}),
        (mixem.Normal(), {}, {"error_variance": 0.1}),
        (mixem.StudentT(algorithm="ecme"), {}, {}),
        ([mixem.Normal(), mixem.StudentT()], {}, {}),
    ],
    ids=["floor", "prior", "chain", "noise", "later cycles", "parts"],
)
def test_a_fit_is_the_same_with_its_operations_on_a_helper_thread(
    family, options, fields, monkeypatch
):
    x = np.random.default_rng(0).normal(size=(200, 3)) + np.repeat([0, 4], 100)[:, None]
    sample = mixem.Sample(x, **fields)
    expected = mixem.fit(sample, family, 2, n_init=1, **options)
    monkeypatch.setattr(interruptible, "LONG_WORK", 1)
    fit = mixem.fit(sample, family, 2, n_init=1, **options)
    np.testing.assert_allclose(fit.trace, expected.trace, rtol=1e-10)


def test_a_helper_thread_keeps_errors_and_numpys_error_state():
    divide = interruptible.interruptible(lambda _: np.inf)(lambda x: x / 0)
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        divide(np.ones(1))
    with np.errstate(divide="ignore"):
        assert divide(np.ones(1)) == np.inf
    name = interruptible.interruptible(lambda: np.inf)(lambda: threading.current_thread().name)
    assert name() == "mixem"


ABANDONED = """
    import os, signal, sys, time
    sys.argv[0] = {program!r}
    from mixem._support.interruptible import interruptible
    sys.argv[0] = "__main__.py"  # as `python -m` sets it, after importing the package
    signal.signal(signal.SIGINT, signal.default_int_handler)
    __name__ = {module!r}

    @interruptible(lambda: float("inf"))
    def call():
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep({seconds})
        print("finished", flush=True)

    try:
        call()
    except {caught}:
        pass
"""


@pytest.mark.parametrize(
    ("program", "module", "caught", "code", "waits"),
    [
        ("script", "numpy.linalg", "KeyboardInterrupt", 0, True),
        ("script", "numpy.linalg", "ValueError", -signal.SIGINT, False),
        ("mixem", "numpy.linalg", "KeyboardInterrupt", 130, False),
        ("script", "mixem.kernel", "KeyboardInterrupt", 0, False),
    ],
)
def test_exit_waits_only_for_lapack_after_a_caught_interrupt(program, module, caught, code, waits):
    seconds = 1 if waits else 3600
    done = run_python(
        ABANDONED.format(program=program, module=module, caught=caught, seconds=seconds)
    )
    assert (done.returncode, done.stdout) == (code, "finished\n" * waits), done.stderr
