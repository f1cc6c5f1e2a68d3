"""The data and the timing method of `mixem bench`, which the scripts in bench/ share."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from statistics import median

import numpy as np

from mixem._support.types import Floats
from mixem.families import Normal
from mixem.families.gaussian.normal import Covariance
from mixem.models.mixture import Mixture

Shape = tuple[int, int, int, Covariance]  # n, d, k, covariance

SHAPES: list[Shape] = [
    (1_024_000, 1, 3, "full"),
    (1_024_000, 2, 8, "full"),
    (512_000, 8, 8, "full"),
    (102_400, 32, 16, "full"),
    (20_480, 128, 8, "full"),
    (204_800, 39, 64, "diag"),
]
SMALL_ROWS = 500
SMALL_SHAPES = [(1, 2), (4, 3)]  # d, k
# A fit's time depends on its starts, so a call is timed with several seeds. Each count is odd, so
# that the median is one of the times.
SEEDS = 5
SEEDS_IF_SLOW = 3
SLOW_SECONDS = 1.0  # of one call
SECONDS_PER_SEED = 0.05  # for which a quick call is repeated, to smooth out the machine's noise
# A measurement is made in several rounds, for its spread. Of five times, the quartiles ignore the
# least and the greatest. A slow measurement has averaged the noise already, and gets fewer rounds.
ROUNDS, ROUNDS_IF_SLOW = 5, 3


def clusters(
    n: int, d: int, k: int, covariance: Covariance, *, gap: float = 2, seed: int = 0
) -> tuple[Floats, Mixture]:
    """Unit-variance clusters, with means standard normal times gap / sqrt(d), and their model."""
    rng = np.random.default_rng(seed)
    family = Normal(covariance)
    unit = np.eye(d) if family._structure.matrices else 1.0
    model = Mixture(
        family,
        np.full(k, 1 / k),
        mean=rng.standard_normal((k, d)) * gap / np.sqrt(d),
        covariance=np.broadcast_to(unit, family._structure.shape(k, d)),
    )
    return model.sample(n, rng)[0], model


def seconds_per_iteration(run: Callable[[int], object], budget: float, repeats: int) -> float:
    """The difference between a long and a short run, each the best of its repeats.

    `run` takes the number of iterations. The long run takes about `budget` seconds more, and at
    least twice the time of the short one.
    """

    def timed(iterations: int) -> float:
        start = time.perf_counter()
        run(iterations)
        return time.perf_counter() - start

    setup, extra = min(timed(1), timed(1)), 2
    while (spent := timed(1 + extra) - setup) < max(budget / 2, setup):
        extra = int(extra * min(max(budget, 2 * setup) / max(spent, 1e-9), 10))
    short, long = np.min([(timed(1), timed(1 + extra)) for _ in range(repeats)], axis=0)
    return float(long - short) / extra


def best_seconds(call: Callable[[], object], budget: float = 0.5) -> float:
    """Of as many calls as fit into the budget, and at least two unless one takes far longer."""
    times: list[float] = []
    while sum(times) < budget * (4 if len(times) == 1 else 1):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def typical_seconds(call: Callable[[], object], budget: float = SECONDS_PER_SEED) -> float:
    """The median time of as many calls as fit into the budget, and of one at least."""
    times: list[float] = []
    began = time.perf_counter()
    while not times or time.perf_counter() - began < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return median(times)


def median_seconds(call: Callable[..., object], budget: float = SECONDS_PER_SEED) -> float:
    """The median over seeds of the time of `call(seed=seed)`. The caller has warmed it up."""
    times: list[float] = []
    for seed in range(SEEDS):
        times.append(typical_seconds(partial(call, seed=seed), budget))
        if len(times) == SEEDS_IF_SLOW and median(times) > SLOW_SECONDS:
            break
    return median(times)


def in_rounds(measures: Sequence[Callable[[], float]], rounds: int | None) -> list[list[float]]:
    """The results of each measure in each round. None leaves the number of rounds to their length.

    The measures take turns, so that a change in the machine's load affects them alike.
    """
    results: list[list[float]] = [[] for _ in measures]
    began = time.perf_counter()
    for done in range(1, (rounds or ROUNDS) + 1):
        for values, measure in zip(results, measures, strict=True):
            values.append(measure())
        is_slow = time.perf_counter() - began > SLOW_SECONDS * done * len(measures)
        if rounds is None and done == ROUNDS_IF_SLOW and is_slow:
            break
    return results


def with_threads(measure: Callable[[], float], threads: int) -> float:
    """A peer's time with its BLAS and OpenMP limited to so many threads.

    The limit reaches only libraries that are loaded, so the peer must have run once.
    """
    with import_module("threadpoolctl").threadpool_limits(threads):
        seconds = measure()
    if threads > 1:
        time.sleep(0.3)  # until its idle threads stop spinning
    return seconds


def at_best_threads(measure: Callable[[], float], threads: int) -> float:
    """A peer's time on one thread or on so many, whichever is less."""
    return min(with_threads(measure, count) for count in {1, threads})


def operations_per_sweep(n: int, d: int, k: int, covariance: Covariance) -> int:
    """Additions and multiplications in the densities and the statistics, and none in exp."""
    matrices = Normal(covariance)._structure.matrices
    return n * k * (2 * d * d + 7 * d if matrices else 8 * d)


def small_sets(count: int, n: int, d: int, k: int) -> Floats:
    """(count, n, d), with unit variances.

    Component 0 is at the origin with weight 0.7 if k is 2, and component c lies 3 along axis c - 1.
    """
    rng = np.random.default_rng(0)
    weights = [0.7, 0.3] if k == 2 else np.full(k, 1 / k)
    stack = rng.standard_normal((count, n, d))
    for block in np.array_split(stack, 1 + count // 1000):
        block += 3 * np.eye(k, d, -1)[rng.choice(k, block.shape[:2], p=weights)]
    return stack
