"""How often the default call reaches the optimum that a start at the truth does, in every family.

Each kind of problem is drawn many times, with its own parameters and rows. A problem counts if the
default call comes within 0.01 of that optimum's log-likelihood, or above it.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from common import begin, show

import mixem
from mixem import Mixture, Sample

PROBLEMS = 40
Random = np.random.Generator


def shares(rng: Random, k: int) -> np.ndarray:
    return 0.16 / k + 0.84 * rng.dirichlet(np.ones(k))


def drawn(rng: Random, family: Any, n: int, k: int, given: Any = None, **params: Any) -> tuple:
    truth, given = Mixture(family, shares(rng, k), **params), given or {}
    x = truth.sample(n, rng, **given)[0]
    return truth, Sample(x, **({} if isinstance(family, mixem.Multinomial) else given))


def scatter(rng: Random, k: int, d: int, gap: float) -> tuple[np.ndarray, np.ndarray]:
    roots = np.eye(d) + rng.normal(size=(k, d, d)) * 0.4 / np.sqrt(d)
    roots *= 2 ** rng.uniform(-1, 1, (k, 1, 1))
    return rng.normal(size=(k, d)) * gap * k ** (1 / d) / np.sqrt(2 * d), roots @ roots.mT


def normal(n: int, d: int, k: int, gap: float = 6) -> Callable[[Random], tuple]:
    def problem(rng: Random) -> tuple:
        mean, covariance = scatter(rng, k, d, gap)
        return drawn(rng, mixem.Normal(), n, k, mean=mean, covariance=covariance)

    return problem


def student(rng: Random) -> tuple:
    mean, scale = scatter(rng, 5, 3, 8)
    return drawn(rng, mixem.StudentT(), 1500, 5, mean=mean, scale=scale, df=np.full(5, 4))


def factors(rng: Random) -> tuple:
    mean, loadings = 1.5 * rng.normal(size=(4, 10)), rng.normal(size=(4, 10, 2))
    params = {"mean": mean, "loadings": loadings, "noise": rng.uniform(0.3, 1, (4, 10))}
    return drawn(rng, mixem.FactorAnalyzer(2), 2000, 4, **params)


def lines(k: int, slopes: int, variance: float) -> Callable[[Random], tuple]:
    def problem(rng: Random) -> tuple:
        given = {"covariates": rng.normal(size=(2000, slopes))}
        coef, variances = 3 * rng.normal(size=(k, slopes + 1)), np.full(k, variance)
        return drawn(rng, mixem.Regression(), 2000, k, given, coef=coef, variance=variances)

    return problem


def spread(rng: Random, k: int) -> np.ndarray:
    return np.exp(rng.uniform(0.4, 1.2, k).cumsum())


def gamma(rng: Random) -> tuple:
    shape = rng.uniform(5, 60, 5)
    return drawn(rng, mixem.Gamma(), 1500, 5, shape=shape, scale=spread(rng, 5) / shape)


def beta(rng: Random) -> tuple:
    mean, total = rng.uniform(0.05, 0.95, 4), rng.uniform(20, 200, 4)
    return drawn(rng, mixem.Beta(), 1500, 4, a=mean * total, b=(1 - mean) * total)


def rare_class(rng: Random) -> tuple:
    patterns, share = (np.arange(128)[:, None] >> np.arange(7)) & 1, 10 ** rng.uniform(-5, -4)
    p = [rng.uniform(0.02, 0.2, 7), rng.uniform(0.85, 0.98, 7)]
    truth = Mixture(mixem.Bernoulli(), [1 - share, share], p=p)
    return truth, Sample(patterns, weight=rng.multinomial(10**7, truth.pdf(patterns)))


def rare_cluster(rng: Random) -> tuple:
    mean = [[0, 0], [4, 0], 7 * rng.choice([-1, 1], 2) + 2]
    truth = Mixture(mixem.Normal(), [0.6, 0.3999, 1e-4], mean=mean, covariance=[np.eye(2)] * 3)
    return truth, truth.sample(200_000, rng)[0]


def p_values(rng: Random) -> tuple:
    share, a, b = rng.uniform([0.05, 0.2, 2], [0.4, 0.6, 8])
    truth = Mixture([mixem.Uniform(0, 1), mixem.Beta()], [1 - share, share], a=[a], b=[b])
    return truth, truth.sample(2000, rng)[0]


def four_families(rng: Random) -> tuple:
    family = [mixem.Exponential(), mixem.Normal(), mixem.Normal(), mixem.LogNormal()]
    places = rng.permutation([8, 16, 28]) + rng.normal(size=3)
    params = {"mean": places[:2], "covariance": rng.uniform(0.5, 2, 2), "scale": [2]}
    return drawn(rng, family, 1500, 4, mu=np.log(places[2:]), sigma=[0.15], **params)


def mixed_columns(rng: Random) -> tuple:
    family = mixem.Independent([([0, 1], mixem.Normal("diag")), ([2, 3], mixem.Poisson())])
    params = {"mean": 2.5 * rng.normal(size=(6, 2)), "covariance": rng.uniform(0.3, 2, (6, 2))}
    return drawn(rng, family, 1500, 6, rate=rng.uniform(0.5, 15, (6, 2)), **params)


def censored(rng: Random) -> tuple:
    params = {"shape": rng.uniform(2, 8, 3), "scale": spread(rng, 3)}
    truth, sample = drawn(rng, mixem.Weibull(), 800, 3, **params)
    x, end = sample.x[:, 0], rng.exponential(4 * params["scale"][-1], 800)
    return truth, Sample(np.minimum(x, end), upper=np.where(x < end, x, np.inf))


KINDS: dict[str, Callable[[Random], tuple]] = {
    "normal, 500 x 1, k = 3": normal(500, 1, 3),
    "normal, 1000 x 1, k = 6": normal(1000, 1, 6),
    "normal, 2000 x 2, k = 8": normal(2000, 2, 8),
    "normal, 4000 x 2, k = 20": normal(4000, 2, 20),
    "normal, 3000 x 8, k = 8": normal(3000, 8, 8),
    "normal, 50000 x 4, k = 8": normal(50_000, 4, 8),
    "normal, a share of 1e-4": rare_cluster,
    "t, k = 5": student,
    "factors, k = 4": factors,
    "8 lines": lines(8, 1, 0.01),
    "5 planes": lines(5, 4, 0.25),
    "log-normal, k = 5": lambda rng: drawn(
        rng, mixem.LogNormal(), 1500, 5, mu=np.log(spread(rng, 5)), sigma=rng.uniform(0.1, 0.4, 5)
    ),
    "gamma, k = 5": gamma,
    "beta, k = 4": beta,
    "censored Weibull, k = 3": censored,
    "von Mises, k = 5": lambda rng: drawn(
        rng, mixem.VonMises(), 1500, 5, mean=rng.uniform(-3, 3, 5), kappa=rng.uniform(5, 80, 5)
    ),
    "Poisson, k = 5": lambda rng: drawn(rng, mixem.Poisson(), 3000, 5, rate=spread(rng, 5)),
    "negative binomial, k = 3": lambda rng: drawn(
        rng, mixem.NegativeBinomial(), 3000, 3, mean=spread(rng, 3) ** 2, size=rng.uniform(5, 30, 3)
    ),
    "Bernoulli, k = 8": lambda rng: drawn(
        rng, mixem.Bernoulli(), 3000, 8, p=rng.beta(0.7, 0.7, (8, 16))
    ),
    "Bernoulli, a share of 1e-5": rare_class,
    "categorical, k = 6": lambda rng: drawn(
        rng, mixem.Categorical(), 2000, 6, p=rng.dirichlet(np.ones(4), (6, 10))
    ),
    "multinomial, k = 8": lambda rng: drawn(
        rng, mixem.Multinomial(), 1500, 8, {"trials": 30}, p=rng.dirichlet(np.ones(20), 8)
    ),
    "uniform and beta": p_values,
    "four families": four_families,
    "mixed columns, k = 6": mixed_columns,
}


def compare(name: str, problems: int = PROBLEMS) -> list:
    short, took = [], 0.0
    for seed in range(problems):
        truth, data = KINDS[name](np.random.default_rng(seed))
        best = mixem.fit(data, init=truth)
        began = time.perf_counter()
        fit = mixem.fit(data, truth.family, truth.k)
        took += time.perf_counter() - began
        if best.converged:
            short.append(best.log_likelihood - fit.log_likelihood)
    share = 100 * np.mean(np.array(short) < 0.01)
    return [name, len(short), 1e3 * took / problems, round(max(*short, 0.0), 2), share]


if __name__ == "__main__":
    begin()
    names = [name for name in KINDS if any(word in name for word in sys.argv[1:] or [""])]
    rows = show(["problem", "sets", "ms", "worst shortfall", "% reached"], map(compare, names))
    print(f"On average, {np.mean([row[-1] for row in rows]):.1f}%")
