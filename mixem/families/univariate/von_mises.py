"""Von Mises components."""

from typing import Any

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import quietly, special, stats
from mixem._support.types import Array, Floats, Params
from mixem.data.sample import Sample
from mixem.families.base import Fault
from mixem.families.univariate.base import ANY, Range
from mixem.families.univariate.exponential_family import ExponentialFamily, LinearDensity
from mixem.families.univariate.spread import Cells, Matrix, Spreading

_KAPPA = Range(0, closed=True, floor=1e-10, ceiling=1e8, collapse=1e8)


def _length(kappa: Floats) -> Floats:
    """Of the mean of (cos, sin)."""
    length: Floats = special.i1e(kappa) / special.i0e(kappa)
    return length


def _length_slope(kappa: Floats, length: Floats) -> Floats:
    direct = 1 - length / kappa - length * length
    return np.where(kappa < 1e4, direct, (0.5 + 0.25 / kappa) / (kappa * kappa))


class VonMises(ExponentialFamily, Spreading):
    """Angles in radians about `mean`, with concentration `kappa`. A fitted mean is in [-pi, pi].

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.VonMises(), [0.4, 0.6], mean=[-1, 2], kappa=[5, 5])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.VonMises(), k=2).model.params["mean"].round(1).tolist()
    [[-1.0], [2.0]]
    """

    __module__ = "mixem"
    parameters = ("mean", "kappa")
    _ranges = (ANY, _KAPPA)
    _own_traits = frozenset({"adds", "floor"})

    def statistics(self, x: Floats) -> Cells:
        return np.cos(x), np.sin(x)

    def natural(self, mean: Floats, kappa: Floats) -> Cells:
        return kappa * np.cos(mean), kappa * np.sin(mean)

    def log_partition(self, mean: Floats, kappa: Floats) -> Any:
        return np.log(2 * np.pi * special.i0e(kappa)) + abs(kappa)

    def estimate(self, cosine: Floats, sine: Floats) -> Params:
        length = np.clip(np.hypot(cosine, sine), 1e-12, 1 - 0.25 / _KAPPA.ceiling)
        kappa = length * (2 - length * length) / (1 - length * length)  # within 7%
        for _ in range(5):
            reached = _length(kappa)
            kappa = kappa - (reached - length) / _length_slope(kappa, reached)
        return {"mean": np.arctan2(sine, cosine), "kappa": kappa}

    def distribution(self, mean: Floats, kappa: Floats) -> Any:
        return stats.vonmises(np.maximum(kappa, 1e-300), loc=mean)

    def _doubts(self, sample: Sample) -> list[Fault]:
        """Half a turn about a mean within a whole turn of zero is as far as radians usually go."""
        demand = "VonMises() takes radians, not degrees or hours (see numpy.radians)"
        return [Fault(abs(sample.x) > 3 * np.pi, demand)]

    def _nearest(self, found: Cells, values: Cells) -> Cells:
        return values[0] + _wrapped(found[0] - values[0]), found[1]

    def _turned_to(self, params: Params, reference: Params) -> Params:
        nearest = self._nearest([*params.values()], [*reference.values()])
        return dict(zip(self.parameters, nearest, strict=True))

    def _density(self, layout: Layout, d: int) -> LinearDensity:
        return _OnCircle(self, layout, d)

    @quietly
    def _points(self, sample: Sample) -> Array:
        return np.hstack(self.statistics(sample.x.astype(float)))

    def _variance(self, *values: Floats) -> Floats:
        """Of the normal distribution that it approaches."""
        return 1 / values[1]

    def _widened(self, variance: Floats, *values: Floats) -> Cells:
        return values[0], 1 / variance

    def _gradient(self, means: Cells, *values: Floats) -> Cells:
        (cosine, sine), (mean, kappa) = means, values
        along = cosine * np.cos(mean) + sine * np.sin(mean)
        return kappa * (sine * np.cos(mean) - cosine * np.sin(mean)), along - _length(kappa)

    def _information(self, means: Cells, *values: Floats) -> Matrix:
        kappa = np.maximum(values[1], _KAPPA.floor)
        length = _length(kappa)
        return [[kappa * length, 0.0], [0.0, _length_slope(kappa, length)]]

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        """The circular mean."""
        vectors = _length(params["kappa"]) * np.exp(1j * params["mean"])
        result: Floats = np.angle(posterior @ vectors)
        return result

    def _distribution(self, params: Params) -> Any:
        raise ValueError("angles have no order, so VonMises has no cdf or ppf")


def _wrapped(angle: Floats) -> Floats:
    return np.where(abs(angle) <= np.pi, angle, (angle + np.pi) % (2 * np.pi) - np.pi)


class _OnCircle(LinearDensity):
    """While it is fitted, a mean may pass pi without a jump."""

    def public(self, theta: Floats) -> Floats:
        theta, means = theta.copy(), self.layout.slices["mean"]
        theta[:, means] = _wrapped(theta[:, means])
        return theta
