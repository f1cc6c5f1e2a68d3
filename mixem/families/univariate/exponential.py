"""Exponential components."""

from typing import Any

import numpy as np

from mixem._support.numerics import stats
from mixem._support.types import Floats, Mask, Params
from mixem.families.density import Density
from mixem.families.pointwise import OnIntervals
from mixem.families.univariate.base import Range
from mixem.families.univariate.exponential_family import ExponentialFamily
from mixem.families.univariate.spread import Cells, Matrix, Spreading


class Exponential(ExponentialFamily, Spreading):
    """Waiting times with mean `scale`.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       section 5.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Exponential(), [0.4, 0.6], scale=[1, 10])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.Exponential(), k=2).model.params["scale"].round(0).tolist()
    [[1.0], [10.0]]
    """

    __module__ = "mixem"
    parameters = ("scale",)
    _ranges = (Range(0, floor=1e-100, collapse=1e-100),)
    _takes = frozenset({"missing", "prior", "upper", "window"})
    _support = "values from 0"
    _lowest = 0.0

    def support(self, x: Floats) -> Mask:
        return x >= 0

    def statistics(self, x: Floats) -> Cells:
        return (x,)

    def natural(self, scale: Floats) -> Cells:
        return (-1 / scale,)

    def log_partition(self, scale: Floats) -> Floats:
        return np.log(scale)

    def estimate(self, mean: Floats) -> Params:
        return {"scale": mean}

    def distribution(self, scale: Floats) -> Any:
        return stats.expon(scale=scale)

    def _place(self, x: Floats) -> Floats:
        return np.sqrt(np.sqrt(x))  # nearly normal, and unlike the log it takes 0

    def _variance(self, *values: Floats) -> Floats:
        return values[0] ** 2

    def _widened(self, variance: Floats, *values: Floats) -> Cells:
        return (np.sqrt(variance),)

    def _gradient(self, means: Cells, *values: Floats) -> Cells:
        return ((means[0] / values[0] - 1) / values[0],)

    def _information(self, means: Cells, *values: Floats) -> Matrix:
        return [[1 / (values[0] * values[0])]]

    def _on_intervals(self, exact: Density) -> Density:
        return OnIntervals(exact, "exponential interval", _standard, _statistics)


def _standard(scale: Floats) -> Cells:
    return 0 * scale, 1 / scale, -np.log(scale)


def _statistics(_: Floats, rate: Floats, total: Floats, count: Floats) -> Cells:
    return total / rate, count
