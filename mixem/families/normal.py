"""Normal components."""

from typing import Any

import numpy as np

from mixem._kernels.normal_batch import NormalBatch
from mixem._support import checks
from mixem._support.types import Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.data.survey import Survey
from mixem.families.base import Family, Steps
from mixem.families.covariance import STRUCTURES, Structure
from mixem.families.layout import Layout
from mixem.families.normal_steps import NormalSteps
from mixem.families.prior import Prior


class Normal(Family):
    """Normal components, with parameters `mean` `(k, d)` and `covariance`.

    Parameters
    ----------
    covariance
        "full" `(k, d, d)`, "tied" `(d, d)`, "diag" `(k, d)` or "spherical" `(k,)`.
    max_ratio
        A bound on the largest variance over the smallest, across all components and directions.
        It keeps the likelihood bounded. With several columns it depends on their units.

    Notes
    -----
    The conjugate `Prior` is normal-inverse-Wishart. Its settings are `mean` (by default the
    data's), `shrinkage` (0.01 rows at that mean), `df` (d + 2) and `scale` (the columns'
    variances over k^(2/d)): a number, a diagonal or a matrix.
    """

    __module__ = "mixem"
    _param_names = ("mean", "covariance")
    covariance: str
    max_ratio: float | None

    def __init__(self, covariance: str = "full", *, max_ratio: float | None = None) -> None:
        self._set(
            covariance=checks.one_of("covariance", covariance, STRUCTURES),
            max_ratio=None if max_ratio is None else checks.number("max_ratio", max_ratio, 1),
        )

    @property
    def _structure(self) -> Structure:
        return STRUCTURES[self.covariance]

    def _settings(self) -> dict[str, Any]:
        bound = {} if self.max_ratio is None else {"max_ratio": self.max_ratio}
        return {"covariance": self.covariance, **bound}

    def _layout(self, k: int, d: int) -> Layout:
        shapes = {"mean": (k, d), "covariance": self._structure.shape(k, d)}
        return Layout(k, shapes, ["covariance"] if self._structure.tied else [])

    def _checked(self, k: int, params: Params) -> tuple[int, Params]:
        mean = params["mean"]
        if mean.shape == (k,):
            mean = mean[:, None]
        if mean.ndim != 2 or len(mean) != k or mean.size == 0:
            raise ValueError(f"mean must have shape ({k}, d) for {k} weights, not {mean.shape}")
        d = mean.shape[1]
        covariance = self._structure.checked(k, d, params["covariance"], self.max_ratio)
        return d, {"mean": mean, "covariance": covariance}

    def _free_entries(self, d: int) -> dict[str, int]:
        return {"mean": d, "covariance": self._structure.free_entries(d)}

    def _location(self, params: Params) -> Floats:
        return params["mean"]

    def _describe(self, params: Params) -> Params:
        variances = self._structure.variances(params["covariance"], *params["mean"].shape)
        return {"mean": params["mean"], "sd": np.sqrt(variances)}

    def _row_work(self, d: int) -> float:
        return 30 + 7 * d + 2 * d * d * self._structure.matrices

    def _rows_needed(self, d: int) -> int:
        if self._structure.tied:
            return 1
        return d + 1 if self._structure.matrices else 2

    def _bind(
        self, survey: Survey, layout: Layout, fixed: dict[str, Mask], prior: Prior | None
    ) -> Steps:
        return NormalSteps(survey, layout, self._structure, self.max_ratio, fixed, prior)

    def _evaluate(
        self, batch: Batch, sets: Indices, layout: Layout, theta: Floats, **options: Any
    ) -> Floats:
        kernel = NormalBatch(layout.k, batch.d, self.covariance, batch.threads)
        offset, factor = kernel.factorize(theta)
        mean = theta[:, layout.slices["mean"]]
        density = self._structure.density
        return batch.sweep(sets, density, "counts", offset, mean, factor, None, **options)[:, 0]

    def _marginal(self, params: Params, observed: Mask) -> Params:
        covariance = params["covariance"]
        for axis in range(-self._structure.column_axes, 0):
            covariance = covariance.compress(observed, axis)
        return {"mean": params["mean"][:, observed], "covariance": covariance}

    def _expected_missing(
        self, params: Params, observed: Mask, x: Floats, posterior: Floats
    ) -> Floats:
        mean = params["mean"]
        expected = posterior @ mean[:, ~observed]
        if self._structure.matrices and observed.any():
            known = self._structure.each(params["covariance"], *mean.shape)[:, observed]
            slopes = np.linalg.solve(known[:, :, observed], known[:, :, ~observed])
            for c, slope in enumerate(slopes):
                expected += posterior[:, c, None] * ((x - mean[c, observed]) @ slope)
        return expected

    def _draw(self, params: Params, labels: Indices, rng: np.random.Generator) -> Floats:
        mean = params["mean"]
        covariances = self._structure.each(params["covariance"], *mean.shape)
        x = rng.standard_normal((len(labels), mean.shape[1]))
        if self._structure.matrices:
            for c, root in enumerate(np.linalg.cholesky(covariances)):
                x[labels == c] = x[labels == c] @ root.T
        else:
            x *= np.sqrt(covariances)[labels]
        x += mean[labels]
        return x

    def _distribution(self, params: Params) -> Any:
        from scipy import stats

        return stats.norm(params["mean"].ravel(), np.sqrt(params["covariance"]).ravel())
