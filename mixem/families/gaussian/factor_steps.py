"""Factor analysers, bound to data sets. _kernels/families/factor_family.pxi has the formulas."""

from functools import lru_cache

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._kernels.engine.stopping import flat
from mixem._kernels.families.gaussian import FactorFamily, second_cycle
from mixem._support.layout import Layout
from mixem._support.types import Floats
from mixem.data.batch import ONLY_SET, Batch
from mixem.families.causes import constant_columns
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.families.steps import Binding, Overrides, Steps
from mixem.families.table_density import TableDensity

MOST_COLUMNS_WITH_GAPS = 1000


def regression_on_rows(loadings: Floats, noise: Floats) -> Floats:
    """The slopes (k, q, d) of the factors."""
    k, d, q = loadings.shape
    theta = np.concatenate([np.ones(k + k * d), loadings.ravel(), noise.ravel()])[None]
    kernel = FactorFamily(k, d, q)
    coefficients = np.empty((1, kernel.coefficient_size))
    kernel.apply("prepare", ONLY_SET, theta=theta, coefficients=coefficients)
    return coefficients[0, k + k * d :].reshape(k, -1, d)[:, 1 : 1 + q]


@lru_cache(maxsize=16)
def _directions(d: int, q: int) -> Floats:
    """Of the first loadings. Any will do that are in general position."""
    return np.random.default_rng(0).normal(size=(d, q))


class FactorDensity(TableDensity):
    kernel: FactorFamily
    skips_missing = True

    def __init__(self, layout: Layout, d: int) -> None:
        super().__init__(layout, d, FactorFamily(*layout.shapes["loadings"]))

    def encode(self, batch: Batch) -> Batch:
        if batch.gaps and self.d > MOST_COLUMNS_WITH_GAPS:
            raise ValueError(
                f"with missing cells a factor analyser needs a matrix over the {self.d:,} columns, "
                f"and the limit is {MOST_COLUMNS_WITH_GAPS:,}"
            )
        return batch


class FactorSteps(Steps):
    start_steps = 8
    flatness = flat  # EM crawls towards zero noise

    def __init__(self, binding: Binding) -> None:
        survey, (_, d, q) = binding.survey, binding.layout.shapes["loadings"]
        density = FactorDensity(binding.layout, d)
        super().__init__(binding, density, density.kernel)
        is_free = np.array([binding.free(name) for name in ("mean", "loadings", "noise")])
        limits = STRUCTURES["diag"].kernel(1, d).limits(survey.mean, survey.variance)[:, 0]
        summary = np.concatenate([survey.mean, survey.variance, limits], axis=1)
        density.kernel.bind(summary, is_free, _directions(d, q))
        self.forced_columns, self.floored[:] = survey.scale == 0, is_free[2, :, None]
        self.forced_collapse = self.forced_columns.sum(axis=1)

    def overrides(self, textbook: bool) -> Overrides:
        return {"refine": self._second_cycle} if textbook else {}

    def _second_cycle(self, points: Points) -> None:
        """The textbook's second cycle, from a new E-step at the updated weights and means."""
        sets, update, first = points.sets, points.update, self.layout.slices["loadings"].start
        update[:, first:] = points.theta[:, first:]
        results = self.sweep(sets, self.density.prepare(update, sets, given=True))
        points.update = self._maximize(sets, update, results, flag=second_cycle)[0].update
        points.passes = 1

    def collapse_causes(self, index: int) -> list[str]:
        causes = constant_columns(self.survey, index)
        return causes or ["its factors explain a column wholly (a Heywood case): use fewer factors"]
