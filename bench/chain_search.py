"""How often the default fit of a chain reaches the optimum that a start at the truth does.

Each kind of problem is drawn many times. One counts if the default call comes within 0.01 of that
optimum's log-likelihood, or above it. Words on the command line choose among the kinds.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
from common import begin, show

import mixem
from mixem import HiddenMarkov, Markov, Sample

PROBLEMS = 20
Random = np.random.Generator
Problem = tuple[HiddenMarkov, Sample, Markov]


def moves(rng: Random, k: int, dwell: float) -> np.ndarray:
    """A state lasts for about so many rows."""
    others = rng.gamma(2, size=(k, k)) * ~np.eye(k, dtype=bool)
    leaving = np.minimum(rng.uniform(0.6, 1.4, (k, 1)) / dwell, 0.95)
    return others / others.sum(axis=1, keepdims=True) * leaving + np.eye(k) * (1 - leaving)


def drawn(rng: Random, family: object, transition: np.ndarray, n: int, **params: object) -> Problem:
    truth = HiddenMarkov(
        family, np.full(len(transition), 1 / len(transition)), transition, **params
    )
    return truth, Sample(truth.sample(n, rng)[0]), Markov()


def normal(n: int, d: int, k: int, dwell: float, gap: float) -> Callable[[Random], Problem]:
    def problem(rng: Random) -> Problem:
        mean = gap * rng.uniform(0.7, 1.3, (k, 1)).cumsum(axis=0)
        if d > 1:
            mean = rng.normal(size=(k, d)) * gap * k ** (1 / d) / np.sqrt(2 * d)
        covariance = rng.uniform(0.5, 1.5, (k, 1, 1)) * np.eye(d)
        return drawn(rng, mixem.Normal(), moves(rng, k, dwell), n, mean=mean, covariance=covariance)

    return problem


def volatility(rng: Random) -> Problem:
    params = {"mean": np.zeros(3), "covariance": [1, 4, 20] * rng.uniform(0.8, 1.2, 3)}
    return drawn(rng, mixem.Normal(), moves(rng, 3, 40), 2500, **params)


def symbols(k: int, levels: int, dwell: float) -> Callable[[Random], Problem]:
    def problem(rng: Random) -> Problem:
        p = rng.dirichlet(np.full(levels, 0.7), (k, 1))
        return drawn(rng, mixem.Categorical(), moves(rng, k, dwell), 3000, p=p)

    return problem


def counts(rng: Random) -> Problem:
    rate = np.exp(rng.uniform(0.4, 0.9, 4).cumsum())
    return drawn(rng, mixem.Poisson(), moves(rng, 4, 12), 600, rate=rate)


def steps(rng: Random) -> Problem:
    """An animal's step lengths and turning angles."""
    family = mixem.Independent([(0, mixem.Gamma()), (1, mixem.VonMises())])
    params = {"shape": rng.uniform(1, 3, 3), "scale": [0.1, 0.5, 2], "kappa": [0.5, 0.5, 3]}
    return drawn(rng, family, moves(rng, 3, 8), 1500, mean=[3, 0, 0], **params)


def regimes(rng: Random) -> Problem:
    covariates, coef = rng.normal(size=(800, 2)), rng.normal(size=(3, 3))
    truth = HiddenMarkov(
        mixem.Regression(), np.full(3, 1 / 3), moves(rng, 3, 25), coef=coef, variance=np.ones(3)
    )
    y = truth.sample(800, rng, covariates=covariates)[0]
    return truth, Sample(y, covariates=covariates), Markov()


def in_order(k: int, series: int, rows: int, *, cycle: bool) -> Callable[[Random], Problem]:
    def problem(rng: Random) -> Problem:
        leaving = 0.15 if cycle else 1.2 * k / rows
        transition = (1 - leaving) * np.eye(k) + leaving * np.roll(np.eye(k), 1, axis=1)
        transition[-1] = transition[-1] if cycle else np.eye(k)[-1]
        params = {"mean": 2.5 * rng.permutation(k), "covariance": np.ones(k)}
        truth = HiddenMarkov(mixem.Normal(), np.eye(k)[0], transition, **params)
        x = np.vstack([truth.sample(rows, rng)[0] for _ in range(series)])
        return (
            truth,
            Sample(x, sequence=np.arange(series).repeat(rows)),
            Markov(allowed=transition > 0),
        )

    return problem


KINDS: dict[str, Callable[[Random], Problem]] = {
    "normal, 500 x 1, k = 3": normal(500, 1, 3, 10, 2),
    "normal, overlapping, 3,000 x 1, k = 3": normal(3000, 1, 3, 50, 0.8),
    "normal, restless, 2,000 x 1, k = 3": normal(2000, 1, 3, 1.1, 2),
    "normal, 2,000 x 3, k = 6": normal(2000, 3, 6, 10, 2.5),
    "normal, long, 50,000 x 1, k = 4": normal(50_000, 1, 4, 20, 1.5),
    "normal, long regimes, 50,000 x 2, k = 5": normal(50_000, 2, 5, 1000, 1),
    "normal, long, 30,000 x 3, k = 12": normal(30_000, 3, 12, 10, 2.5),
    "normal, overlapping, 10,000 x 1, k = 20": normal(10_000, 1, 20, 20, 2),
    "volatility, 2,500, k = 3": volatility,
    "6 symbols, k = 2": symbols(2, 6, 15),
    "10 symbols, k = 4": symbols(4, 10, 10),
    "counts, 600, k = 4": counts,
    "steps and turns, 1,500, k = 3": steps,
    "switching regression, 800, k = 3": regimes,
    "left to right, 30 series of 60, k = 5": in_order(5, 30, 60, cycle=False),
    "a cycle, 1,500, k = 5": in_order(5, 1, 1500, cycle=True),
}


def measured(name: str) -> list[object]:
    shortfalls, seconds = [], 0.0
    for seed in range(PROBLEMS):
        truth, sample, latent = KINDS[name](np.random.default_rng(seed))
        began = time.perf_counter()
        fit = mixem.fit(sample, truth.family, truth.k, latent=latent, seed=seed)
        seconds += time.perf_counter() - began
        shortfalls.append(mixem.fit(sample, init=truth).log_likelihood - fit.log_likelihood)
    reached = int((np.array(shortfalls) < 0.01).sum())
    return [name, reached, max(0.0, *shortfalls), seconds / PROBLEMS]


if __name__ == "__main__":
    begin()
    names = [name for name in KINDS if any(word in name for word in sys.argv[1:] or [""])]
    rows = show(["kind", f"of {PROBLEMS}", "worst shortfall", "seconds"], map(measured, names))
    print(f"in all {sum(row[1] for row in rows)} of {PROBLEMS * len(rows)}")
