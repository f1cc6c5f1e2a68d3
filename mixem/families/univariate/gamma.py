"""Gamma components."""

from typing import Any

from mixem._support.numerics import stats
from mixem._support.types import Floats
from mixem.families.univariate.compiled import CompiledExponential


class Gamma(CompiledExponential):
    """Gamma components, for positive values with mean `shape * scale`.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Gamma(), [0.4, 0.6], shape=[2, 9], scale=[1, 3])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.Gamma(), k=2).model.params["scale"].round(0).tolist()
    [[1.0], [3.0]]
    """

    __module__ = "mixem"
    parameters = ("shape", "scale")
    _formulas = "gamma"
    _takes = frozenset({"missing", "prior", "upper", "window"})
    _declared_traits = frozenset({"adds", "averages", "floor"})
    _support, _lowest = "positive values", 0.0

    def distribution(self, shape: Floats, scale: Floats) -> Any:
        return stats.gamma(shape, scale=scale)
