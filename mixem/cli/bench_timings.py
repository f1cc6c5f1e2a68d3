"""The measurements of `mixem bench`, each with a row per instruction set and thread count."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixem._kernels.support import runtime
from mixem.cli import calls, small_models, workloads
from mixem.cli.bench_results import Row, timing
from mixem.families import Normal
from mixem.fitting.fit import fit
from mixem.fitting.many import fit_many
from mixem.models.specification import Specification

# Seconds per round. A quick call is repeated for _CALL_BUDGET with each seed, and EM iterations are
# timed for _SWEEP_BUDGET. Both far exceed the clock's resolution and the time to wake the threads.
_CALL_BUDGET, _SWEEP_BUDGET = 0.02, 0.1
_DGEMM = """
import time, numpy
a, times = numpy.ones((1500, 1500)), []
for _ in range(5):
    start = time.perf_counter()
    a @ a
    times.append(time.perf_counter() - start)
print(2 * len(a) ** 3 / min(times) / 1e9)
"""


class Settings(NamedTuple):
    """The options that apply to every measurement of a run."""

    variants: list[tuple[str, int]]  # pairs of an instruction set and a thread count
    rounds: int | None
    precision: Any
    compare: bool  # whether to time scikit-learn too


def dgemm_rate(threads: int) -> float:
    """Measure the speed of NumPy's matrix multiplication on `threads` threads, in GFLOP/s.

    A BLAS library reads its thread count only once, so the measurement runs in a new process.
    """
    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
    environment = {**os.environ, **dict.fromkeys(names, str(threads))}
    return float(subprocess.check_output([sys.executable, "-P", "-c", _DGEMM], env=environment))


def timed_rows(
    workload: Row, settings: Settings, warm_up: Callable[..., object],
    measure: Callable[[int], float],
) -> list[Row]:  # fmt: skip
    """Time a workload, and return a row for each instruction set and thread count.

    `warm_up(threads=...)` is not timed: it imports modules and starts the threads.
    `measure(threads)` returns the seconds of one round.
    """

    def seconds(isa: str, threads: int) -> float:
        runtime.use_instruction_set(isa)
        return measure(threads)

    for isa, threads in settings.variants:
        runtime.use_instruction_set(isa)
        warm_up(threads=threads)
    measures = [partial(seconds, *variant) for variant in settings.variants]
    rounds = workloads.in_rounds(measures, settings.rounds)
    return [
        workload | {"isa": isa, "threads": threads} | timing(times)
        for (isa, threads), times in zip(settings.variants, rounds, strict=True)
    ]


def _add_peer(rows: list[Row], seconds: float | None, suffix: str = "") -> None:
    """Add scikit-learn's time in milliseconds to each row, and its ratio to mixem's time."""
    theirs = None if seconds is None else 1e3 * seconds
    for row in rows:
        row[f"scikit_learn_ms{suffix}"] = theirs
        row[f"ratio{suffix}"] = theirs and theirs / row["ms"]


def _compare_fits(rows: list[Row], call: calls.Call) -> None:
    """Add scikit-learn's times to the rows, both with its defaults and at equal accuracy."""
    default = accurate = None
    if (peer := call.peer) is not None:
        peer(seed=0)  # not timed: it imports scikit-learn, and fills its caches
        threads = max(row["threads"] for row in rows)
        if threads > 1:  # more threads may slow scikit-learn down, so use the faster choice
            probe = partial(workloads.typical_seconds, partial(peer, seed=0))
            threads = min(1, threads, key=partial(workloads.with_threads, probe))

        def seconds(**options: Any) -> float:
            measure = partial(workloads.median_seconds, partial(peer, **options))
            return workloads.with_threads(measure, threads) / calls.peer_share(call.sets)

        default = seconds()
        accurate = seconds(**calls.EQUAL_ACCURACY) if call.has_accurate_peer else None
    _add_peer(rows, default)
    _add_peer(rows, accurate, "_equal_accuracy")


def _of_call(workload: Row, call: calls.Call, settings: Settings) -> list[Row]:
    """Time a Call and return its rows, with scikit-learn's times if they were requested."""

    def measure(threads: int) -> float:
        return workloads.median_seconds(partial(call.ours, threads=threads), _CALL_BUDGET)

    rows = timed_rows(workload, settings, partial(call.ours, seed=0), measure)
    if settings.compare:
        _compare_fits(rows, call)
    return rows


def default_call(name: str, settings: Settings) -> list[Row]:
    call = calls.CALLS[name]()
    return _of_call({"call": name, "sets": call.sets}, call, settings)


def small_model(name: str, count: int, settings: Settings) -> list[Row]:
    """Time one fit of the named small model, and then a batch of `count` data sets."""
    model, sets, rows = small_models.MODELS[name](), small_models.data_sets(name, count), []
    for ours, some in (
        (partial(model.fit, sets[0]), sets[:1]),
        (partial(model.fit_many, sets), sets),
    ):
        # scikit-learn has only the first of these models.
        peer = calls.peer_loop(np.array(some)[..., None], 2) if name == "normal" else None
        workload = {"model": name, "sets": len(some)}
        rows += _of_call(workload, calls.Call(ours, peer, len(some)), settings)
    return [row | {"us_per_set": 1e3 * row["ms"] / row["sets"]} for row in rows]


def sweeps(shape: workloads.Shape, settings: Settings) -> list[Row]:
    """Time one EM iteration of a normal mixture on simulated data of the given shape."""
    n, d, k, covariance = shape
    Specification(Normal(covariance), k).layout(d)  # raises if the model is too large
    x, model = workloads.clusters(*shape)
    x = x.astype(settings.precision, copy=False)

    def run(iterations: int, threads: int) -> None:
        fit(x, init=model, method="em", tol=0, max_iter=iterations, threads=threads,
            precision=settings.precision)  # fmt: skip

    def measure(threads: int) -> float:
        return workloads.seconds_per_iteration(partial(run, threads=threads), _SWEEP_BUDGET, 2)

    workload = {"n": n, "d": d, "k": k, "covariance": covariance}
    rows = timed_rows(workload, settings, partial(run, 1), measure)
    for row in rows:
        row["rows_per_second"] = 1e3 * n / row["ms"]
        row["gflops"] = workloads.operations_per_sweep(*shape) / row["ms"] / 1e6
    if settings.compare:
        peer_seconds = None
        if not covariance.isupper():  # scikit-learn does not know mclust's names of structures
            theirs = partial(calls.peer_iterations, x, model)
            theirs(1)  # not timed: it imports scikit-learn
            of_peer = partial(workloads.seconds_per_iteration, theirs, 0.4, 1)
            peer_seconds = workloads.at_best_threads(of_peer, max(row["threads"] for row in rows))
        _add_peer(rows, peer_seconds)
    return rows


def small_fits(count: int, d: int, k: int, settings: Settings) -> list[Row]:
    """Time `fit_many` on `count` small normal mixtures, each run from a single start."""
    stack = workloads.small_sets(count, workloads.SMALL_ROWS, d, k)
    stack = stack.astype(settings.precision, copy=False)
    ours = partial(fit_many, stack, k=k, n_init=1, precision=settings.precision)
    workload = {"sets": count, "n": stack.shape[1], "d": d, "k": k}
    rows = _of_call(workload, calls.Call(ours, calls.peer_loop(stack, k), count), settings)
    for row in rows:
        runtime.use_instruction_set(row["isa"])
        row["fits_per_second"] = 1e3 * count / row["ms"]
        row["converged"] = float(ours(threads=row["threads"]).converged.mean())
    return rows
