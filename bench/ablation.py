"""What a constant of the search is worth: a short form of four benchmarks, with it changed.

`ablation.py PATIENCE=0 FINALISTS=1` gives a line for the policy as it is, and one for each change.
Each figure is followed by the seconds of processor time that its fits took.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from answers import messy_tables, real_tables
from common import begin, show, uneven_clusters
from search import KINDS
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score
from starts import cases

import mixem
from mixem.fitting.planned.outcomes import forget_plans
from mixem.search import policy

PROBLEMS, SEEDS, SPLITS, SETS = 12, 10, 2, 150


def misses() -> Callable[[], float]:
    """Problems of search.py that end below the optimum of a start at the truth."""
    drawn = [kind(np.random.default_rng(s)) for kind in KINDS.values() for s in range(PROBLEMS)]
    best = [(data, mixem.fit(data, init=truth)) for truth, data in drawn]
    return lambda: sum(
        mixem.fit(data, fit.model.family, fit.model.k).log_likelihood < fit.log_likelihood - 0.01
        for data, fit in best
        if fit.converged
    )


def stray_seeds() -> Callable[[], float]:
    """On real tables, seeds that end elsewhere than most do."""
    tables = [(x, kind, k) for name, x, kind, k in cases() if "simulated" not in name]
    tables += [(load_wine().data, "full", 3), *((load_iris().data, "full", k) for k in (4, 5))]

    def strays(x: np.ndarray, covariance: str, k: int) -> int:
        fits = [mixem.fit(x, mixem.Normal(covariance), k, seed=seed) for seed in range(SEEDS)]
        ends = np.array([fit.log_likelihood for fit in fits])
        return int(SEEDS - (abs(ends - ends[:, None]) < 0.01).sum(axis=1).max())

    return lambda: sum(strays(*table) for table in tables)


def agreement() -> Callable[[], float]:
    """With the classes of the tables of answers.py."""
    with tempfile.TemporaryDirectory() as folder:
        tables = [*real_tables(Path(folder)), *messy_tables()]

    def score(x: np.ndarray, classes: np.ndarray, seed: int) -> float:
        seen = np.random.default_rng(seed).permutation(len(x)) % 4 > 0
        model = mixem.fit(x[seen], k=len(np.unique(classes)), seed=seed).model
        return adjusted_rand_score(classes[seen], model.predict(x[seen]))

    return lambda: np.mean([score(*table[1:], seed) for table in tables for seed in range(SPLITS)])


def wrong_choices() -> Callable[[], float]:
    """Of k, on small sets as in selection.py."""
    rng, shapes = np.random.default_rng(0), [(n, k) for n in (50, 100) for k in (1, 2)]
    sets = [
        rng.normal(size=(SETS, n)) + 5 * (k - 1) * (rng.random((SETS, n)) < 0.6) for n, k in shapes
    ]
    return lambda: sum(
        int(np.sum(mixem.select_many(each, k=range(1, 5)).k != k))
        for each, (_, k) in zip(sets, shapes, strict=True)
    )


def large_shortfall() -> Callable[[], float]:
    """Of large data whose groups overlap, the mean log-likelihood below the likeliest seen."""
    shapes = [(600_000, 1, 3, 1.5), (600_000, 2, 4, 1.5), (600_000, 2, 6, 2), (100_000, 6, 6, 2)]
    sets = [(uneven_clusters(np.random.default_rng(0), *shape), shape[2]) for shape in shapes]
    best = np.full(len(sets), -np.inf)

    def shortfall() -> float:
        ends = np.array([mixem.fit(x, k=k).log_likelihood for x, k in sets])
        return float(np.mean(np.maximum(best, ends, out=best) - ends))

    return shortfall


MEASURES = [misses, stray_seeds, agreement, wrong_choices, large_shortfall]


def line(change: str, measures: list[Callable[[], float]]) -> list:
    name, _, value = change.partition("=")
    usual, figures = dict(vars(policy)), []
    if value:
        vars(policy)[name] = type(usual[name])(float(value))
    forget_plans()
    for measure in measures:
        began = time.process_time()
        figures += [measure(), time.process_time() - began]
    vars(policy).update(usual)
    return [change, *figures]


if __name__ == "__main__":
    begin()
    measures = [measure() for measure in MEASURES]
    header = [word for measure in MEASURES for word in (measure.__name__.replace("_", " "), "s")]
    show(["change", *header], (line(change, measures) for change in ["none", *sys.argv[1:]]))
