"""Exponential components."""

from typing import Any

from mixem._support.numerics import stats
from mixem._support.types import Floats
from mixem.families.univariate.compiled import CompiledExponential


class Exponential(CompiledExponential):
    """Exponential components, for waiting times with mean `scale`.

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
    _formulas = "exponential"
    _takes = frozenset({"missing", "prior", "upper", "window"})
    _declared_traits = frozenset({"adds", "averages", "floor"})
    _support, _lowest = "values from 0", 0.0
    _has_intervals_of_logs = False

    def distribution(self, scale: Floats) -> Any:
        return stats.expon(scale=scale)
