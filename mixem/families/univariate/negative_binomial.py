"""Negative binomial components."""

from typing import Any

from mixem._support.numerics import stats
from mixem._support.types import Floats
from mixem.families.univariate.poisson import Counts


class NegativeBinomial(Counts):
    """Negative binomial components, for counts with variance `mean + mean**2 / size`.

    The sample's `exposure` multiplies the mean. `size` is estimated up to 1e8, which stands for a
    Poisson component.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> x = np.random.default_rng(0).negative_binomial(5, np.repeat([0.5, 0.05], 5000))
    >>> mixem.fit(x, mixem.NegativeBinomial(), k=2).model.params["size"].round().tolist()
    [[5.0], [5.0]]
    """

    __module__ = "mixem"
    parameters = ("mean", "size")
    discrete = True
    _takes = frozenset({"missing", "exposure", "window"})
    _formulas, _is_sufficient = "negative-binomial", False

    def distribution(self, mean: Floats, size: Floats) -> Any:
        return stats.nbinom(size, size / (size + mean))
