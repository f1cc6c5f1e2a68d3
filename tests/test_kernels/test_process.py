"""Forks, Python threads, interrupts and memory."""

import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import assert_same_fit, quiet_fit, random_model, run_python

import mixem


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_fit():
    done = run_python("""
        import os, numpy as np, mixem
        x = np.random.default_rng(0).normal(size=(200_000, 2))
        x[::2] += 9
        first = mixem.fit(x, k=2, threads=2).model
        if (child := os.fork()) == 0:
            os._exit(0 if mixem.fit(x, k=2, threads=2).model == first else 1)
        print(os.waitpid(child, 0)[1])
    """)
    assert done.stdout == "0\n", done.stderr


def test_fits_from_eight_threads():
    samples = [random_model(seed, 3, 3, gap=9).sample(20_000, seed)[0] for seed in range(8)]
    with ThreadPoolExecutor(8) as pool:
        fits = list(pool.map(lambda x: mixem.fit(x, k=3), samples))
    for x, fit in zip(samples, fits, strict=True):
        assert_same_fit(fit, mixem.fit(x, k=3, threads=1))


@pytest.mark.skipif(os.name != "posix", reason="needs setitimer")
@pytest.mark.parametrize(
    "call",
    ["model.logpdf(x)", "mixem.fit(x, init=model, tol=0)", "mixem.fit(x, model.family, 8000)"],
)
def test_an_interrupt_ends_a_sweep_that_would_take_an_hour(call):
    done = run_python(f"""
        import signal, numpy as np, mixem
        rng = np.random.default_rng(0)
        x = np.lib.stride_tricks.sliding_window_view(rng.normal(size=3_000_000), 60)
        model = mixem.Mixture(
            mixem.Normal("tied"), np.full(8000, 1 / 8000), mean=x[:8000], covariance=np.eye(60)
        )
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 2)
        try:
            {call}
        except KeyboardInterrupt:
            print(mixem.fit(x[:100, :2], k=1).status)
    """)
    assert done.stdout == "converged\n", done.stderr


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_copy_of_the_data_and_no_array_of_posteriors(dtype):
    x = random_model(0, 2, 20, gap=100).sample(1_000_000, 0)[0].astype(dtype)
    tracemalloc.start()
    try:
        fit = quiet_fit(x, k=20, max_iter=3)
        fitting = tracemalloc.get_traced_memory()[1]
        labels = fit.model.predict(x)
        predicting = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.shares_memory(mixem.Sample(x).x, x)
    assert fitting < x.nbytes / 4
    assert predicting < 1.2 * labels.nbytes
