"""Poisson components."""

from typing import Any

import numpy as np

from mixem._support.numerics import special, stats
from mixem._support.types import Floats, Mask, Params
from mixem.data.sample import Sample
from mixem.families.univariate.base import RATE, is_count
from mixem.families.univariate.count_intervals import Katz, Span
from mixem.families.univariate.exponential_family import ExponentialFamily
from mixem.families.univariate.spread import Cells, Matrix


class Counts(Katz):
    """Counts of events, whose mean is in proportion to the sample's `exposure`."""

    _support = "whole numbers from 0, and 0 where the exposure is 0"

    def _sizes(self, sample: Sample) -> Floats | None:
        return sample.exposure

    def support(self, x: Floats) -> Mask:
        return is_count(x)

    def _possible(self, x: Floats, sizes: Floats | None) -> Mask:
        return is_count(x) if sizes is None else is_count(x) & ((sizes > 0) | (x == 0))

    def _given(self, params: Params, sizes: Floats | None) -> Any:
        mean = self.parameters[0]
        return super()._given(params | {mean: params[mean] * (1 if sizes is None else sizes)}, None)


class Poisson(Counts, ExponentialFamily):
    """Counts with mean `rate`, times the sample's `exposure` if it has one.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       section 5.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Poisson(), [0.4, 0.6], rate=[2, 9])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.Poisson(), k=2).model.params["rate"].round(0).tolist()
    [[2.0], [9.0]]
    """

    __module__ = "mixem"
    parameters = ("rate",)
    discrete = True
    _ranges = (RATE,)
    _takes = frozenset({"missing", "prior", "exposure", "window"})

    def statistics(self, x: Floats) -> Cells:
        return (x,)

    def log_base(self, x: Floats) -> Any:
        return -special.gammaln(x + 1)

    def natural(self, rate: Floats) -> Cells:
        return (np.log(rate),)

    def log_partition(self, rate: Floats) -> Floats:
        return rate

    def estimate(self, mean: Floats) -> Params:
        return {"rate": mean}

    def distribution(self, rate: Floats) -> Any:
        return stats.poisson(rate)

    def _terms(self, x: Floats, sizes: Floats | None) -> tuple[Cells, Any]:
        return (x,), self.log_base(x) + (0 if sizes is None else special.xlogy(x, sizes))

    def _place(self, x: Floats) -> Floats:
        return np.sqrt(x)

    def _gradient(self, means: Cells, *values: Floats) -> Cells:
        return (means[0] / values[0] - 1,)

    def _information(self, means: Cells, *values: Floats) -> Matrix:
        return [[1 / values[0]]]

    def _tail(self, is_upper: bool, count: Floats, sizes: Any, *values: Floats) -> Floats:
        tail: Floats = (special.gammainc if is_upper else special.gammaincc)(
            count, sizes * values[0]
        )
        return tail

    def _mean_and_ratio(self, sizes: Any, *values: Floats) -> tuple[Floats, Any]:
        return sizes * values[0], 1

    def _expected(self, mean: Floats, span: Span, *values: Floats) -> Cells:
        return mean, span.sizes
