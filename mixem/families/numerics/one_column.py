"""The distribution function and the quantiles of a mixture in one variable."""

from typing import Any

import numpy as np

from mixem._support.types import Floats, Mask


def averaged(probabilities: Floats, weights: Floats) -> Floats:
    result: Floats = np.minimum((probabilities * weights).sum(axis=-1), 1.0)
    return result


def quantiles(components: Any, weights: Floats, levels: Floats) -> Floats:
    """The answer lies between the components' own quantiles. That is halved until no double is left
    inside, comparing in the nearer tail, which has more digits."""
    is_finite = (weights > 0) & (components.ppf(np.full(1, 0.5)) < np.inf)
    if not is_finite.any():
        return np.full(levels.shape, np.inf)
    within = levels / (1 - weights[~is_finite].sum())  # of those that are not cured
    own = components.ppf(np.minimum(within, 1)[..., None])[..., is_finite]
    low, high = own.min(axis=-1), own.max(axis=-1)

    def reached(x: Floats) -> Mask:
        below, above = (
            averaged(tail(x[..., None]), weights) for tail in (components.cdf, components.sf)
        )
        return np.where(levels <= 0.5, below >= levels, above <= 1 - levels)

    high = np.where(reached(low), low, high)
    while ((low < (middle := low / 2 + high / 2)) & (middle < high)).any():
        there = reached(middle)
        low, high = np.where(there, low, middle), np.where(there, middle, high)
    return np.where(within > 1, np.inf, high)


class InnerMixtures:
    """k mixtures as one distribution with a component axis, from that of their k m components."""

    def __init__(self, components: Any, weights: Floats) -> None:
        self.components, self.weights = components, weights

    def _averaged(self, probabilities: Floats) -> Floats:
        shape = *probabilities.shape[:-1], *self.weights.shape
        return averaged(probabilities.reshape(shape), self.weights)

    def cdf(self, x: Floats) -> Floats:
        return self._averaged(self.components.cdf(x))

    def sf(self, x: Floats) -> Floats:
        return self._averaged(self.components.sf(x))

    def ppf(self, q: Floats) -> Floats:
        only = np.eye(len(self.weights))[..., None] * self.weights
        return np.stack([quantiles(self.components, own.ravel(), q[..., 0]) for own in only], -1)
