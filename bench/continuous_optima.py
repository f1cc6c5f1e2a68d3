"""The default fits of mixed models and state spaces, beside the best of 40 random starts.

For each kind of model, it gives the share of the data sets on which the random starts are better by
more than 1 or 0.1 in log-likelihood, and the CPU time of the default fit on one thread. For the
times alone, use `--sets 1000 --starts 0`.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from common import begin, show

import mixem
from mixem import MixedModel, Sample, StateSpace

Random = np.random.Generator


class Case(NamedTuple):
    fit: Callable[..., mixem.Fit]  # the default call, which also takes `init` and `method`
    random_start: Callable[[Random], Any]


def log_uniform(rng: Random, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_covariance(rng: Random, deviations: np.ndarray) -> np.ndarray:
    root = rng.normal(size=(len(deviations), len(deviations) + 1))
    root *= (deviations / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T


def mixed(
    rng: Random, sizes: np.ndarray, n_slopes: int, skew: float = 0, response: Any = None,
    confounding: float = 0,
) -> Case:  # fmt: skip
    """With `skew`, the covariates are log-normal and their scale differs between the groups. In
    half of the sets the effects have heavy tails, or are larger where the covariates are small."""
    group, response = np.arange(len(sizes)).repeat(sizes), response or mixem.Normal()
    x = rng.normal(size=(len(group), 2)) + rng.uniform() * rng.normal(size=(len(sizes), 2))[group]
    scales = rng.lognormal(0, skew, len(sizes))
    if skew:
        x = np.exp(0.5 * x) * scales[group, None]
        x /= x.std(axis=0)
    is_normal, q = response == mixem.Normal(), 1 + n_slopes
    deviations = log_uniform(rng, 0.1, 3 if is_normal else 1, q) * (rng.random(q) < 0.85)
    effects = rng.multivariate_normal(np.zeros(q), random_covariance(rng, deviations), len(sizes))
    if rng.random() < 0.5:
        effects /= (scales if skew else np.sqrt(rng.chisquare(4, len(sizes)) / 4))[:, None]
    if confounding:  # the first covariate has another effect between the groups than within them
        x[:, 0] = x[:, 0] * log_uniform(rng, 0.1, 1) + (means := rng.normal(size=len(sizes)))[group]
        effects[:, 0] += confounding * means
    terms = np.column_stack([np.ones(len(x)), x])
    eta = terms @ rng.normal(0, 0.5, 3) + (terms[:, :q] * effects[group]).sum(axis=1)
    mean, response_params = np.exp(eta.clip(-8, 8)), {}
    if is_normal:
        y, response_params = eta + rng.normal(size=len(eta)), {"variance": 1.0}
    elif response == mixem.Bernoulli():
        y = eta > rng.logistic(size=len(eta))
    elif response == mixem.Poisson():
        y = rng.poisson(mean)
    elif response == mixem.Gamma():
        y, response_params = rng.gamma(3, mean / 3), {"shape": 3.0}
    else:
        y, response_params = rng.poisson(rng.gamma(3, mean / 3)), {"size": 3.0}
    slopes = list(range(n_slopes))

    def random_start(rng: Random) -> MixedModel:
        deviations = log_uniform(rng, 0.02, 30 if is_normal else 3, q)
        coef, covariance = rng.normal(0, 0.5, 3), random_covariance(rng, deviations)
        drawn = {name: value * log_uniform(rng, 0.2, 5) for name, value in response_params.items()}
        return MixedModel(response, coef=coef, covariance=[covariance], slopes=slopes, **drawn)

    sample = Sample(y, covariates=x, group=group)
    return Case(partial(mixem.fit_mixed, sample, response, slopes=slopes), random_start)


def random_slopes(rng: Random) -> Case:
    return mixed(rng, rng.integers(2, 15, rng.integers(10, 60)), rng.integers(1, 3))


def skewed_covariates(rng: Random) -> Case:
    sizes = rng.integers(3, 15, rng.integers(10, 60))
    return mixed(rng, sizes, rng.integers(1, 3), skew=rng.uniform(0.5, 1.5))


def few_groups(rng: Random) -> Case:
    return mixed(rng, log_uniform(rng, 3, 100, rng.integers(3, 9)).astype(int), rng.integers(3))


def confounded(rng: Random) -> Case:
    sizes = rng.integers(2, 12, int(log_uniform(rng, 5, 60)))
    return mixed(rng, sizes, int(rng.random() < 0.3), confounding=log_uniform(rng, 1, 10))


def other_responses(rng: Random) -> Case:
    responses = [mixem.Bernoulli(), mixem.Poisson(), mixem.Gamma(), mixem.NegativeBinomial()]
    sizes = log_uniform(rng, 3, 20, rng.integers(6, 20)).astype(int)
    return mixed(rng, sizes, rng.integers(2), rng.choice([0, 0.7]), responses[rng.integers(4)])


def space(transition: Any, observation: Any, moves: Any, noise: Any, first: float) -> StateSpace:
    m = len(transition := np.atleast_2d(transition))
    return StateSpace(
        transition=transition, observation=observation, state_covariance=moves,
        noise_covariance=noise, initial_mean=np.zeros(m), initial_covariance=first * np.eye(m),
    )  # fmt: skip


def series(rng: Random, truth: StateSpace, fewest: int) -> np.ndarray:
    """A third of them have missing values."""
    x = truth.sample(int(log_uniform(rng, fewest, 400)), rng)[0]
    x[rng.random(x.shape) < rng.choice([0, 0, 0.1])] = np.nan
    return x


def local_level(rng: Random) -> Case:
    """A third of the series have a cycle too, which the model lacks."""
    x = series(rng, space(1, 1, log_uniform(rng, 1e-4, 10), 1, 1), 30)
    x[:, 0] += rng.choice([0, 0, 1.5]) * np.sin(np.arange(len(x)) / log_uniform(rng, 1, 10))
    fixed = ["transition", "observation", "initial_mean", "initial_covariance"]
    return Case(
        partial(mixem.fit_state_space, x, init=space(1, 1, 1, 1, 1e6), fixed=fixed),
        lambda rng: space(1, 1, *np.nanvar(x) * log_uniform(rng, 1e-5, 3, 2), 1e6),
    )


def autoregression(rng: Random) -> Case:
    """Of order 1 or 2, in companion form, plus noise."""
    m = rng.integers(1, 3)
    is_first = np.arange(m * m).reshape(m, m) == 0

    def model(partials: np.ndarray, moves: float, noise: float) -> StateSpace:
        transition = np.eye(m, k=-1)
        transition[0] = partials  # the partial autocorrelations, of which any give a stable model
        transition[0, 0] *= 1 - partials[1:].sum()
        return space(transition, np.eye(1, m), moves * is_first, noise, 10)

    partials = rng.uniform([-0.5, -0.8][:m], [0.98, 0.5][:m])
    x = series(rng, model(partials, log_uniform(rng, 0.1, 10), 1), 50)
    fixed = dict.fromkeys(["observation", "initial_mean", "initial_covariance"], True)
    fixed |= {"transition": np.indices((m, m))[0] > 0, "state_covariance": ~is_first}
    return Case(
        partial(mixem.fit_state_space, x, init=model(np.eye(m)[0] / 2, 1, 1), fixed=fixed),
        lambda rng: model(rng.uniform(-1, 1, m), *np.nanvar(x) * log_uniform(rng, 1e-3, 2, 2)),
    )


def free_matrices(m: int, rng: Random) -> Case:
    d = rng.integers(1, 5)

    def model(rng: Random, moves: float, noise: Any, least: float) -> StateSpace:
        """The transition's eigenvalues have sizes from about `least` to 1."""
        transition = np.linalg.qr(rng.normal(size=(m, m)))[0] * rng.choice([-1, 1], m)
        transition *= rng.uniform(least, 0.98, m)
        view = rng.normal(size=(d, m))
        return space(transition, view, moves * np.eye(m), noise * np.eye(d), 2 * m * moves)

    x = series(rng, model(rng, log_uniform(rng, 0.3, 3), 1, 0.6), 100)
    spread = np.nanvar(x, axis=0)
    return Case(
        partial(mixem.fit_state_space, x, m),
        lambda rng: model(
            rng, spread.mean() * log_uniform(rng, 0.01, 1), spread * log_uniform(rng, 0.05, 1), 0.2
        ),
    )


