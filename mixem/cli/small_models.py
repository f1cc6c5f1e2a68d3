"""A small simulated data set and a default fit for each kind of model, for benchmarks.

bench/small_fits.py also loads this file with earlier releases of mixem, to time them on the same
work. It must therefore use only the package's public names.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mixem

ROWS, _GROUPS = 400, 40
_SHARE = 0.4  # the expected fraction of rows in the second component

# Draws one data set, given a random generator and a mask of the second component's rows.
Draw = Callable[[Any, Any], Any]


class Model(NamedTuple):
    """A benchmark model: how to simulate its data, and how to fit one data set or many."""

    draw: Draw
    fit: Callable[..., Any]  # takes one data set, `threads` and `seed`
    fit_many: Callable[..., Any]  # takes a list of data sets, and the same options


def _mixture(draw: Draw, family: Any, **options: Any) -> Model:
    options |= {"family": family, "k": 2}
    return Model(draw, partial(mixem.fit, **options), partial(mixem.fit_many, **options))


def _successes(rng: Any, p: Any) -> Any:
    """Simulate binomial counts with success probabilities `p` and varying numbers of trials."""
    trials = rng.integers(20, 80, ROWS)
    return mixem.Sample(rng.binomial(trials, p), trials=trials)


def _counts(rng: Any, mean: Any) -> Any:
    """Simulate negative binomial counts with the given mean per unit of a varying exposure."""
    exposure = rng.uniform(0.5, 2, ROWS)
    return mixem.Sample(rng.poisson(rng.gamma(5, mean * exposure / 5)), exposure=exposure)


def _lines(rng: Any, is_second: Any) -> Any:
    """Simulate a mixture of two linear regressions."""
    u = rng.normal(size=ROWS)
    y = np.where(is_second, 3 - u, 2 * u) + 0.7 * rng.normal(size=ROWS)
    return mixem.Sample(y, covariates=u)


def _regimes(rng: Any, _: Any) -> Any:
    """Simulate a two-state hidden Markov chain with normal emissions."""
    return 3.0 * (np.cumsum(rng.random(ROWS) < 0.08) % 2) + rng.normal(size=ROWS)


def _noisy_walk(rng: Any, _: Any) -> Any:
    """Simulate a random walk that is observed with noise: the local level model."""
    return np.cumsum(0.5 * rng.normal(size=ROWS)) + rng.normal(size=ROWS)


def _grouped(rng: Any, _: Any) -> Any:
    """Simulate a linear mixed model with one covariate and random intercepts."""
    group, u = np.arange(ROWS) % _GROUPS, rng.normal(size=ROWS)
    y = u + rng.normal(size=_GROUPS)[group] + rng.normal(size=ROWS)
    return mixem.Sample(y, covariates=u, group=group)


def _local_level() -> Model:
    start = mixem.StateSpace(
        transition=1, observation=1, state_covariance=1, noise_covariance=1, initial_mean=0,
        initial_covariance=1e6,
    )  # fmt: skip
    fixed = ["transition", "observation", "initial_mean", "initial_covariance"]
    fit = partial(mixem.fit_state_space, init=start, fixed=fixed)
    return Model(_noisy_walk, fit, partial(mixem.fit_many, init=start, fixed=fixed))


def _mixed() -> Model:
    start = mixem.fit_mixed(_grouped(np.random.default_rng(1), None)).model
    return Model(_grouped, mixem.fit_mixed, partial(mixem.fit_many, init=start))


# Each model is built on demand, so that the command starts quickly.
MODELS: dict[str, Callable[[], Model]] = {
    "normal": lambda: _mixture(lambda rng, z: rng.normal(4.0 * z), mixem.Normal()),
    "t": lambda: _mixture(lambda rng, z: 6.0 * z + rng.standard_t(5, ROWS), mixem.StudentT()),
    "gamma": lambda: _mixture(lambda rng, z: rng.gamma(2 + 7 * z, 1 + z), mixem.Gamma()),
    "binomial": lambda: _mixture(lambda rng, z: _successes(rng, 0.2 + 0.3 * z), mixem.Binomial()),
    "beta-binomial": lambda: _mixture(
        lambda rng, z: _successes(rng, rng.beta(4 + 12 * z, 16 - 10 * z)), mixem.BetaBinomial()
    ),
    "negative-binomial": lambda: _mixture(
        lambda rng, z: _counts(rng, 2 + 23.0 * z), mixem.NegativeBinomial()
    ),
    "zero-inflated": lambda: _mixture(
        lambda rng, z: _counts(rng, 6.0 * ~z), [mixem.PointMass(0), mixem.NegativeBinomial()]
    ),
    "bernoulli": lambda: _mixture(
        lambda rng, z: rng.random((ROWS, 6)) < 0.2 + 0.55 * z[:, None], mixem.Bernoulli()
    ),
    "regression": lambda: _mixture(_lines, mixem.Regression()),
    "chain": lambda: _mixture(_regimes, mixem.Normal(), latent=mixem.Markov()),
    "local-level": _local_level,
    "mixed": _mixed,
}


def data_sets(name: str, count: int) -> list[Any]:
    """Simulate `count` data sets for the named model, from a fixed seed.

    The first data sets are the same for any `count`.
    """
    draw, rng = MODELS[name]().draw, np.random.default_rng(0)
    return [draw(rng, rng.random(ROWS) < _SHARE) for _ in range(count)]
