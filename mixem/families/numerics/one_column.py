"""The distribution function and the quantiles of a mixture in one variable."""

from typing import Any

import numpy as np

from mixem._support.types import Floats, Mask


def averaged(probabilities: Floats, weights: Floats) -> Floats:
    """Return the weighted sum of probabilities over the last axis, capped at 1 against rounding."""
    result: Floats = np.minimum((probabilities * weights).sum(axis=-1), 1.0)
    return result


def quantiles(components: Any, weights: Floats, levels: Floats) -> Floats:
    """Return a mixture's quantiles at the probabilities `levels`, by bisection.

    The components' quantiles bracket the answer. The bracket is halved until no double lies inside
    it, comparing probabilities in the nearer tail, which has more digits. A level that only a point
    mass at infinity can reach gives infinity.
    """
    is_finite = (weights > 0) & (components.ppf(np.full(1, 0.5)) < np.inf)
    if not is_finite.any():
        return np.full(levels.shape, np.inf)
    within = levels / (1 - weights[~is_finite].sum())  # the levels without the cure fraction
    component_quantiles = components.ppf(np.minimum(within, 1)[..., None])[..., is_finite]
    low, high = component_quantiles.min(axis=-1), component_quantiles.max(axis=-1)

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
    """The distributions of k mixtures, with a last axis over them in `cdf`, `sf` and `ppf`.

    `components` is the distribution of all k * m inner components, and `weights` is `(k, m)`.
    """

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
        return np.stack(
            [quantiles(self.components, weights.ravel(), q[..., 0]) for weights in only], -1
        )
