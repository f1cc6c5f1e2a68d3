"""Poisson components."""

from typing import Any

from mixem._support.numerics import stats
from mixem._support.types import Floats, Params
from mixem.data.sample import Sample
from mixem.families.univariate.compiled import CompiledExponential, CompiledUnivariate


class Counts(CompiledUnivariate):
    """Base class of the families for counts of events, whose mean is proportional to the sample's
    `exposure`."""

    _support = "whole numbers from 0, and 0 where the exposure is 0"

    def _sizes(self, sample: Sample) -> Floats | None:
        return sample.exposure

    def _given(self, params: Params, sizes: Floats | None) -> Any:
        mean = self.parameters[0]
        return super()._given(params | {mean: params[mean] * (1 if sizes is None else sizes)}, None)


class Poisson(Counts, CompiledExponential):
    """Poisson components, for counts with mean `rate`, times the sample's `exposure` if any.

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
    _formulas = "poisson"
    _takes = frozenset({"missing", "prior", "exposure", "window"})

    def distribution(self, rate: Floats) -> Any:
        return stats.poisson(rate)
