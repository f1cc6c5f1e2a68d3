"""EM steps as scikit-learn defines them: a ridge on every covariance, and no floors."""

from typing import Any, NamedTuple

import numpy as np

from mixem._support.types import Array, Floats
from mixem.data.batch import ONLY_SET, Batch
from mixem.families.density import Model
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.families.gaussian.density import NormalDensity

_LEAST_COUNT = 10 * np.finfo(float).eps


class Estimate(NamedTuple):
    """The parameters of a Gaussian mixture, in the shapes of scikit-learn's fitted attributes."""

    weights: Floats
    means: Floats
    covariances: Floats
    roots: Floats  # P, such that P P' is the precision matrix


class Kernel:
    """scikit-learn's E- and M-steps for a Gaussian mixture, computed by mixem's normal density."""

    def __init__(self, k: int, d: int, covariance_type: str) -> None:
        self.k, self.d, self.structure = k, d, STRUCTURES[covariance_type]
        self.density = NormalDensity(k, d, self.structure)

    def triangular(self, precisions: Floats) -> Floats:
        """Return upper triangular P with P P' = precision, or square roots for diagonal precisions.

        P is the Cholesky factor with the rows and columns taken in reverse order.
        """
        if not self.structure.matrices:
            return np.sqrt(precisions)
        return np.asarray(np.linalg.cholesky(precisions[..., ::-1, ::-1])[..., ::-1, ::-1], float)

    def precisions(self, roots: Floats) -> Floats:
        return roots @ roots.swapaxes(-1, -2) if self.structure.matrices else roots * roots

    def _model(self, weights: Array, means: Array, roots: Array) -> Model:
        """Convert the estimator's parameters to the prepared model for the density's sweep."""
        roots = np.asarray(roots, float)
        # Not triangular, so set by the user.
        if self.structure.matrices and np.tril(roots, -1).any():
            roots = self.triangular(self.precisions(roots))
        diagonals = self.structure.variances(roots, self.k, self.d)
        with np.errstate(divide="ignore"):
            offset = np.log(np.asarray(weights, float)) + np.log(diagonals).sum(axis=1)
        factor = roots.swapaxes(-1, -2) if self.structure.matrices else diagonals
        parts = (offset - self.d / 2 * np.log(2 * np.pi), means, factor)
        return [np.ascontiguousarray(part, float).reshape(1, -1) for part in parts]

    def _even_model(self) -> Model:
        """Return a placeholder model of zeros, for a `by_distance` sweep with given posteriors."""
        return [np.zeros((1, self.k)), np.zeros((1, self.k * self.d)), np.zeros((1, self.d))]

    def by_row(
        self, batch: Batch, weights: Array, means: Array, roots: Array, output: str
    ) -> Array:
        """Return each row's "log_density", "posterior" or "label", as `output` says."""
        shape = (len(batch.sample), *[self.k] * (output == "posterior"))
        values = np.zeros(shape, np.int64 if output == "label" else float)
        options = {"hard": output == "label", output: values}
        model = self._model(weights, means, roots)
        self.density.sweep(batch, ONLY_SET, model, statistics=False, **options)
        return values

    def step(self, batch: Batch, at: Estimate, ridge: float) -> tuple[float, Estimate]:
        """Take one EM step from `at`. Return the log-likelihood at `at`, and the new estimate.

        The estimate's `weights` are the components' counts, which are not yet normalised.
        """
        model = self._model(at.weights, at.means, at.roots)
        return self._maximized(batch, model, at.means, ridge, None)

    def from_labels(self, batch: Batch, labels: Array, centers: Array, ridge: float) -> Estimate:
        """Return the M-step's estimate for the given row labels, with counts as weights."""
        model, options = self._even_model(), {"hard": True}
        return self._maximized(batch.partitioned(labels), model, centers, ridge, options)[1]

    def from_posterior(self, batch: Batch, posterior: Floats, ridge: float) -> Estimate:
        """Return the M-step's estimate for the given responsibilities, with counts as weights."""
        weighted = np.ascontiguousarray(posterior.T) * batch.sample._weights
        options = {"by_component": weighted, "stage": "statistics"}
        centers = np.tile(batch.sample.x[0], (self.k, 1))
        return self._maximized(batch, self._even_model(), centers, ridge, options)[1]

    def _maximized(
        self,
        batch: Batch,
        model: Model,
        centers: Array,
        ridge: float,
        options: dict[str, Any] | None,
    ) -> tuple[float, Estimate]:
        """Sweep the rows and take the M-step. Return the log-likelihood and the new estimate.

        The statistics are accumulated about `centers`. With `options`, which then give the
        posteriors, the sweep is the density's `by_distance`.
        """
        density, layout = self.density, self.density.layout
        sweep = density.sweep if options is None else density.by_distance
        counts, collapsed = np.empty((1, self.k)), np.empty((1, self.k), np.intc)
        update = np.zeros((1, layout.size))
        layout.view(update, "mean")[0] = centers
        for _ in range(2):  # repeat about the new means, if they have moved far
            about = update.copy()
            layout.view(about, "covariance")[:] = 0  # an empty component keeps this value
            results = sweep(batch, ONLY_SET, model, center=about, **options or {})
            if not density.kernel.apply(
                "maximize", ONLY_SET, theta=about, statistics=results, update=update,
                counts=counts, collapsed=collapsed,
            ).flag[0]:  # fmt: skip
                break
        means, covariances = layout.params(update[0]).values()
        counts = counts[0] + _LEAST_COUNT
        if not (ridge or self.structure.matrices):
            # scikit-learn's least count acts as a row at the origin, which keeps a single row's
            # variances above zero.
            least = _LEAST_COUNT * means * means / counts[:, None]
            least = least if covariances.ndim == 2 else least.mean(axis=1)
            covariances = np.where(covariances > 0, covariances, least)
        return results[0, 0], self.estimate(counts, means, covariances, ridge)

    def estimate(self, weights: Floats, means: Floats, scatters: Floats, ridge: float) -> Estimate:
        """Build an Estimate whose covariances are `scatters` plus `ridge` on the diagonal.

        Its precision roots are NaN if a covariance is singular.
        """
        matrices, layout = self.structure.matrices, self.density.layout
        covariances = scatters + ridge * (np.eye(self.d) if matrices else 1)
        theta = layout.join(np.ones(self.k), {"mean": means, "covariance": covariances})
        offset, _, factor = self.density.prepare(theta[None], ONLY_SET, given=True)
        if matrices:
            roots = np.triu(factor.reshape(covariances.shape).swapaxes(-1, -2))
        else:
            roots = factor.reshape(self.k, self.d)[:, : self.d if covariances.ndim == 2 else 1]
        roots = np.where(np.isnan(offset).any(), np.nan, roots.reshape(covariances.shape))
        return Estimate(weights, means, covariances, roots)