KINDS: dict[str, Callable[[Random], Case]] = {
    "random-slopes": random_slopes,
    "skewed-covariates": skewed_covariates,
    "few-groups": few_groups,
    "other-responses": other_responses,
    "local-level": local_level,
    "autoregression": autoregression,
    **{f"free-{m}": partial(free_matrices, m) for m in (1, 2, 3)},
    "confounded": confounded,
}


def case_of(kind: str, seed: int) -> Case:
    return KINDS[kind](np.random.default_rng([list(KINDS).index(kind), seed]))


def best_of_random_starts(case: Case, count: int) -> float:
    """A method that is named runs from `init` alone. Runs without a finite optimum do not count."""
    rng, best = np.random.default_rng(0), -np.inf
    for _ in range(count):
        start = case.random_start(rng)
        fit = case.fit(init=start, method="quasi-newton", tol=0.01, max_iter=300, threads=1)
        if fit.status == "converged":
            best = max(best, fit.log_likelihood)
    return best


def measure(kind: str, seeds: range, starts: int) -> list[object]:
    gaps, times = np.empty((2, len(seeds)))
    case_of(kind, seeds[0]).fit()  # the first call imports parts of SciPy
    for i, seed in enumerate(seeds):
        case, start = case_of(kind, seed), time.process_time()
        found = case.fit(threads=1).log_likelihood
        times[i] = 1e3 * (time.process_time() - start)
        gaps[i] = best_of_random_starts(case, starts) - found
    beaten = [100 * np.mean(gaps > gap) if starts else np.nan for gap in (1, 0.1)]
    return [kind, len(seeds), *beaten, np.median(times), times.max() / np.median(times)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--sets", type=int, default=150, help="data sets of each kind")
    parser.add_argument("--starts", type=int, default=40, help="random starts for each")
    parser.add_argument("--first", type=int, default=0, help="the first data set's seed")
    given = parser.parse_args()
    begin()
    seeds = range(given.first, given.first + given.sets)
    header = ["kind", "sets", "% beaten by 1", "% beaten by 0.1", "median, ms", "slowest / median"]
    show(header, (measure(kind, seeds, given.starts) for kind in given.kinds))
