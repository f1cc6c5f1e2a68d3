"""The E-step of normal components, on exact rows and on rows with known noise."""

from functools import lru_cache
from typing import Any

import numpy as np

from mixem._kernels.families.gaussian import NoisyEncoder, NoisyFamily, NormalFamily
from mixem._kernels.families.univariate import NormalIntervalFamily
from mixem._support import interruptible
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.density import Density, Model, as_results
from mixem.families.gaussian.centers import CenteredDensity
from mixem.families.gaussian.covariance import Structure
from mixem.families.intervals import OnIntervals
from mixem.families.table_density import Encoding

# The limit with full matrices, since the kernel holds one for each row of a tile.
_MOST_NOISY_COLUMNS = 200


@lru_cache(maxsize=256)
def normal_layout(k: int, d: int, structure: Structure) -> Layout:
    shapes = {"mean": (k, d), "covariance": structure.shape(k, d)}
    return Layout(k, shapes, ["covariance"] if structure.tied else [])


class NormalDensity(CenteredDensity):
    """The E-step of normal components, whose statistics are moments about the means.

    A sweep takes one more option, `center`: parameter vectors about whose means the moments are
    taken instead.
    """

    kernel: NormalFamily
    kernel_type = NormalFamily
    on_logs = False  # the components are normal in the logarithms of the values
    rng: "Random | None" = None  # if set, missing values are drawn at random with it

    def __init__(self, k: int, d: int, structure: Structure, threads: int = 0) -> None:
        self.structure, self.covariances = structure, structure.kernel(k, d, threads)
        self.is_wide = structure.step_work(k, d) >= interruptible.LONG_WORK
        super().__init__(normal_layout(k, d, structure), d, self.kernel_type(self.covariances))
        self.means = self.layout.slices["mean"]

    def kernel_of(self, k: int) -> NormalFamily:
        return self.kernel_type(self.structure.kernel(k, self.d))

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        """Return the offsets, the means and the whitening factors of each model. For diagonal
        covariances the factors are only diagonals."""
        offset, mean, factor = super().prepare(theta, sets, given=given)
        return [offset, mean, factor[:, : mean.shape[1]] if self.structure.aligned else factor]

    def some(self, model: Model, components: Indices) -> Model:
        if not self.structure.tied:
            return super().some(model, components)
        return [*super().some(model[:2], components), model[2].repeat(len(components), axis=0)]

    def run(
        self, rows: Batch, sets: Indices, model: Model, statistics: bool, options: dict[str, Any]
    ) -> Floats:
        if rows.has_missing and statistics and self.rng is not None:
            seeds = self.rng.bit_generator.random_raw(len(sets))
            options = {"seeds": seeds, "imputes": True} | options
        return super().run(rows, sets, model, statistics, options)

    def by_distance(
        self, points: Batch, sets: Indices, model: Model, center: Floats, **options: Any
    ) -> Floats:
        """Run the sweep of a start, which assigns the points to centers by their scaled distance.

        `model` is the offsets, the centers, and one diagonal metric for all components. The results
        have the normal moments about the means of `center`. Any further statistics are zero.
        """
        (offset, centers, metric), about = model, center[:, self.means]
        is_aligned = self.structure.aligned
        moments = "squares" if is_aligned else "products"
        results = points.sweep(sets, "diagonal", moments, offset, centers, metric, about, **options)
        is_thinned = is_aligned and self.structure.matrices
        results = self.covariances.widened(results) if is_thinned else results
        return np.hstack([results, np.zeros((len(sets), self.width - results.shape[1]))])

    def on_noisy_rows(self) -> Density:
        return NoisyDensity(self.k, self.d, self.structure)

    def on_intervals(self) -> Density:
        kernel = NormalIntervalFamily(self.k, self.structure.tied)
        return OnIntervals(self.layout, kernel, is_positive=self.on_logs, on_logs=self.on_logs)


class NoisyDensity(NormalDensity):
    """The E-step of normal components on rows with known measurement error (extreme deconvolution).

    _kernels/families/noisy_sweep.pxi describes its coefficients and statistics.
    """

    kernel_type = NoisyFamily

    def encoding(self, sample: Sample) -> Encoding:
        x, noise, d = sample.x, sample.error_variance, self.d
        assert noise is not None
        if d > _MOST_NOISY_COLUMNS and (noise.ndim == 3 or not self.structure.aligned):
            raise ValueError(
                f"with error_variance, matrices have a limit of {_MOST_NOISY_COLUMNS} columns: "
                "give variances, and use Normal('diag')"
            )
        table = noise.reshape(len(x), d * d) if noise.ndim == 3 else noise
        return Encoding(NoisyEncoder(d, noise.ndim == 3), x, None, table)

    def some(self, model: Model, components: Indices) -> Model:
        return CenteredDensity.some(self, model, components)

    def moved(self, results: Floats, old: Floats, new: Floats) -> Floats:
        size = 1 + self.d + self.d ** (1 + self.structure.matrices)
        moments, rest = np.split(results[:, 1:].reshape(1, self.k, -1), [size], axis=2)
        moments = super().moved(as_results(moments), old, new)[:, 1:].reshape(moments.shape)
        return as_results(np.concatenate([moments, rest], axis=2), results[:, 0])
