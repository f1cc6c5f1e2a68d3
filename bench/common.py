"""What the benchmarks share."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import mixem
from mixem._support.text import table
from mixem.cli import workloads

DATA = Path(__file__).parent.parent / "tests" / "data"


def begin(*, quietly: bool = False) -> None:
    warnings.simplefilter("ignore")  # runs stop short, and some fits collapse, on purpose
    if not quietly:
        print(", ".join(f"{name}: {value}" for name, value in mixem.info().items()), end="\n\n")


def show(header: list[str], rows: Iterable[list[Any]]) -> list[list[Any]]:
    """Rows that are still being measured go to standard error as they come."""
    done, rounded = [], []
    for row in rows:
        done.append(row)
        rounded.append([float(f"{v:.3g}") if isinstance(v, float) else v for v in row])
        if isinstance(rows, Iterator):
            print(*rounded[-1], file=sys.stderr, flush=True)
    print(table(header, rounded), end="\n\n", flush=True)
    return done


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    """The best of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def at_best_threads(measure: Callable[[], float]) -> float:
    return workloads.at_best_threads(measure, mixem.info()["threads"])


def table_data(name: str, columns: int) -> np.ndarray:
    return np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)[:, :columns]


def redner_walker(separation: float, n: int, seed: int) -> tuple[np.ndarray, mixem.Mixture]:
    """A sample and the start of RW Table 6.1."""
    means = np.array([separation / 2, -separation / 2])
    truth = mixem.Mixture(mixem.Normal(), [0.3, 0.7], mean=means, covariance=[1, 1])
    start = mixem.Mixture(mixem.Normal(), [0.5, 0.5], mean=1.5 * means, covariance=[0.5, 0.5])
    return truth.sample(n, seed)[0], start


def uneven_clusters(rng: np.random.Generator, n: int, d: int, k: int, gap: float) -> np.ndarray:
    """Sizes that differ up to tenfold, spreads up to fourfold, and random correlations."""
    weights = 10 ** rng.uniform(0, 1, k)
    roots = np.eye(d) + rng.normal(size=(k, d, d)) * 0.4 / np.sqrt(d)
    roots *= 2 ** rng.uniform(-1, 1, (k, 1, 1))
    model = mixem.Mixture(
        mixem.Normal(),
        weights / weights.sum(),
        mean=rng.normal(size=(k, d)) * gap * k ** (1 / d) / np.sqrt(2 * d),
        covariance=roots @ roots.swapaxes(1, 2),
    )
    return model.sample(n, rng)[0]
