"""Families of one variable without sufficient statistics.

Their statistics are the terms of the score at the present parameters. The M-step
is one scoring step, which the solver shortens should it lose (generalised EM, NKM 2.3).
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.families.density import Density, Model
from mixem.families.pointwise import PointwiseKernel, cell_factor
from mixem.families.steps import Binding, Steps
from mixem.families.univariate.spread import Cells
from mixem.families.univariate.steps import CellSteps, Cellwise


class Pointwise(Cellwise):
    _formula: str  # of the pointwise kernel
    _statistics: int  # how many terms that gives

    @abstractmethod
    def _encoded(self, x: Floats) -> tuple[Floats, Floats]:
        """The values as the kernel takes them, and their own part of the log-density."""

    def _numbers(self, *values: Floats) -> Cells:
        """Those that the kernel takes for a cell."""
        return values

    @abstractmethod
    def _guess(self, mean: Floats, variance: Floats) -> Cells:
        """From the moments of the rows' points."""

    @abstractmethod
    def _improve(self, means: Cells, free: Sequence[Mask | bool], *values: Floats) -> Cells: ...

    def _row_work(self, d: int) -> float:
        return 30 + 250 * d

    def _density(self, layout: Layout, d: int) -> Density:
        return PointwiseDensity(self, layout, d)

    def _bind(self, binding: Binding) -> Steps:
        return _Steps(self, binding, self._density(binding.layout, binding.survey.batch.d))


class PointwiseDensity(PointwiseKernel):
    def __init__(self, family: Pointwise, layout: Layout, d: int) -> None:
        width = 1 + layout.k * (1 + (family._statistics + 1) * d)
        super().__init__(layout, d, family._formula, width)
        self.family = family

    @quietly
    def encode(self, batch: Batch) -> Batch:
        x, sizes, counted, outside = self.family._cells(batch.sample)
        x, log_base = self.family._encoded(x if counted is None else np.where(counted, x, 1))
        columns = np.empty((2, self.d, len(x)))  # which the kernel need not transpose
        columns[0].T[:], columns[1].T[:] = x, 1 if sizes is None else sizes
        if counted is not None and outside is not None:
            columns[1].T[~counted] = 0
            log_base = np.where(outside[:, None], -np.inf, log_base * counted)
        return batch.recoded(columns.reshape(2 * self.d, len(x)).T, log_base=log_base.sum(axis=1))

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        values, ranges = self.layout.params(theta), self.family._named_ranges()
        valid = np.stack([ranges[name].holds(value) for name, value in values.items()], axis=1)
        return [
            self.log_weights(theta, valid),
            cell_factor(*self.family._numbers(*values.values())),
        ]

    def on_intervals(self) -> Density:
        return self.family._on_intervals(self)


class _Steps(CellSteps):
    family: Pointwise
    ascends = False
    start_steps = 5

    def guess(self, sets: Indices) -> Params:
        found = self.family._guess(self.survey.mean[sets, None], self.survey.variance[sets, None])
        return self.clipped(found)

    def improve(self, means: Cells, values: Cells) -> Cells:
        return self.family._improve(means, self.free or [True] * len(values), *values)
