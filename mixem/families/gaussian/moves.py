"""Merging and splitting normal components, to leave a poor optimum.

Methods work in place on `theta`, whose rows are models, and take one component number per model.
"""

import numpy as np

from mixem._support.types import Floats, Indices
from mixem.families.gaussian.covariance import Structure, outer
from mixem.families.layout import Layout
from mixem.families.steps import Moves

_SPLIT = 0.8  # standard deviations from the mean to those of the halves


class NormalMoves(Moves):
    def __init__(self, layout: Layout, structure: Structure) -> None:
        self.layout, self.structure = layout, structure
        self.k, self.d = layout.shapes["mean"]

    def _parts(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        mean, covariance = self.layout.params(theta).values()
        return theta[:, : self.k], mean, self.structure.each(covariance, self.k, self.d)

    def _variances(self, theta: Floats) -> Floats:
        return self.structure.variances(self.layout.view(theta, "covariance"), self.k, self.d)

    def _times(self, factor: Floats, covariance: Floats) -> Floats:
        return factor.reshape(factor.shape + (1,) * (covariance.ndim - factor.ndim)) * covariance

    def _put(self, theta: Floats, c: Indices, weight: Floats, mean: Floats, spread: Floats) -> None:
        models = np.arange(len(theta))
        theta[models, c] = weight
        self.layout.view(theta, "mean")[models, c] = mean
        if not self.structure.tied:
            own = spread if self.structure.column_axes else spread.mean(axis=-1)
            self.layout.view(theta, "covariance")[models, c] = own

    def _union(self, one: list[Floats], other: list[Floats]) -> tuple[Floats, Floats, Floats]:
        """The weight, mean and covariance of two components together."""
        weight = one[0] + other[0]
        share, gap = other[0] / weight, other[1] - one[1]
        covariance = (
            self._times(1 - share, one[2])
            + self._times(share, other[2])
            + self._times(share * (1 - share), self.structure.square(gap))
        )
        return weight, one[1] + share[..., None] * gap, covariance

    def _fit(self, weight: Floats, covariance: Floats) -> Floats:
        """A component's part in the classification log-likelihood per row, but for a constant."""
        if self.structure.matrices:
            log_determinant = np.linalg.slogdet(covariance)[1]
        else:
            log_determinant = np.log(covariance).sum(axis=-1)
        result: Floats = weight * (np.log(weight) - log_determinant / 2)
        return result

    def merge_costs(self, theta: Floats) -> tuple[Indices, Floats]:
        parts, variances = self._parts(theta), self._variances(theta)
        partner = np.empty((len(theta), self.k), np.intp)
        for c in range(self.k):
            gaps = (parts[1] - parts[1][:, c, None]) ** 2 / (variances + variances[:, c, None])
            distance = gaps.sum(axis=-1)
            distance[:, c] = np.inf
            partner[:, c] = distance.argmin(axis=1)
        models = np.arange(len(theta))[:, None]
        weight, _, covariance = self._union(list(parts), [part[models, partner] for part in parts])
        apart = self._fit(parts[0], parts[2])
        return partner, apart + apart[models, partner] - self._fit(weight, covariance)

    def merge(self, theta: Floats, gone: Indices, kept: Indices) -> None:
        models, parts = np.arange(len(theta)), self._parts(theta)
        one, other = ([part[models, c] for part in parts] for c in (gone, kept))
        self._put(theta, kept, *self._union(one, other))
        theta[models, gone] = 0

    def _average_variances(self, theta: Floats) -> Floats:
        average: Floats = (theta[:, : self.k, None] * self._variances(theta)).sum(axis=1)
        return average

    def split(self, theta: Floats, source: Indices, new: Indices) -> None:
        models = np.arange(len(theta))
        weight, mean, covariance = (part[models, source] for part in self._parts(theta))
        unit = np.sqrt(self._average_variances(theta))
        if self.structure.matrices:
            values, vectors = np.linalg.eigh(covariance / outer(unit))
            axis = vectors[..., -1] * np.sqrt(values[:, -1:]) * unit
        else:
            widest = (covariance / unit**2).argmax(axis=1)
            axis = np.sqrt(covariance) * (np.arange(self.d) == widest[:, None])
        narrower = covariance - self.structure.square(_SPLIT * axis)
        self._put(theta, source, weight / 2, mean - _SPLIT * axis, narrower)
        self._put(theta, new, weight / 2, mean + _SPLIT * axis, narrower)

    def plant(self, theta: Floats, source: Indices, new: Indices, at: Floats | None) -> None:
        models = np.arange(len(theta))
        weight, mean, covariance = (part[models, source] for part in self._parts(theta))
        share = 0.3 if at is None else 0.1
        theta[models, source] = (1 - share) * weight
        narrower = covariance * 0.1 ** (1 / np.sqrt(self.d))
        self._put(theta, new, share * weight, mean if at is None else at, narrower)
