"""Rows in groups: how often the default call reaches the optimum of a start at the truth.

The problems are those of search.py, with each component's rows put in groups of so many.
"""

import sys
import time

import numpy as np
from common import begin, show
from search import KINDS

import mixem

PROBLEMS = 10
NAMES = [
    "normal, 1000 x 1, k = 6", "normal, 2000 x 2, k = 8", "5 planes", "gamma, k = 5",
    "Poisson, k = 5", "Bernoulli, k = 8", "four families",
]  # fmt: skip


def grouped(truth: mixem.Mixture, like: mixem.Sample, size: int, seed: int) -> mixem.Sample:
    rng, fields = np.random.default_rng(seed), {"covariates": like.covariates}
    x, labels = truth.sample(len(like), rng, **fields)
    place = labels.argsort(kind="stable").argsort()
    return mixem.Sample(x, group=place // size * truth.k + labels, **fields)


def compare(name: str, size: int) -> list:
    short, took = [], 0.0
    for seed in range(PROBLEMS):
        truth, like = KINDS[name](np.random.default_rng(seed))
        data, began = grouped(truth, like, size, seed), time.perf_counter()
        fit = mixem.fit(data, truth.family, truth.k)
        took += time.perf_counter() - began
        short.append(mixem.fit(data, init=truth).log_likelihood - fit.log_likelihood)
    share = 100 * np.mean(np.array(short) < 0.01)
    return [name, size, 1e3 * took / PROBLEMS, round(max(*short, 0.0), 2), share]


if __name__ == "__main__":
    begin()
    sizes = [int(word) for word in sys.argv[1:]] or [4, 30]
    header = ["problem", "rows in a group", "ms", "worst shortfall", "% reached"]
    rows = show(header, (compare(name, size) for size in sizes for name in NAMES))
    print(f"On average, {np.mean([row[-1] for row in rows]):.1f}%")
