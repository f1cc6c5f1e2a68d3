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
from mixem.families.univariate.count_intervals import Span
from mixem.families.univariate.pointwise import Pointwise, PointwiseDensity
from mixem.families.univariate.poisson import Counts
from mixem.families.univariate.spread import Cells, Matrix

DISPERSION = Range(0, floor=1e-8, ceiling=1e8)


def next_dispersion(
    dispersion: Floats, spread: Floats, score: Floats, information: Floats
) -> Floats:
    """A scoring step, which at most quadruples a count's variance. `spread` is the information on
    the log mean."""
    change = np.where(information > 0, score / information, 0)
    most = 3 * dispersion + 1 / (1 + spread)
    return DISPERSION.kept(np.minimum(dispersion + change, most), dispersion)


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
    _ranges = (RATE, DISPERSION)
    _takes = frozenset({"missing", "exposure", "window"})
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
        return mean * growth, next_dispersion(dispersion, *means[1:])

    def _gradient(self, means: Cells, *values: Floats) -> Cells:
        return means[0] / values[0], means[2]

    def _information(self, means: Cells, *values: Floats) -> Matrix:
        return [[means[1] / (values[0] * values[0]), 0.0], [0.0, means[3]]]

    def _tail(self, is_upper: bool, count: Floats, sizes: Any, *values: Floats) -> Floats:
        odds, size = sizes * values[0] * values[1], 1 / values[1]
        own = (count, size, odds / (1 + odds)) if is_upper else (size, count, 1 / (1 + odds))
        tail: Floats = special.betainc(*own)
        return tail

    def _mean_and_ratio(self, sizes: Any, *values: Floats) -> tuple[Floats, Any]:
        return sizes * values[0], 1 + sizes * values[0] * values[1]

    def _expected(self, mean: Floats, span: Span, *values: Floats) -> Cells:
        """The score of the dispersion has no closed form. It is a one-sided difference, since the
        dispersion may be next to zero. The information on it is the kernel's."""
        whole, ratio = self._mean_and_ratio(span.sizes, *values)
        rate, dispersion = values
        step = 1e-5 * (dispersion + 1 / (1 + whole))
        here, near, far = (np.log(span.mass(rate, dispersion + i * step)) for i in range(3))
        slope, spread = (4 * near - 3 * here - far) / (2 * step), whole / ratio
        information = (
            spread
            * spread
            / (2 + 2 * dispersion)
            * (1 + 1.6 * dispersion)
            / (1 + 1.6 * dispersion / ratio)
        )
        return (mean - whole) / ratio, spread, slope, information, span.sizes > 0


class _InDispersion(PointwiseDensity):
    def working(self, theta: Floats) -> Floats:
        theta, sizes = theta.copy(), self.layout.slices["size"]
        theta[:, sizes] = 1 / theta[:, sizes]
        return theta

    public = working
