"""EM for regressions, on the normal kernel.

A row is its covariates and then its response. A factor with only its last row makes the density
that of the residual. The products are taken about a point on the component's line, above the
anchor: the covariates' mean, or the origin for a line through it.
"""

from typing import Any

import numpy as np

from mixem._kernels.normal_batch import NormalBatch
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.families.density import Model
from mixem.families.gaussian.covariance import outer
from mixem.families.gaussian.density import AboutCenters
from mixem.families.gaussian.floor import hold_score, raise_variances
from mixem.families.steps import NO_COUNT, Binding, State, Step, Steps

_RELATIVE_FLOOR = 1e-12  # of the response's squares, which is where rounding begins to show


class RegressionDensity(AboutCenters):
    anchors: Floats | None = None  # by data set

    def __init__(self, layout: Layout, intercept: bool) -> None:
        super().__init__(layout, 1)
        self.intercept, self.p = intercept, layout.shapes["coef"][1] - intercept
        self.width = 1 + self.k * (1 + (self.p + 1) * (self.p + 2))

    def encode(self, batch: Batch) -> Batch:
        assert batch.sample.covariates is not None
        return batch.recoded(np.hstack([batch.sample.covariates, batch.sample.x]))

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        coef, variance = self.layout.params(theta).values()
        slopes, count, size = coef[..., self.intercept :], len(theta), self.p + 1
        center, factor = np.zeros((count, self.k, size)), np.zeros((count, self.k, size, size))
        if self.anchors is not None:
            center[..., :-1] = self.anchors[sets, None]
        if self.intercept:
            center[..., -1] = coef[..., 0] + (slopes * center[..., :-1]).sum(axis=2)
        factor[..., -1, :] = _residual_map(slopes) / np.sqrt(variance)[..., None]
        offset = self.log_weights(theta, np.isfinite(factor)) - np.log(2 * np.pi * variance) / 2
        return [offset, center.reshape(count, -1), factor.reshape(count, -1)]

    def run(
        self, rows: Batch, sets: Indices, model: Model, statistics: bool, options: dict[str, Any]
    ) -> Floats:
        offset, center, factor = model
        moments = "products" if statistics else "counts"
        return rows.sweep(sets, "full", moments, offset, center, factor, center, **options)


def _residual_map(slopes: Floats) -> Floats:
    return np.concatenate([-slopes, np.ones((*slopes.shape[:-1], 1))], axis=-1)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    product: Floats = (matrices * vectors[..., None, :]).sum(axis=-1)
    return product


def _inverse(gram: Floats) -> tuple[Floats, Array]:
    """Within the directions that the rows span, and how many they do not."""
    diagonal = gram.diagonal(axis1=-2, axis2=-1)
    scale = outer(np.where(diagonal > 0, diagonal**-0.5, 0))
    values, axes = np.linalg.eigh(np.nan_to_num(gram * scale, posinf=0, neginf=0))
    spanned = values > 1e-12
    weighted = axes * np.where(spanned, 1 / values, 0)[..., None, :]
    return weighted @ axes.swapaxes(-1, -2) * scale, (~spanned).sum(axis=-1)


