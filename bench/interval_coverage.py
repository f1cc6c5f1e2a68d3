"""How often the 95% intervals of `estimates()` cover the truth, in simulated data sets.

Usage: python bench/coverage.py [REPLICATES]. Each fit starts at the true model, so that its
components keep their order. An estimate without an interval is counted apart.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import begin, show

import mixem
from mixem import Bernoulli, Mixture, Normal, Poisson, Regression, Sample

Draw = Callable[[np.random.Generator], Sample]
Case = tuple[str, Any, Draw, dict[str, Any]]
ENTRY = ["parameter", "term", "component"]


def of_mixture(name: str, truth: Mixture, n: int, **options: Any) -> Case:
    def draw(rng: np.random.Generator) -> Sample:
        has_covariates = isinstance(truth.family, Regression)
        fields = {"covariates": rng.normal(size=(n, 1))} if has_covariates else {}
        return Sample(truth.sample(n, rng, **fields)[0], **fields)

    return f"{name}, n = {n:,}", truth, draw, {"family": truth.family} | options


def of_mixed_model(name: str, response: mixem.Family, groups: int, rows: int, q: int) -> Case:
    """One covariate varies within the groups, and one only between them."""
    coef, covariance = np.array([0.5, 0.5, -0.5]), np.array([[1, 0.2], [0.2, 0.5]])[:q, :q]
    response_params = {"variance": 1} if isinstance(response, Normal) else {}
    truth = mixem.MixedModel(
        response, coef=coef, covariance=[covariance], slopes=range(q - 1), **response_params
    )

    def draw(rng: np.random.Generator) -> Sample:
        group = np.arange(groups).repeat(rows)
        x = np.column_stack([np.ones(len(group)), rng.normal(size=len(group)), group % 2])
        effects = rng.multivariate_normal(np.zeros(q), covariance, groups)[group]
        line = x @ coef + (x[:, :q] * effects).sum(axis=1)
        if isinstance(response, Bernoulli):
            y = 1.0 * (line > rng.logistic(size=len(line)))
        else:
            y = rng.normal(line) if response_params else rng.poisson(np.exp(line))
        return Sample(y, covariates=x[:, 1:], group=group)

    return f"{name}, {groups} groups of {rows}", truth, draw, {}


def of_state_space(name: str, transition: float, n: int) -> Case:
    first = 1 / (1 - transition**2) if transition < 1 else 10
    truth = mixem.StateSpace(
        transition=transition, observation=1, state_covariance=1, noise_covariance=2,
        initial_mean=0, initial_covariance=first,
    )  # fmt: skip
    held = ["observation", "initial_mean", "initial_covariance"] + ["transition"] * (
        transition == 1
    )

    def draw(rng: np.random.Generator) -> Sample:
        state = rng.normal(size=n)
        state[0] *= np.sqrt(first)
        for t in range(1, n):
            state[t] += transition * state[t - 1]
        return Sample(rng.normal(state, np.sqrt(2)))

    return f"{name}, n = {n:,}", truth, draw, {"fixed": held}


def cases() -> Iterator[Case]:
    shares, moves = [0.35, 0.65], [[0.9, 0.1], [0.2, 0.8]]
    matrices = [[[1, 0.5], [0.5, 2]], [[2, -0.4], [-0.4, 1]]]
    chances = [[0.8, 0.7, 0.9, 0.75, 0.6], [0.2, 0.1, 0.3, 0.25, 0.15]]
    counts = Regression(response=Poisson())
    truth = Mixture(Normal(), shares, mean=[[0, 0], [4, 3]], covariance=matrices)
    yield of_mixture("normal mixture in two columns", truth, 300)
    truth = Mixture(Normal(), shares, mean=[0, 2.5], covariance=[1, 1])
    yield of_mixture("overlapping normal mixture", truth, 300)
    yield of_mixture("overlapping normal mixture", truth, 3000)
    truth = Mixture(mixem.NegativeBinomial(), shares, mean=[2, 20], size=[3, 6])
    yield of_mixture("negative binomial mixture", truth, 500)
    yield of_mixture("latent classes", Mixture(Bernoulli(), shares, p=chances), 500)
    truth = Mixture(Regression(), shares, coef=[[0, 2], [3, -1]], variance=[1, 0.5])
    yield of_mixture("normal regressions", truth, 200)
    yield of_mixture(
        "Poisson regressions", Mixture(counts, shares, coef=[[0.5, 0.5], [2, -0.3]]), 200
    )
    chain = {"latent": mixem.Markov(), "fixed": ["initial"]}
    truth = mixem.HiddenMarkov(Poisson(), shares, moves, rate=[3, 9])
    yield of_mixture("Poisson chain", truth, 200, **chain)
    truth = mixem.HiddenMarkov(Normal(), shares, moves, mean=[0, 2], covariance=[1, 2])
    yield of_mixture("normal chain", truth, 500, **chain)
    yield of_state_space("local level", 1, 200)
    yield of_state_space("autoregression in noise", 0.8, 500)
    yield of_mixed_model("linear mixed model", Normal(), 10, 10, 1)
    yield of_mixed_model("random slopes", Normal(), 18, 10, 2)
    yield of_mixed_model("random slopes", Normal(), 100, 10, 2)
    yield of_mixed_model("Poisson mixed model", Poisson(), 50, 5, 1)
    yield of_mixed_model("logistic mixed model", Bernoulli(), 100, 8, 1)


def coverage(case: Case, replicates: int) -> list[object]:
    name, truth, draw, options = case
    rng = np.random.default_rng(0)
    samples = [draw(rng) for _ in range(replicates)]
    unmoved = mixem.fit_many(samples[:1], init=truth, max_iter=0, **options).estimates()
    true = pd.DataFrame(unmoved).set_index(ENTRY).estimate.rename("true")
    table = pd.DataFrame(mixem.fit_many(samples, init=truth, **options).estimates())
    table = table.join(true, on=ENTRY)
    known = table.dropna(subset="low")
    is_covered = (known.low <= known.true) & (known.true <= known.high)
    each = 100 * is_covered.groupby([known[column] for column in ENTRY]).mean()
    missing = 100 * (1 - len(known) / len(table))
    figures = [f"{value:.1f}" for value in (each.mean(), each.min(), each.max(), missing)]
    return [name, len(each), *figures, each.idxmin()[0]]


if __name__ == "__main__":
    begin()
    count = int(sys.argv[1]) if sys.argv[1:] else 2000
    header = ["model", "rows", "mean, %", "lowest", "highest", "no interval, %", "lowest for"]
    show(header, (coverage(case, count) for case in cases()))
