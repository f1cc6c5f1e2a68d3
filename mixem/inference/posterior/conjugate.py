"""Conjugate Gibbs updates of rates, probabilities and transitions, given the component labels.

Each `*_draws` function returns a Draw. That is called with the chains' parameter vectors and the
sufficient statistics of a sweep that drew their labels, and overwrites its entries of the vectors.

The prior of a family is a flat prior updated by `shrinkage` pseudo-rows equal to the data's
average.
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
    """One family's part of the fit that the sampler starts from, with its prior's settings."""

    family: Family
    theta: Floats
    sizes: Floats  # (k,): each component's expected number of rows, or zero if it has collapsed
    settings: Params | None  # None for the default weak prior, which the components' rows outweigh

    def prior_rows(self, weak: Any) -> Any:
        """Return the prior's number of pseudo-rows, or `weak` if the prior has no settings."""
        if self.settings is None:
            return weak
        return prior_rows(self.family, Prior(**self.settings))  # type: ignore[arg-type]


def by_component(results: Floats, k: int) -> Floats:
    """Reshape a sweep's results to `(models, k, statistics)`, without the log-likelihood."""
    return results[:, 1:].reshape(len(results), k, -1)


def require_rows(shrinkage: Any) -> None:
    """Raise ValueError if the prior has no pseudo-rows, which an empty component needs."""
    if not np.all(shrinkage):
        raise ValueError("the prior's shrinkage must be above 0, for a component that has no rows")


def _dirichlet(counts: Floats, is_possible: Any, rng: Random) -> Floats:
    """Draw from Dirichlet(counts + 1) along the last axis, with zero where not `is_possible`."""
    shares: Floats = rng.standard_gamma(counts + 1) * is_possible
    shares /= shares.sum(axis=-1, keepdims=True)
    return shares


def _parameter(steps: EncodedSteps, theta: Floats) -> Floats:
    """Return a view of the family's only parameter within `theta`."""
    return steps.layout.view(theta, steps.density.family.parameters[0])


def _blocks(results: Floats, steps: EncodedSteps) -> Floats:
    """Reshape a sweep's sufficient statistics to `(models, k, statistics and size, d)`."""
    sums = by_component(results, steps.layout.k)[..., 1:]
    return sums.reshape(*sums.shape[:2], -1, steps.batch.d)


@quietly
def rate_draws(steps: EncodedSteps, fitted: Fitted, rng: Random) -> Draw:
    """Return the Gibbs update of Poisson rates or exponential scales, under a gamma prior.

        rate ~ Gamma(shape = 1 + events + prior events, rate = time + prior time)

    Poisson rows count the events, and exponential rows are the times. A scale is 1 / rate.
    """
    order, power = ((0, 1), 1) if fitted.family.discrete else ((1, 0), -1)
    events, time = steps.average.reshape(-1, steps.batch.d)[order, :]
    rates = _parameter(steps, fitted.theta)[0, fitted.sizes > 0] ** power
    # The weak prior amounts to at most one event, observed or expected in any component.
    events_per_row = np.maximum(events, time * rates.max(axis=0, initial=0))
    rows = fitted.prior_rows(1 / np.maximum(events_per_row, 1 / SHRINKAGE))
    require_rows(rows)

    def draw(theta: Floats, results: Floats) -> None:
        blocks = _blocks(results, steps)
        drawn = rng.standard_gamma(blocks[:, :, order[0]] + (1 + rows * events))
        _parameter(steps, theta)[:] = (drawn / (blocks[:, :, order[1]] + rows * time)) ** power

    return draw


def probability_draws(steps: EncodedSteps, fitted: Fitted, rng: Random) -> Draw:
    """Return the Gibbs update of success probabilities: Beta(1 + successes, 1 + failures).

    Both counts include the prior's pseudo-rows.
    """
    prior = 1 + fitted.prior_rows(0) * steps.average.reshape(1, 1, -1, steps.batch.d)[:, :, :2]

    def draw(theta: Floats, results: Floats) -> None:
        outcomes = _blocks(results, steps)[:, :, :2] + prior
        _parameter(steps, theta)[:] = rng.beta(outcomes[:, :, 0], outcomes[:, :, 1])

    return draw


def level_draws(steps: SimplexSteps, fitted: Fitted, rng: Random) -> Draw:
    """Return the Gibbs update of categorical or multinomial probabilities, a Dirichlet draw."""
    prior = fitted.prior_rows(0) * steps.spread(steps.average[:, None])

    def draw(theta: Floats, results: Floats) -> None:
        counts = steps.spread(by_component(results, steps.layout.k)[..., 1:]) + prior
        steps.grouped(theta)[:] = _dirichlet(counts, steps.used, rng)

    return draw


def weight_draws(latent: Latent, fixed: dict[str, Mask], theta: Floats, rng: Random) -> Draw:
    """Return the Gibbs update of the mixing weights, a Dirichlet draw.

    The free weights share what the fixed ones leave.
    """
    is_free = ~fixed.get("weights", np.zeros(latent.layout.k, bool))
    left = 1 - latent.layout.weights(theta)[0, ~is_free].sum()

    def draw(theta: Floats, statistics: Floats) -> None:
        counts = latent.counts(ONLY_SET.repeat(len(theta)), statistics)
        latent.layout.weights(theta)[:] = left * _dirichlet(counts, is_free, rng)

    return draw if is_free.any() else lambda *_: None


def transition_draws(chain: Chain, fixed: dict[str, Mask], theta: Floats, rng: Random) -> Draw:
    """Return the Gibbs update of a Markov chain's initial and transition probabilities.

    Each row of probabilities is a Dirichlet draw. In a stationary chain, the first states depend on
    the transitions too. The draw is then a Metropolis proposal, which is accepted by the ratio of
    the first states' probabilities under the new and the old stationary distribution.
    """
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
