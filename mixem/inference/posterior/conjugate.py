"""Drawing rates, probabilities and transitions given the labels, under conjugate priors.

Each draw is a callable of thetas and the statistics of a sweep that drew their labels. It replaces
its own entries of the thetas.

The prior of a family is flat, updated by `shrinkage` rows like the data's average.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mixem._kernels.structures.structure import stationary_distributions
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Mask, Params, Random
from mixem.data.batch import ONLY_SET
from mixem.families.base import Family
from mixem.families.discrete.simplex import SimplexSteps
from mixem.families.encoded import SHRINKAGE, EncodedSteps, prior_rows
from mixem.latent.base import Latent
from mixem.latent.chain import Chain
from mixem.prior import Prior

Draw = Callable[[Floats, Floats], None]


class Fitted(NamedTuple):
    """One family's part of the fit, and of the prior."""

    family: Family
    theta: Floats
    sizes: Floats  # (k,): the components' rows; none for one that has collapsed
    settings: Params | None  # None for a prior that the components outweigh

    def prior_rows(self, weak: Any) -> Any:
        if self.settings is None:
            return weak
        return prior_rows(self.family, Prior(**self.settings))  # type: ignore[arg-type]


def by_component(results: Floats, k: int) -> Floats:
    return results[:, 1:].reshape(len(results), k, -1)


def require_rows(shrinkage: Any) -> None:
    if not np.all(shrinkage):
        raise ValueError("the prior's shrinkage must be above 0, for a component that has no rows")


def _dirichlet(counts: Floats, is_possible: Any, rng: Random) -> Floats:
    """Along the last axis, from those counts and a flat prior."""
    shares: Floats = rng.standard_gamma(counts + 1) * is_possible
    shares /= shares.sum(axis=-1, keepdims=True)
    return shares


def _parameter(steps: EncodedSteps, theta: Floats) -> Floats:
    """A view of the family's only one."""
    return steps.layout.view(theta, steps.density.family.parameters[0])


def _blocks(results: Floats, steps: EncodedSteps) -> Floats:
    """(models, k, statistics and size, d)."""
    sums = by_component(results, steps.layout.k)[..., 1:]
    return sums.reshape(*sums.shape[:2], -1, steps.batch.d)


@quietly
def rate_draws(steps: EncodedSteps, fitted: Fitted, rng: Random) -> Draw:
    """Of events in time: Poisson rows count the events, and exponential rows are the times."""
    order, power = ((0, 1), 1) if fitted.family.discrete else ((1, 0), -1)
    events, time = steps.average.reshape(-1, steps.batch.d)[order, :]
    rates = _parameter(steps, fitted.theta)[0, fitted.sizes > 0] ** power
    # The weak prior is worth at most one event, seen or expected in any component.
    relative_gain = np.maximum(events, time * rates.max(axis=0, initial=0))
    rows = fitted.prior_rows(1 / np.maximum(relative_gain, 1 / SHRINKAGE))
    require_rows(rows)

    def draw(theta: Floats, results: Floats) -> None:
        blocks = _blocks(results, steps)
        drawn = rng.standard_gamma(blocks[:, :, order[0]] + (1 + rows * events))
        _parameter(steps, theta)[:] = (drawn / (blocks[:, :, order[1]] + rows * time)) ** power

    return draw


def chance_draws(steps: EncodedSteps, fitted: Fitted, rng: Random) -> Draw:
    prior = 1 + fitted.prior_rows(0) * steps.average.reshape(1, 1, -1, steps.batch.d)[:, :, :2]

    def draw(theta: Floats, results: Floats) -> None:
        outcomes = _blocks(results, steps)[:, :, :2] + prior
        _parameter(steps, theta)[:] = rng.beta(outcomes[:, :, 0], outcomes[:, :, 1])

    return draw


def level_draws(steps: SimplexSteps, fitted: Fitted, rng: Random) -> Draw:
    prior = fitted.prior_rows(0) * steps.spread(steps.average[:, None])

    def draw(theta: Floats, results: Floats) -> None:
        counts = steps.spread(by_component(results, steps.layout.k)[..., 1:]) + prior
        steps.grouped(theta)[:] = _dirichlet(counts, steps.used, rng)

    return draw


def weight_draws(latent: Latent, fixed: dict[str, Mask], theta: Floats, rng: Random) -> Draw:
    """The free weights share what the fixed ones leave."""
    is_free = ~fixed.get("weights", np.zeros(latent.layout.k, bool))
    left = 1 - latent.layout.weights(theta)[0, ~is_free].sum()

    def draw(theta: Floats, statistics: Floats) -> None:
        counts = latent.counts(ONLY_SET.repeat(len(theta)), statistics)
        latent.layout.weights(theta)[:] = left * _dirichlet(counts, is_free, rng)

    return draw if is_free.any() else lambda *_: None


def transition_draws(chain: Chain, fixed: dict[str, Mask], theta: Floats, rng: Random) -> Draw:
    """In a stationary chain the first states depend on the transitions too. Then the Dirichlet draw
    is a proposal, which Metropolis's rule accepts by their probability."""
    k = chain.layout.k
    is_possible = np.ones((k + 1, k), bool)
    is_possible[1:] = True if chain.allowed is None else chain.allowed

    def log_start(roots: Floats, counts: Floats) -> Floats:
        terms = counts[:, 0] * np.log(stationary_distributions(roots[:, 1:] ** 2))
        total: Floats = terms.sum(axis=1)
        return total

    def draw(theta: Floats, statistics: Floats) -> None:
        roots = chain.roots(theta)
        counts = statistics.reshape(roots.shape)
        drawn = np.sqrt(_dirichlet(counts + chain.prior_counts, is_possible, rng))
        if chain.stationary:
            loss = log_start(roots, counts) - log_start(drawn, counts)
            is_refused = loss > rng.standard_exponential(len(theta))
            drawn[is_refused] = roots[is_refused]
        roots[:] = drawn

    return draw
