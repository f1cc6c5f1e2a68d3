"""Weibull components."""

from typing import Any

from mixem._support.numerics import stats
from mixem._support.types import Floats
from mixem.families.univariate.compiled import CompiledUnivariate


class Weibull(CompiledUnivariate):
    """Weibull components, for lifetimes that exceed x with probability
    `exp(-(x / scale) ** shape)`.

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
    _formulas, _is_sufficient = "weibull", False
    _takes = frozenset({"missing", "upper", "window"})
    _declared_traits = frozenset({"adds", "averages", "floor"})
    _support, _lowest = "positive values", 0.0

    def distribution(self, shape: Floats, scale: Floats) -> Any:
        return stats.weibull_min(shape, scale=scale)
