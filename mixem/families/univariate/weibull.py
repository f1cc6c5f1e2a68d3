"""Weibull components.

With y = shape log(x / scale), the statistics are y, e^y and y e^y.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mixem._support.numerics import special, stats
from mixem._support.types import Floats, Mask, Params
from mixem.families.density import Density
from mixem.families.pointwise import OnIntervals
from mixem.families.univariate.base import CONCENTRATION, POSITIVE, PositiveVariable
from mixem.families.univariate.pointwise import Pointwise
from mixem.families.univariate.spread import Cells, Matrix, Spreading

_SHAPE_INFORMATION = np.pi**2 / 6 + (1 - np.euler_gamma) ** 2


def _unit_variance(inverse: Floats) -> Floats:
    """At scale 1 and shape 1 / inverse. For a small inverse, a series avoids the cancellation."""
    once = special.gammaln(1 + inverse)
    series = sum(special.zeta(n) * (2**n - 2) / n * (-inverse) ** n for n in (2, 3, 4, 5))
    gap = np.where(inverse < 1e-3, series, special.gammaln(1 + 2 * inverse) - 2 * once)
    variance: Floats = np.exp(2 * once) * np.expm1(gap)
    return variance


def _as_summed(_location: Floats, _rate: Floats, *sums: Floats) -> Cells:
    return sums


class Weibull(PositiveVariable, Pointwise, Spreading):
    """Lifetimes that exceed x with probability `exp(-(x / scale) ** shape)`.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Weibull(), [0.4, 0.6], shape=[2, 5], scale=[1, 8])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.Weibull(), k=2).model.params["scale"].round(0).tolist()
    [[1.0], [8.0]]
    """

    __module__ = "mixem"
    parameters = ("shape", "scale")
    _ranges = (CONCENTRATION, POSITIVE)
    _takes = frozenset({"missing", "upper", "window"})
    _formula, _statistics = "weibull", 3

    def distribution(self, shape: Floats, scale: Floats) -> Any:
        return stats.weibull_min(shape, scale=scale)

    def _location(self, params: Params) -> Floats:
        """The median."""
        result: Floats = params["scale"] * np.log(2) ** (1 / params["shape"])
        return result

    def _encoded(self, x: Floats) -> tuple[Floats, Floats]:
        logs = np.log(x)
        return logs, -logs

    def _numbers(self, *values: Floats) -> Cells:
        return np.log(values[1]), values[0], np.log(values[0])

    def _on_intervals(self, exact: Density) -> Density:
        return OnIntervals(exact, "weibull interval", self._numbers, _as_summed, on_logs=True)

    def _guess(self, mean: Floats, variance: Floats) -> Cells:
        shape = np.pi / np.sqrt(6 * variance)
        return shape, np.exp(mean + np.euler_gamma / shape)

    def _improve(self, means: Cells, free: Sequence[Mask | bool], *values: Floats) -> Cells:
        """For a shape r times as large, the best scale follows from log mean(e^(r y)). About the
        mean of y we take that as a power of r, with its true value and slope at r = 1."""
        (y, power, product), (shape, scale) = means, values
        height, slope = np.log(power) - y, product / power - y
        # The best shape has slope 1, and near it the slope grows as r^1.64.
        joint = np.maximum(slope, 0.02) ** -0.6
        gradient = 1 + y - product
        alone = np.exp(gradient / (_SHAPE_INFORMATION + abs(gradient)))
        ratio = np.where(free[0], np.where(free[1], np.maximum(joint, 0.1), alone), 1)
        ratio = np.minimum(ratio, 2 * CONCENTRATION.ceiling / shape)
        exponent = np.fmin(np.fmax(slope / height - 1, 0), 1.5)
        return shape * ratio, scale * np.exp((y + height * ratio**exponent) / shape)

    def _variance(self, *values: Floats) -> Floats:
        return values[1] ** 2 * _unit_variance(1 / values[0])

    def _widened(self, variance: Floats, *values: Floats) -> Cells:
        """By Newton's method on log(1 / shape), from above: the log variance is convex in it."""
        target = np.log(variance / values[1] ** 2)
        inverse = np.minimum(1.5 * np.exp(target / 2), 2 + np.maximum(target, 0) / 2)
        for _ in range(8):
            here = np.log(_unit_variance(inverse))
            slope = (np.log(_unit_variance(1.0001 * inverse)) - here) / 1e-4
            inverse = inverse * np.exp((target - here) / slope)
        return 1 / inverse, values[1]

    def _gradient(self, means: Cells, *values: Floats) -> Cells:
        (y, power, product), (shape, scale) = means, values
        return (1 + y - product) / shape, (power - 1) * shape / scale

    def _information(self, means: Cells, *values: Floats) -> Matrix:
        shape, scale = values
        between = (np.euler_gamma - 1) / scale
        return [[_SHAPE_INFORMATION / (shape * shape), between], [between, (shape / scale) ** 2]]
