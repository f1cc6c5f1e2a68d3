"""How often a fit says "converged" while more than 10 tol is left.

What is left is found by going on from the fit in two ways, with plain EM and with "auto" at a
far smaller tol, and taking the better sound result. --families takes the test suite's models of
the other families in place of normal ones.
"""

import sys
from pathlib import Path

import numpy as np
from common import begin, show, uneven_clusters
from solvers import METHODS

import mixem

TOL = 1e-4
PROBLEMS = 300
INITS = ["k-means++", "random-partition", "random-means", "random-subsample"]


def problem(seed: int) -> tuple[np.ndarray, mixem.Mixture]:
    """Half of them have too many components."""
    rng = np.random.default_rng(seed)
    n, d = int(rng.choice([200, 500, 2000, 10_000])), int(rng.choice([1, 1, 2, 3, 5]))
    k = int(rng.integers(1, 5))
    x = uneven_clusters(rng, n, d, k, gap=rng.choice([1, 2, 4]))
    family = mixem.Normal(str(rng.choice(["full", "full", "tied", "diag", "spherical"])))
    fitted = max(2, k + int(rng.choice([0, 0, 1, 2])))
    start = mixem.fit(x, family, fitted, init=str(rng.choice(INITS)), n_init=1, max_iter=0)
    return x, start.model


def other_problem(seed: int) -> tuple[mixem.Sample, mixem.Mixture]:
    """Two in three have too many components, unless a list of families sets them."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from cases import CASES

    rng, case = np.random.default_rng(seed), list(CASES.values())[seed % len(CASES)]
    sample, family = case.sample(int(rng.choice([200, 1000])), seed), case.model.family
    k = None if hasattr(family, "__len__") else int(rng.integers(2, 5))
    start = mixem.fit(sample, family, k, init=str(rng.choice(INITS)), n_init=1, max_iter=0)
    return sample, start.model


def left(x: np.ndarray, fit: mixem.Fit) -> float:
    plain = mixem.fit(x, init=fit.model, method="em", tol=0, max_iter=300)
    further = [plain, mixem.fit(x, init=plain.model, tol=1e-10)]
    reached = [each.log_likelihood for each in further if each.status != "degenerate"]
    return max(reached, default=np.inf) - fit.log_likelihood


def tally(method: str, problems: list[tuple[np.ndarray, mixem.Mixture]]) -> list:
    fits = [(x, mixem.fit(x, init=start, method=method, tol=TOL)) for x, start in problems]
    early = np.array([left(x, fit) for x, fit in fits if fit.converged]) > 10 * TOL
    ends = [fit.status for _, fit in fits]
    counts = [ends.count(status) for status in ("converged", "degenerate", "max_iter", "failed")]
    sweeps = np.median([fit.n_passes for _, fit in fits])
    return [method, *counts, int(early.sum()), 100 * early.mean(), sweeps]


if __name__ == "__main__":
    begin()
    problems = [
        (other_problem if "--families" in sys.argv else problem)(seed) for seed in range(PROBLEMS)
    ]
    header = ["method", "converged", "degenerate", "max_iter", "failed", "too early", "%", "sweeps"]
    # Some of the other families refuse the methods that need a score.
    usual = ["auto"] if "--families" in sys.argv else METHODS
    methods = [word for word in sys.argv[1:] if word != "--families"] or usual
    show(header, (tally(method, problems) for method in methods))
