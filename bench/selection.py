"""How often `select_many` chooses the true number of components, beside mclust.

Each row counts 300 sets of one column. Two components have unit variances, shares of 0.4 and 0.6,
and means 5 apart. Both programs choose from k = 1 to 4 by BIC.

The second table has other families and fields. It counts how often the default call, which screens
the models, ends above the BIC that the whole search of every model finds.
"""

import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import begin, show

import mixem

SETS, PROBLEMS = 300, 12


def by_mclust(sets: np.ndarray) -> np.ndarray:
    if shutil.which("Rscript") is None:
        return np.empty((0, len(sets)))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "sets", sets)
        run = ["Rscript", Path(__file__).parent / "peers" / "selection.R", path]
        return np.loadtxt(subprocess.check_output(run, text=True).splitlines())


def compare(n: int, k: int) -> list:
    rng = np.random.default_rng([n, k])
    sets = rng.normal(size=(SETS, n)) + 5 * (k - 1) * (rng.random((SETS, n)) < 0.6)
    both = [mixem.Normal("tied"), mixem.Normal()]
    ours = [mixem.select_many(sets, family, range(1, 5)).k for family in (mixem.Normal(), both)]
    right = [int(np.sum(chosen == k)) for chosen in (*ours, *by_mclust(sets))]
    return [n, k, *right, *[""] * (4 - len(right))]


def problems(seed: int) -> dict[str, tuple]:
    rng = np.random.default_rng(seed)
    n = int(rng.choice([200, 800, 3000]))
    is_first, apart = rng.random(n) < rng.uniform(0.2, 0.6), rng.uniform(2, 5)
    life = rng.weibull(rng.uniform(0.8, 2.5), n) * np.where(is_first, 1, apart)
    end = rng.uniform(1, 8, n)
    curable = np.where(is_first, np.inf, rng.lognormal(0, 1, n))
    counts = rng.negative_binomial(3, 3 / (3 + np.where(is_first, 1, 2 * apart)))
    counts *= rng.random(n) > 0.15
    x = rng.standard_t(5, (n, 3)) + 0.6 * apart * is_first[:, None]
    gapped, z = np.where(rng.random(x.shape) < 0.3, np.nan, x), rng.normal(size=n)
    lines = mixem.Sample(rng.normal(np.where(is_first, z, 1 - 0.3 * apart * z)), covariates=z)
    series = rng.normal(0.3 * apart * is_first[: n // 10].repeat(10))

    def censored(times: np.ndarray) -> mixem.Sample:
        return mixem.Sample(np.minimum(times, end), upper=np.where(times < end, times, np.inf))

    lives = [mixem.Weibull(), mixem.Gamma(), mixem.LogNormal()]
    cures = [[each, *cure] for cure in ([], [mixem.PointMass(np.inf)]) for each in lives]
    zero, poisson, negative = mixem.PointMass(0), mixem.Poisson(), mixem.NegativeBinomial()
    inflated = [[poisson], [negative], [zero, poisson], [zero, negative], [zero, poisson, poisson]]
    normals = [mixem.Normal(name) for name in ("full", "tied", "diag", "spherical")]
    few = {"k": [1, 2, 3]}
    return {
        "cure fractions": (censored(curable), cures, {}),
        "censored lifetimes": (censored(life), lives, few),
        "lifetimes": (life, lives, few),
        "lifetimes, k = 2": (life, lives, {"k": 2}),
        "truncated": (mixem.Sample(life[life > 0.6], window=(0.6, np.inf)), lives, {"k": [1, 2]}),
        "zero inflation": (counts, [*inflated, [negative, negative]], {}),
        "counts": (counts, [poisson, negative], {"k": [1, 2, 3, 4]}),
        "normal or t": (x, [mixem.Normal(), mixem.StudentT()], few),
        "missing cells": (gapped, normals[:3], few),
        "structures, k = 3": (x, normals, {"k": 3}),
        "regressions": (lines, mixem.Regression(), few),
        "chains": (series, mixem.Normal(), few | {"latent": mixem.Markov()}),
    }


def screening(name: str) -> list:
    found, seconds = np.zeros((2, PROBLEMS)), [0.0, 0.0]
    for seed in range(PROBLEMS):
        data, candidates, options = problems(seed)[name]
        for index, init in enumerate([{}, {"init": "auto"}]):
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                found[index, seed] = mixem.select(data, candidates, **options, **init).best.bic
            seconds[index] += time.perf_counter() - began
    return [name, int(np.sum(found[0] > found[1] + 0.1)), seconds[1] / seconds[0]]


if __name__ == "__main__":
    begin()
    header = ["rows", "k", "mixem", "with tied too", "mclust, V", "mclust, E and V"]
    show(header, (compare(n, k) for n in (50, 100, 300, 1000) for k in (1, 2)))
    show(["problem", f"worse, of {PROBLEMS}", "times faster"], map(screening, problems(0)))
