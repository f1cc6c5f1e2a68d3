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
SLOW_SECONDS = 1.0  # a call that takes longer than this is slow
SECONDS_PER_SEED = 0.05  # a quick call is repeated this long, to average out timing noise
# A measurement is repeated in several rounds to estimate its variability. The quartiles of five
# times ignore the minimum and the maximum. A slow measurement has already averaged out the noise,
# so it gets fewer rounds.
ROUNDS, ROUNDS_IF_SLOW = 5, 3


def clusters(
    n: int, d: int, k: int, covariance: Covariance, *, gap: float = 2, seed: int = 0
) -> tuple[Floats, Mixture]:
    """Simulate n rows from k equally weighted normal clusters, and return them and the model.

    Covariances are the identity, and each mean is a standard normal vector times gap / sqrt(d).
    """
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
    """Return the time per iteration, from the difference between a long and a short run.

    `run` takes the number of iterations. The long run takes about `budget` seconds more than the
    short one, and at least twice as long. Each is timed as the best of `repeats`.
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
    """Return the shortest time of `call`, over as many repeats as fit in `budget` seconds.

    There are at least two repeats, unless the first takes four times the budget.
    """
    times: list[float] = []
    while sum(times) < budget * (4 if len(times) == 1 else 1):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def typical_seconds(call: Callable[[], object], budget: float = SECONDS_PER_SEED) -> float:
    """Return the median time of `call` over the repeats that fit in `budget` seconds.

    The call is made at least once.
    """
    times: list[float] = []
    began = time.perf_counter()
    while not times or time.perf_counter() - began < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return median(times)


def median_seconds(call: Callable[..., object], budget: float = SECONDS_PER_SEED) -> float:
    """Return the median over seeds of the time of `call(seed=seed)`, which must be warmed up."""
    times: list[float] = []
    for seed in range(SEEDS):
        times.append(typical_seconds(partial(call, seed=seed), budget))
        if len(times) == SEEDS_IF_SLOW and median(times) > SLOW_SECONDS:
            break
    return median(times)


def in_rounds(measures: Sequence[Callable[[], float]], rounds: int | None) -> list[list[float]]:
    """Run each measure once per round, and return each measure's list of results.

    The measures take turns, so that a change in the machine's load affects them all equally. If
    `rounds` is None, there are ROUNDS rounds, or ROUNDS_IF_SLOW if they are slow.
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
    """Run `measure`, which times another library, with BLAS and OpenMP limited to `threads`.

    The limit affects only libraries that are already loaded, so that library must have run once.
    """
    with import_module("threadpoolctl").threadpool_limits(threads):
        seconds = measure()
    if threads > 1:
        time.sleep(0.3)  # until its idle threads stop spinning
    return seconds


def at_best_threads(measure: Callable[[], float], threads: int) -> float:
    """Return the smaller of the times that `measure` gives on one thread and on `threads`."""
    return min(with_threads(measure, count) for count in {1, threads})


def operations_per_sweep(n: int, d: int, k: int, covariance: Covariance) -> int:
    """Return the additions and multiplications in one E-step of a normal mixture.

    This counts the densities and the sufficient statistics, but not the exponentials. Each row and
    component takes 2 d^2 + 7 d with covariance matrices, and 8 d with diagonal covariances.
    """
    matrices = Normal(covariance)._structure.matrices
    return n * k * (2 * d * d + 7 * d if matrices else 8 * d)


def small_sets(count: int, n: int, d: int, k: int) -> Floats:
    """Simulate `count` data sets from a unit-variance normal mixture, with shape (count, n, d).

    Component 0 is at the origin, and component c > 0 is at distance 3 along axis c - 1. The weights
    are 0.7 and 0.3 if k is 2, and are otherwise equal.
    """
    rng = np.random.default_rng(0)
    weights = [0.7, 0.3] if k == 2 else np.full(k, 1 / k)
    stack = rng.standard_normal((count, n, d))
    for block in np.array_split(stack, 1 + count // 1000):
        block += 3 * np.eye(k, d, -1)[rng.choice(k, block.shape[:2], p=weights)]
    return stack
