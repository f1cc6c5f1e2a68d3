"""Negative binomial components.

They are fitted in the dispersion 1 / size, in which the likelihood is regular up to the Poisson
limit. The statistics are the score and the information of the log mean, and of the dispersion.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import special, stats
from mixem._support.types import Floats, Mask
from mixem.families.density import Density
from mixem.families.univariate.base import RATE, Range
from mixem.families.univariate.pointwise import Pointwise, PointwiseDensity
from mixem.families.univariate.poisson import Counts
from mixem.families.univariate.spread import Cells, Matrix

_DISPERSION = Range(0, floor=1e-8, ceiling=1e8)


class NegativeBinomial(Counts, Pointwise):
    """Counts with variance `mean + mean**2 / size`. The sample's `exposure` multiplies the mean.

    `size` is estimated up to 1e8, which stands for a Poisson component.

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
    _ranges = (RATE, _DISPERSION)
    _takes = frozenset({"missing", "exposure"})
    _formula, _statistics = "negative binomial", 4

    def distribution(self, mean: Floats, size: Floats) -> Any:
        return stats.nbinom(size, size / (size + mean))

    def _density(self, layout: Layout, d: int) -> Density:
        return _InDispersion(self, layout, d)

    def _place(self, x: Floats) -> Floats:
        return np.sqrt(x)

    def _encoded(self, x: Floats) -> tuple[Floats, Floats]:
        return x, -special.gammaln(x + 1)

    def _guess(self, mean: Floats, variance: Floats) -> Cells:
        return mean * mean + variance, np.full(mean.shape, 0.5)

    def _improve(self, means: Cells, free: Sequence[Mask | bool], *values: Floats) -> Cells:
        mean, dispersion = values
        growth = np.fmax(1 + means[0] / means[1], 0)
        change = np.where(means[3] > 0, means[2] / means[3], 0)
        most = 3 * dispersion + 1 / (1 + means[1])
        return mean * growth, _DISPERSION.kept(np.minimum(dispersion + change, most), dispersion)

    def _gradient(self, means: Cells, *values: Floats) -> Cells:
        return means[0] / values[0], means[2]

    def _information(self, means: Cells, *values: Floats) -> Matrix:
        return [[means[1] / (values[0] * values[0]), 0.0], [0.0, means[3]]]


class _InDispersion(PointwiseDensity):
    def working(self, theta: Floats) -> Floats:
        theta, sizes = theta.copy(), self.layout.slices["size"]
        theta[:, sizes] = 1 / theta[:, sizes]
        return theta

    public = working
