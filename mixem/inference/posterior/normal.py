"""The Gibbs update of normal components given the labels, under a normal-inverse-Wishart prior."""

import numpy as np

from mixem._support.types import Floats, Params, Random
from mixem.families.causes import constant_columns
from mixem.families.gaussian.prior import SHRINKAGE, NormalPrior
from mixem.families.gaussian.steps import NormalSteps
from mixem.inference.posterior.conjugate import Fitted, by_component, require_rows

# The covariance structures with a conjugate prior: separate for each component, or common to all.
_SEPARATE, _POOLED = ("VII", "VVI", "VVV"), ("EII", "EEI", "EEE")


class NormalDraws:
    """The Gibbs update of normal components: it draws the covariances, and then the means.

    The prior is the density that `NormalPrior` adds to a fit's objective.
    """

    def __init__(self, steps: NormalSteps, fitted: Fitted, rng: Random) -> None:
        self.structure, self.layout, self.rng = steps.structure, steps.layout, rng
        k, d, code = steps.layout.k, steps.batch.d, steps.structure.code
        self.is_diagonal, self.columns = steps.structure.aligned or d == 1, np.arange(d)
        self.is_pooled, self.is_held = code in _POOLED, steps.fixed_covariance
        self.are_known = self.is_held is not None and bool(self.is_held.all())
        if steps.max_ratio is not None or (steps.imposes and code not in _SEPARATE + _POOLED):
            what = "max_ratio" if steps.max_ratio else f"the structure {code!r}"
            raise ValueError(f"covariances with {what} have no conjugate prior to draw from")
        settings = fitted.settings
        if settings is None:
            settings = self._weak_settings(fitted, steps.data_summary.mean[0])
        if not self.is_diagonal:  # a fit's default prior is improper in several columns
            settings = {"df": np.array(d + 2.0)} | settings
        if "scale" not in settings and not self.are_known:
            for cause in constant_columns(steps.data_summary, 0):
                raise ValueError(f"{cause}, or give the prior a scale: Prior(scale=...)")
        self.prior = NormalPrior(settings, steps.data_summary, k, steps.structure)
        self.is_free = np.ones(k, bool) if steps.fixed_mean is None else ~steps.fixed_mean
        if self.is_free.any():
            require_rows(self.prior.shrinkage)
        # Integrating out a free mean lowers the power of the covariance's determinant by one.
        self.extra_power = self.prior.divisor - self.prior.shrinkage - self.is_free[:, None]
        if self.is_held is not None:
            self.roots = self._roots(self.layout.view(fitted.theta, "covariance"))
        steps.density.rng = rng

    def _weak_settings(self, fitted: Fitted, center: Floats) -> Params:
        """Return the default prior: the scale and shrinkage that make the fitted components
        likeliest.

        The shrinkage is at most the usual SHRINKAGE. A scale from all the rows would make tight
        clusters too wide. A smaller scale would favour empty components: with the narrowest
        variances, two species of iris merge.
        """
        k, d = self.layout.shapes["mean"]
        if not (has_enough_rows := fitted.sizes > d + 1).any():
            return {}
        mean, covariance = self.layout.params(fitted.theta[0]).values()
        offsets = (mean - center)[has_enough_rows]
        if self.is_diagonal:
            precision = 1 / self.structure.variances(covariance, k, d)[has_enough_rows]
            scale, scaled_offsets = 3 / precision.mean(axis=0), precision * offsets
        else:
            inverses = np.linalg.inv(self.structure.each(covariance, k, d)[has_enough_rows])
            half = (d + 2) / 2 * np.linalg.inv(inverses.mean(axis=0))
            scale, scaled_offsets = half + half.T, (inverses @ offsets[..., None])[..., 0]
        return {
            "scale": scale,
            "shrinkage": np.array(1 / max((scaled_offsets * offsets).mean(), 1 / SHRINKAGE)),
        }

    def _roots(self, covariance: Floats) -> Floats:
        """Return each covariance's Cholesky factor, or its standard deviations if diagonal."""
        shape = self.layout.shapes["mean"]
        if self.is_diagonal:
            return np.sqrt(self.structure.variances(covariance, *shape))
        return np.linalg.cholesky(self.structure.each(covariance, *shape)).astype(float)

    def _drawn_roots(self, scatter: Floats, power: Floats) -> Floats:
        """Draw covariances C, and return square roots of them (standard deviations if diagonal).

        The density is proportional to |C|^(-power / 2) exp(-trace(scatter inverse(C)) / 2).
        """
        rng, columns, d = self.rng, self.columns, len(self.columns)
        if self.is_pooled:
            scatter, power = scatter.sum(axis=1, keepdims=True), power.sum(axis=1, keepdims=True)
        if self.is_diagonal:
            squares = scatter.diagonal(0, 2, 3) if self.structure.matrices else scatter
            if self.structure.code[1] == "I":
                squares, power = squares.sum(axis=2, keepdims=True), d * power
            return np.sqrt(squares / rng.chisquare(power - 2, squares.shape))
        # The inverse Wishart, by Bartlett's decomposition.
        bartlett = rng.standard_normal(scatter.shape) * (columns[:, None] > columns)
        bartlett[..., columns, columns] = np.sqrt(rng.chisquare(power + (columns - 2 * d)))
        roots: Floats = np.linalg.cholesky(scatter) @ np.linalg.inv(bartlett)
        return roots

    def __call__(self, theta: Floats, results: Floats) -> None:
        structure, d, is_free = self.structure, len(self.columns), self.is_free[:, None]
        mean, covariance = self.layout.params(theta).values()
        self.prior.add_statistics(mean, results)
        statistics = by_component(results, self.layout.k)
        counts, sums = statistics[..., :1], statistics[..., 1 : 1 + d]
        mean_scale = np.where(is_free, counts, np.inf) ** -0.5
        shift = sums * mean_scale
        if self.are_known:
            roots = self.roots
        else:
            explained = structure.square(shift)
            scatter = statistics[..., 1 + d :].reshape(explained.shape) - explained
            roots = self._drawn_roots(scatter, counts + self.extra_power)
            if self.is_held is not None:
                roots[:, self.is_held] = self.roots[:, self.is_held, : roots.shape[2]]
            drawn = roots * roots if self.is_diagonal else roots @ roots.swapaxes(2, 3)
            if self.is_diagonal and structure.matrices:
                drawn = drawn[..., None] * np.eye(d)
            covariance[:] = structure.fold(drawn)  # this only drops an axis of length one
        noise = self.rng.standard_normal(mean.shape)
        noise = roots * noise if self.is_diagonal else (roots @ noise[..., None])[..., 0]
        mean += (shift + noise) * mean_scale
