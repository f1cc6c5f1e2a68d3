"""How often brute force beats the default call, on realistic small data sets of every kind.

`optima.py [NAME ...]` draws SETS data sets of each kind. They have 40 to 500 rows, and from one
true component too few to one too many. A third have a small, distant cluster. Brute force is the
best of 40 plain starts. Its fit is left out where it is spurious: where it is degenerate, or has a
component on so few rows that the default search penalizes it.

The second table counts the default fits that end below the default fit of a model that theirs
contains. The third has the CPU time of single fits of 1,000 sets.
"""

import gc
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from common import begin, show

import mixem
from mixem import Sample

SETS = 300
Random = np.random.Generator


class Kind(NamedTuple):
    """`draw` takes the rows' components, and the components' places on a scale of deviations."""

    draw: Callable[[Random, np.ndarray, np.ndarray], Any]
    family: Any
    k: int
    fewest_rows: int = 0  # of a component that is not spurious
    is_chain: bool = False


def components(rng: Random, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
    n, k = int(40 * 12.5 ** rng.random()), kind.k + rng.choice([-1, 0, 0, 0, 1])
    shares, places = rng.dirichlet(np.full(k, 3.0)), rng.uniform(1.5, 4.5, k).cumsum()
    if k > 1 and rng.random() < 1 / 3:
        shares[-1], places[-1] = rng.uniform(0.02, 0.06), places[-1] + rng.uniform(2, 5)
    z = rng.choice(k, n, p=shares / shares.sum())
    if kind.is_chain:
        z = z[np.maximum.accumulate(np.arange(n) * (rng.random(n) < 0.15))]
    return z, places


def points(d: int) -> Callable[[Random, np.ndarray, np.ndarray], np.ndarray]:
    def draw(rng: Random, z: np.ndarray, places: np.ndarray) -> np.ndarray:
        k, directions = len(places), rng.normal(size=(len(places), d))
        mean = places[:, None] * (1 if d == 1 else directions / np.sqrt(d))
        roots = np.eye(d) + rng.normal(size=(k, d, d)) * 0.4 / np.sqrt(d) * (d > 1)
        roots *= 2 ** rng.uniform(-0.7, 0.7, (k, 1, 1))
        x = mean[z] + np.einsum("nij,nj->ni", roots[z], rng.normal(size=(len(z), d)))
        return x * 10 ** rng.uniform(-1, 1, d)

    return draw


def reads(rng: Random, z: np.ndarray, places: np.ndarray, total: float = np.inf) -> Sample:
    depth, p = 20 + rng.negative_binomial(4, 0.04, len(z)), np.sin(0.15 + places[z] / 22) ** 2
    p = p if total == np.inf else rng.beta(total * p, total * (1 - p))
    return Sample(rng.binomial(depth, p), trials=depth)


def counts(rng: Random, z: np.ndarray, places: np.ndarray, size: float = 1e6) -> Sample:
    exposure, mean = rng.uniform(0.5, 2, len(z)), np.exp(places[z] / 3)
    return Sample(rng.poisson(rng.gamma(size, mean * exposure / size)), exposure=exposure)


def items(rng: Random, z: np.ndarray, places: np.ndarray, levels: int) -> np.ndarray:
    p = rng.dirichlet(np.full(levels, 0.8), (len(places), 6))[z]
    return (p.cumsum(axis=2)[..., :-1] < rng.random((len(z), 6, 1))).sum(axis=2)


def lines(rng: Random, z: np.ndarray, places: np.ndarray, is_count: bool = False) -> Sample:
    u = rng.normal(size=len(z))
    line = places[z] + 1.5 * rng.normal(size=len(places))[z] * u
    y = rng.poisson(np.exp(line / 4)) if is_count else line + rng.normal(size=len(z))
    return Sample(y, covariates=u)


def grouped(rng: Random, z: np.ndarray, places: np.ndarray) -> Sample:
    group = np.arange(len(z)) // 4
    return Sample(rng.normal(places[z[4 * group]], 1.5), group=group)


def gated(rng: Random, z: np.ndarray, places: np.ndarray) -> Sample:
    return Sample(rng.normal(places[z]), concomitants=rng.normal(0.7 * z))


KINDS = {
    **{f"normal, k = {k}": Kind(points(1), mixem.Normal(), k, 5) for k in (2, 3, 4)},
    "normal, 2 columns": Kind(points(2), mixem.Normal(), 3, 10),
    "normal, 4 columns": Kind(points(4), mixem.Normal(), 3, 19),
    **{code: Kind(points(3), mixem.Normal(code), 3, 5) for code in ("EII", "EEI", "VVI", "EEE")},
    "VEV": Kind(points(3), mixem.Normal("VEV"), 3, 14),
    "t": Kind(lambda r, z, at: at[z] + r.standard_t(5, len(z)), mixem.StudentT(), 2, 5),
    "gamma": Kind(lambda r, z, at: r.gamma(16, np.exp(at[z] / 4)), mixem.Gamma(), 3, 5),
    "Weibull": Kind(
        lambda r, z, at: r.weibull(5, len(z)) * np.exp(at[z] / 4), mixem.Weibull(), 2, 5
    ),
    "beta": Kind(lambda r, z, at: r.beta(8 * np.exp(at[z] / 3), 40), mixem.Beta(), 3, 5),
    "binomial": Kind(reads, mixem.Binomial(), 3),
    "beta-binomial": Kind(lambda *a: reads(*a, 150), mixem.BetaBinomial(), 3),
    "Poisson": Kind(counts, mixem.Poisson(), 3),
    "negative binomial": Kind(lambda *a: counts(*a, 10), mixem.NegativeBinomial(), 2),
    "Bernoulli": Kind(lambda *a: items(*a, 2), mixem.Bernoulli(), 3),
    "categorical": Kind(lambda *a: items(*a, 3), mixem.Categorical(), 3),
    "regression": Kind(lines, mixem.Regression(), 2, 10),
    "Poisson regression": Kind(
        lambda *a: lines(*a, True), mixem.Regression(response=mixem.Poisson()), 2
    ),
    "groups": Kind(grouped, mixem.Normal(), 3, 5),
    "concomitants": Kind(gated, mixem.Normal(), 2, 5),
    "normal chain": Kind(points(1), mixem.Normal(), 3, 5, True),
    "Poisson chain": Kind(counts, mixem.Poisson(), 2, 0, True),
}


# For some kinds, a narrower family. Every kind also contains its family with a component fewer.
NARROWER = {
    "normal, k = 3": mixem.Normal("tied"),
    "normal, 2 columns": mixem.Normal("diag"),
    "normal, 4 columns": mixem.Normal("tied"),
    "EEI": mixem.Normal("EII"),
    "VVI": mixem.Normal("EEI"),
    "EEE": mixem.Normal("EEI"),
    "VEV": mixem.Normal("EEE"),
    "t": mixem.Normal(),
    "beta-binomial": mixem.Binomial(),
    "negative binomial": mixem.Poisson(),
    "normal chain": mixem.Normal("tied"),
}


def data_sets(name: str, count: int = 0) -> list[Any]:
    kind, rng = KINDS[name], np.random.default_rng(0)
    return [kind.draw(rng, *components(rng, kind)) for _ in range(count or SETS)]


def fit_all(name: str, sets: list[Any], **options: Any) -> mixem.Fits:
    kind = KINDS[name]
    model = {
        "family": kind.family,
        "k": kind.k,
        "latent": mixem.Markov() if kind.is_chain else None,
    }
    return mixem.fit_many(sets, **model | options)


def brute_force(name: str, sets: list[Any]) -> np.ndarray:
    return regular(name, fit_all(name, sets, n_init=40, seed=1))


def regular(name: str, fits: mixem.Fits) -> np.ndarray:
    """The log-likelihood of each data set, or NaN where its fit is spurious."""
    sizes = [posterior.sum(axis=0).min() for posterior in fits.posterior()]
    is_regular = fits.converged & (np.array(sizes) >= KINDS[name].fewest_rows)
    return np.where(is_regular, fits.log_likelihood, np.nan)


def compare(name: str) -> list[Any]:
    sets = data_sets(name)
    best, began = brute_force(name, sets), time.perf_counter()
    short = (best - fit_all(name, sets).log_likelihood)[np.isfinite(best)]
    took = 1e3 * (time.perf_counter() - began) / SETS
    return [name, len(short), took, 100 * np.mean(short > 0.01), 100 * np.mean(short > 1)]


def contained(name: str) -> list[Any]:
    sets = data_sets(name)
    found, row = fit_all(name, sets).log_likelihood, [name]
    for model in {"k": KINDS[name].k - 1}, {"family": NARROWER.get(name)}:
        if None not in model.values():
            short = regular(name, fit_all(name, sets, **model)) - found
            row += [int(np.sum(short > 0.01)), max(np.nanmax(short), 0.0)]
    return row + [""] * (5 - len(row))


def slowest(name: str) -> list[Any]:
    times = []
    for data in data_sets(name, 1001):
        began = time.process_time()
        fit_all(name, [data], threads=1)
        times.append(1e3 * (time.process_time() - began))
    median, most = np.median(times), max(times[1:])  # the first call imports modules
    return [name, median, most, most / median]


if __name__ == "__main__":
    begin()
    names = [name for name in KINDS if any(word in name for word in sys.argv[1:] or [""])]
    header = ["kind", "sets", "ms a set", "% beaten by 0.01", "% beaten by 1"]
    rows = show(header, map(compare, names))
    print("On average, {:.2f}% and {:.2f}%".format(*np.mean([row[-2:] for row in rows], axis=0)))
    show(["kind", "below k - 1", "by", "below the narrower", "by"], map(contained, names))
    gc.disable()  # a full collection takes longer than most fits
    show(["kind", "median ms", "slowest", "ratio"], map(slowest, names))
