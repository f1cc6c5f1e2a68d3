"""Beta components."""

from typing import Any

from mixem._support.numerics import stats
from mixem._support.types import Floats
from mixem.families.univariate.compiled import CompiledExponential


class Beta(CompiledExponential):
    """Beta components, for values between 0 and 1, with mean `a / (a + b)`.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Beta(), [0.4, 0.6], a=[2, 9], b=[9, 2])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.Beta(), k=2).model.params["a"].round(0).tolist()
    [[2.0], [9.0]]
    """

    __module__ = "mixem"
    parameters = ("a", "b")
    _formulas = "beta"
    _declared_traits = frozenset({"adds", "averages", "floor"})
    _highest_floor = 0.24  # a beta's variance is always below 1/4
    _support = "values strictly between 0 and 1"

    def distribution(self, a: Floats, b: Floats) -> Any:
        return stats.beta(a, b)