class RegressionSteps(Steps):
    """The memo is the score, the inverse Gram matrices about the anchor, and the anchor."""

    density: RegressionDensity
    exact_em = True
    start_steps = 2

    def __init__(self, binding: Binding, intercept: bool) -> None:
        survey = binding.survey
        super().__init__(binding, RegressionDensity(binding.layout, intercept))
        self.intercept, self.terms = intercept, self.layout.shapes["coef"][1]
        self.anchors = self.density.anchors = survey.mean[:, :-1] * intercept
        self.free_coef, self.free_variance = binding.free("coef"), binding.free("variance")
        mean, variance = survey.mean[:, -1:].copy(), survey.variance[:, -1:].copy()
        self.lowest = NormalBatch(1, 1, "diag", 1).floors(mean, variance, None)[:, 0]
        center = np.hstack([self.anchors, survey.mean[:, -1:]])
        with np.errstate(all="ignore"):
            gram, _, _ = self._gram(self.points.moments("products", center))
            _, unspanned = _inverse(gram)
        self.forced_collapse = unspanned[:, 0]
        self.floored[:, 0] = self.free_variance

    def _gram(self, results: Floats) -> tuple[Floats, Floats, Floats]:
        """The products of the terms, of the terms with the rows, and of the rows."""
        size = self.density.p + 1
        moments = results[:, 1:].reshape(len(results), -1, 1 + size + size * size)
        products = moments[..., 1 + size :].reshape(*moments.shape[:2], size, size)
        crossed = products[..., :-1, :]
        if not self.intercept:
            return crossed[..., :-1], crossed, products
        crossed = np.concatenate([moments[..., None, 1 : 1 + size], crossed], axis=2)
        return np.concatenate([moments[..., :size, None], crossed[..., :-1]], 3), crossed, products

    def _from_anchor(self, change: Floats, anchor: Floats) -> Floats:
        if self.intercept:
            change[..., 0] -= (change[..., 1:] * anchor[:, None]).sum(axis=2)
        return change

    def guess(self, sets: Indices) -> Params:
        coef = np.zeros((len(sets), 1, self.terms))
        coef[..., 0] = self.survey.mean[sets, -1:] * self.intercept
        variance = np.maximum(self.survey.variance[sets, -1:], self.lowest[sets])
        return {"coef": coef, "variance": variance}

    def maximize(self, sets: Indices, theta: Floats, results: Floats) -> Step:
        coef, variance = self.layout.params(theta).values()
        counts = results[:, 1:].reshape(len(sets), self.layout.k, -1)[..., 0].copy()
        gram, crossed, products = self._gram(results)
        to_residual, anchor = _residual_map(coef[..., self.intercept :]), self.anchors[sets]
        pull = _times(crossed, to_residual)
        squares = (_times(products, to_residual) * to_residual).sum(axis=2)
        inverse, unspanned = _inverse(gram)
        change = _times(inverse, pull) * self.free_coef[:, None]
        left = (squares - (change * pull).sum(axis=2)) / counts
        floor = np.maximum(_RELATIVE_FLOOR * products[..., -1, -1] / counts, self.lowest[sets])
        live = counts > NO_COUNT
        floored = (left <= floor) & self.free_variance & live
        params = {
            "coef": coef + self._from_anchor(change, anchor),
            "variance": np.where(live, np.maximum(left, floor), variance),
        }
        if self.intercept:
            pull[..., 1:] += anchor[:, None] * pull[..., :1]
        stretch = np.where(floored, 0, (squares / variance - counts) / (2 * variance))
        score = self.layout.join(counts, {"coef": pull / variance[..., None], "variance": stretch})
        memo = np.hstack([score, inverse.reshape(len(sets), -1), anchor])
        collapsed = (floored + unspanned * (live & self.free_coef)).astype(np.intc)
        return Step(results[:, 0].copy(), self.layout.join(counts, params), counts, collapsed, memo)

    def _recalled(self, at: State) -> tuple[Floats, Floats]:
        inverse, anchor = np.split(at.memo[:, self.layout.size :], [-self.density.p], axis=1)
        return inverse.reshape(len(inverse), -1, self.terms, self.terms), anchor

    def score(self, at: State) -> Floats:
        return at.memo[:, : self.layout.size].copy()

    @quietly
    def precondition(self, at: State, vector: Floats) -> None:
        (inverse, anchor), variance = self._recalled(at), self.layout.view(at.theta, "variance")
        for_coef, for_variance = self.layout.params(vector).values()
        if self.intercept:
            for_coef[..., 1:] -= anchor[:, None] * for_coef[..., :1]
        for_coef[:] = self._from_anchor(_times(inverse, for_coef) * variance[..., None], anchor)
        for_variance *= np.where(at.counts > NO_COUNT, 2 * variance * variance / at.counts, 0)

    def variances(self, theta: Floats) -> Floats:
        return self.layout.view(theta, "variance")[..., None]

    def raise_to(self, theta: Floats, counts: Floats, near: Floats, least: Floats) -> Mask:
        return raise_variances(self.variances(theta), least)

    def floor_update(self, at: State, least: Floats) -> Mask:
        score = self.variances(at.memo[:, : self.layout.size])
        hold_score(score, self.variances(at.theta), least)
        return super().floor_update(at, least)

    def scales(self, at: State) -> Floats:
        variance = self.layout.view(at.theta, "variance")
        inverse, _ = self._recalled(at)
        spread = inverse.diagonal(axis1=2, axis2=3) * (variance * at.counts)[..., None]
        params = {"coef": np.sqrt(spread), "variance": variance}
        return self.layout.join(self.layout.weights(at.theta), params)

    def collapse_causes(self, index: int) -> list[str]:
        terms = "the covariates and the intercept" if self.intercept else "the covariates"
        return [f"{terms} are linearly dependent"] if self.forced_collapse[index] else []
