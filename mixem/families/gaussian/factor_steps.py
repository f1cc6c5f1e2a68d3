"""The EM steps of factor analysers. _kernels/families/factor_family.pxi has the formulas."""

from functools import lru_cache, partial
from typing import Literal, get_args

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._kernels.engine.stopping import flat
from mixem._kernels.families.gaussian import FactorFamily, second_cycle
from mixem._support import gram
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices
from mixem.data.batch import ONLY_SET, Batch
from mixem.families.bound import Binding, Overrides
from mixem.families.causes import constant_columns
from mixem.families.gaussian.covariance import least_variances
from mixem.families.gaussian.ecme import maximize_block
from mixem.families.steps import Steps
from mixem.families.table_density import TableDensity

Algorithm = Literal["aecm", "ecme"]
ALGORITHMS = get_args(Algorithm)
# ECME's likelihood step does not lower a noise variance below this fraction of the variance that
# the factors explain. In a Heywood case it would otherwise jump to zero, and the fit would be
# reported as degenerate on data where AECM converges.
_LEAST_NOISE = 1e-3
# The limit on the columns when a d x d matrix is needed: for ECME, or with missing values.
MOST_COLUMNS_IN_MATRIX = 1000


def regression_on_rows(loadings: Floats, noise: Floats) -> Floats:
    """Return the slopes `(k, q, d)` of the regression of the q factors on a row.

    With the loadings L they are B = L' (L L' + diag(noise))^-1, and E[factors | x] = B (x - mean).
    """
    k, d, q = loadings.shape
    theta = np.concatenate([np.ones(k + k * d), loadings.ravel(), noise.ravel()])[None]
    kernel = FactorFamily(k, d, q)
    coefficients = np.empty((1, kernel.coefficient_size))
    kernel.apply("prepare", ONLY_SET, theta=theta, coefficients=coefficients)
    return coefficients[0, k + k * d :].reshape(k, -1, d)[:, 1 : 1 + q]


@lru_cache(maxsize=16)
def _directions(d: int, q: int) -> Floats:
    """Return fixed random directions `(d, q)` for the initial loadings. Any directions in general
    position would do."""
    return np.random.default_rng(0).normal(size=(d, q))


class FactorDensity(TableDensity):
    """The E-step of a mixture of factor analysers."""

    kernel: FactorFamily
    skips_missing = True

    def __init__(self, layout: Layout, d: int) -> None:
        super().__init__(layout, d, FactorFamily(*layout.shapes["loadings"]))

    def encode(self, batch: Batch) -> Batch:
        if batch.has_missing and self.d > MOST_COLUMNS_IN_MATRIX:
            raise ValueError(
                f"with missing values a factor analyser needs a matrix over the {self.d:,} "
                f"columns, and the limit is {MOST_COLUMNS_IN_MATRIX:,}: impute or drop them"
            )
        return batch


class FactorSteps(Steps):
    """The EM steps of a mixture of factor analysers, by AECM or ECME."""

    start_steps = 8
    flatness = flat  # EM converges very slowly towards a noise variance of zero

    def __init__(self, binding: Binding, algorithm: str) -> None:
        data_summary, (_, d, q) = binding.data_summary, binding.layout.shapes["loadings"]
        if algorithm == "ecme" and d > MOST_COLUMNS_IN_MATRIX:
            raise ValueError(
                f'algorithm="ecme" needs a matrix over the {d:,} columns, and the limit is '
                f'{MOST_COLUMNS_IN_MATRIX:,}: use algorithm="aecm"'
            )
        density = FactorDensity(binding.layout, d)
        super().__init__(binding, density, density.kernel)
        is_free = np.array([binding.free(name) for name in ("mean", "loadings", "noise")])
        limits = least_variances(data_summary.mean, data_summary.variance)
        summary = np.concatenate([data_summary.mean, data_summary.variance, limits], axis=1)
        density.kernel.bind(summary, is_free, _directions(d, q))
        self.forced_columns, self.floored[:] = data_summary.scale == 0, is_free[2, :, None]
        self.forced_collapse = self.forced_columns.sum(axis=1)
        self.is_ecme = algorithm == "ecme" and bool(is_free[2].any())

    def overrides(self, textbook: bool) -> Overrides:
        if self.is_ecme:
            return {"refine": partial(self._ecme_cycles, textbook)}
        return {"refine": self._second_cycle} if textbook else {}

    def _ecme_cycles(self, textbook: bool, points: Points) -> None:
        """Update the loadings as AECM does, and then maximise the likelihood over the noise."""
        if textbook:
            self._second_cycle(points)
        sets, update = points.sets, points.update

        def constrain(trial: Floats, theta: Floats) -> None:
            self.apply("constrain", sets, vector=trial, update=theta)
            explained = (self.layout.view(theta, "loadings") ** 2).sum(axis=-1)
            least = np.minimum(_LEAST_NOISE * explained, self.layout.view(theta, "noise"))
            np.maximum(trial_noise := self.layout.view(trial, "noise"), least, out=trial_noise)

        noise = self.layout.slices["noise"]
        points.passes = maximize_block(self._scoring_step, constrain, sets, update, noise)
        points.update = update

    def _scoring_step(self, sets: Indices, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihood, its gradient in the noise variances, and the Fisher scoring
        step in those variances.

        For a component with n rows and the covariance C, the expected information on the noise
        variances of columns i and j is n (C^-1)[i, j]^2 / 2.
        """
        step = self.step(sets, theta, given=True)
        loadings, noise = (self.layout.view(theta, name) for name in ("loadings", "noise"))
        gradient = self.layout.view(step.cache, "noise") * self.floored
        covariance = loadings @ loadings.swapaxes(-1, -2) + gram.embedded(noise)
        information = step.counts[..., None, None] * gram.spanned_inverse(covariance)[0] ** 2 / 2
        change = gram.times(gram.spanned_inverse(information)[0], gradient)
        return step.log_likelihood, gradient.reshape(len(sets), -1), change.reshape(len(sets), -1)

    def _second_cycle(self, points: Points) -> None:
        """Run the second cycle of textbook AECM: update the loadings and the noise from a new
        E-step at the updated weights and means."""
        sets, update, first = points.sets, points.update, self.layout.slices["loadings"].start
        update[:, first:] = points.theta[:, first:]
        results = self.sweep(sets, self.density.prepare(update, sets, given=True))
        points.update = self._maximize(sets, update, results, flag=second_cycle)[0].update
        points.passes = 1

    def collapse_causes(self, index: int) -> list[str]:
        causes = constant_columns(self.data_summary, index)
        return causes or ["its factors explain a column wholly (a Heywood case): use fewer factors"]
