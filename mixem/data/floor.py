"""Data-dependent variance floors, at which components are held if they would otherwise collapse."""

from functools import cached_property

import numpy as np

from mixem._kernels.support.spacing import floor_rows, measure_floors
from mixem._support.types import Floats, Indices
from mixem.data.batch import Batch
from mixem.data.data_summary import DataSummary


class DataFloor:
    """The variance floor of each data set and column, which depends only on the data.

    A floor is computed when a component first collapses, so a non-degenerate fit does not pay for
    it. `lowest` is the lower end of the family's support.
    """

    def __init__(self, data_summary: DataSummary, lowest: float) -> None:
        self.data_summary, self.lowest = data_summary, lowest
        self.least = np.full((data_summary.batch.count, data_summary.batch.d), np.nan)
        self.resolution = np.zeros(self.least.shape)  # the step to which values seem to be rounded

    @cached_property
    def exact(self) -> Batch:
        """All rows in memory, with each censoring interval replaced by a representative value."""
        return self._exact(self.data_summary.batch.gathered())

    def _exact(self, batch: Batch) -> Batch:
        sample = batch.sample._as_exact(self.lowest)
        return batch if sample is batch.sample else batch.holding(sample)

    def of(self, sets: Indices) -> Floats:
        """Return the variance floors (len(sets), d), computing those that are not yet cached.

        A data set of more than `floor_rows` rows is measured on a subsample of that size.
        """
        if len(unknown := sets[np.isnan(self.least[sets, 0])]):
            data_summary, unknown = self.data_summary, np.unique(unknown)
            if (is_small := data_summary.rows[unknown] <= floor_rows).any():
                self._measure(self.exact, unknown[is_small])
            if len(large := unknown[~is_small]):
                self._measure(self._exact(data_summary.subsample(large, floor_rows, 0)), large)
        return self.least[sets]

    def _measure(self, exact: Batch, sets: Indices) -> None:
        measure_floors(exact.table, sets, self.least, self.resolution, exact.threads)
