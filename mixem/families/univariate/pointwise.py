"""Families of one variable without sufficient statistics.

Their statistics are the terms of the score at the present parameters, computed in NumPy. The
M-step is one scoring step, which the solver shortens should it lose (generalised EM, NKM 2.3).
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.families.density import Density, Finish, Model, as_results, by_row, by_set
from mixem.families.steps import Binding, Steps
from mixem.families.univariate.spread import Cells
from mixem.families.univariate.steps import CellSteps, Cellwise, cell_interval


class Pointwise(Cellwise):
    _statistics: int  # how many `_terms` gives

    @abstractmethod
    def _encoded(self, x: Floats) -> tuple[Floats, Floats]:
        """The values as `_terms` takes them, and their own part of the log-density."""

    @abstractmethod
    def _terms(self, x: Floats, sizes: Floats | float, *values: Floats) -> Cells:
        """The rest of the log-density, and then the statistics."""

    @abstractmethod
    def _guess(self, mean: Floats, variance: Floats) -> Cells:
        """From the moments of the rows' points."""

    @abstractmethod
    def _improve(self, means: Cells, free: Sequence[Mask | bool], *values: Floats) -> Cells: ...

    def _row_work(self, d: int) -> float:
        return 1000 * d

    def _density(self, layout: Layout, d: int) -> Density:
        return PointwiseDensity(self, layout, d)

    def _bind(self, binding: Binding) -> Steps:
        return _Steps(self, binding, self._density(binding.layout, binding.survey.batch.d))


class PointwiseDensity(Density):
    """It works on arrays (d, k, rows)."""

    def __init__(self, family: Pointwise, layout: Layout, d: int) -> None:
        super().__init__(layout, d)
        self.family = family
        self.width = 1 + self.k * (1 + (family._statistics + 1) * d)

    @quietly
    def encode(self, batch: Batch) -> Batch:
        x, sizes, counted, outside = self.family._cells(batch.sample)
        extras = {} if sizes is None else {"sizes": sizes}
        x, log_base = self.family._encoded(x if counted is None else np.where(counted, x, 1))
        if counted is not None and outside is not None:
            extras["counted"] = counted.astype(float)
            log_base = np.where(outside[:, None], -np.inf, log_base * counted)
        return batch.recoded(x, (), log_base=log_base.sum(axis=1), **extras)

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        values, ranges = self.layout.params(theta), self.family._named_ranges()
        valid = np.stack([ranges[name].holds(value) for name, value in values.items()], axis=1)
        return [self.log_weights(theta, valid), *values.values()]

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        offset, *values = (by_row(np.ascontiguousarray(array.T), rows) for array in model)
        cells = {
            n: np.ascontiguousarray(v.T)[:, None] for n, v in rows.extras.items() if v.ndim > 1
        }
        x, counted = np.ascontiguousarray(rows.sample.x.T)[:, None], cells.get("counted")
        log_density, *statistics = self.family._terms(x, cells.get("sizes", 1.0), *values)
        if counted is not None:
            log_density = np.where(counted, log_density, 0)
        joint += log_density.sum(axis=0) + (offset + rows.extras["log_base"])

        def finish(posterior: Floats) -> Floats:
            shape = log_density.shape
            share = np.broadcast_to(posterior, shape) if counted is None else posterior * counted
            sums = [by_set(share * statistic, rows) for statistic in statistics]
            counts = by_set(posterior, rows)[..., None]
            return as_results(np.concatenate([counts, *sums, by_set(share, rows)], axis=2))

        return finish

    def interval(self, theta: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        return cell_interval(self.family, self.layout, theta, low, high)


class _Steps(CellSteps):
    family: Pointwise
    ascends = False
    start_steps = 5

    def guess(self, sets: Indices) -> Params:
        found = self.family._guess(self.survey.mean[sets, None], self.survey.variance[sets, None])
        return self.clipped(found)

    def improve(self, means: Cells, values: Cells) -> Cells:
        return self.family._improve(means, self.free or [True] * len(values), *values)
