"""How many seeds of the default call reach the best known sound optimum.

That is the best of all those seeds and of 20 to 40 starts of each of five strategies. An optimum
counts as sound here if no component has collapsed or has its own spread from 2 d rows or fewer.
"""

import time

import numpy as np
from common import begin, show, table_data, uneven_clusters

import mixem

SEEDS = 40
STRATEGIES = ["auto", "k-means++", "random-subsample", "random-means", "annealing"]


def cases() -> list[tuple[str, np.ndarray, str, int]]:
    faithful, iris = table_data("faithful", 2), table_data("iris", 4)
    galaxies = table_data("galaxies", 1)
    found = [("faithful", faithful, "full", k) for k in (2, 3)]
    found += [("faithful", faithful, "tied", 3), ("galaxies", galaxies, "tied", 6)]
    found += [("iris", iris, kind, 3) for kind in ("full", "tied", "diag", "spherical")]
    found += [("galaxies", galaxies, "full", k) for k in (2, 3, 4)]
    shapes = [(500, 1, 3), (1000, 1, 5), (1000, 2, 4), (2000, 2, 8), (3000, 2, 15), (1000, 5, 4)]
    shapes += [(3000, 5, 8), (5000, 10, 6), (50_000, 2, 10), (50_000, 8, 8)]
    for seed, (n, d, k) in enumerate(shapes):
        for gap in (4, 8):
            x = uneven_clusters(np.random.default_rng([seed, gap]), n, d, k, gap)
            found.append((f"simulated, gap {gap}", x, "full", k))
    return found


def is_sound(fit: mixem.Fit, x: np.ndarray) -> bool:
    rows = fit.model.weights.min() * len(x)
    return fit.converged and (rows > 2 * x.shape[1] + 0.5 or fit.model.family.covariance == "tied")


def compare(name: str, x: np.ndarray, covariance: str, k: int) -> list:
    family = mixem.Normal(covariance)
    seeds = range(SEEDS if len(x) <= 1000 else SEEDS // 2)
    began = time.perf_counter()
    fits = [mixem.fit(x, family, k, seed=seed) for seed in seeds]
    each = 1e3 * (time.perf_counter() - began) / len(fits)
    searched = [
        mixem.fit(x, family, k, init=init, n_init=10, seed=1000 + seed)
        for init in STRATEGIES
        for seed in range(len(seeds) // 10)
    ]
    best = max(fit.log_likelihood for fit in fits + searched if is_sound(fit, x))
    short = best - np.array([fit.log_likelihood for fit in fits])
    share, worst = 100 * np.mean(short < 0.01), round(max(short.max(), 0.0), 2)
    return [name, *x.shape, covariance, k, f"{best:.3f}", each, worst, share]


if __name__ == "__main__":
    begin()
    header = ["data", "n", "d", "covariance", "k", "best", "ms", "worst shortfall", "% of seeds"]
    rows = show(header, (compare(*case) for case in cases()))
    print(f"On average, {np.mean([row[-1] for row in rows]):.1f}% of seeds")
