"""The least variances on which components rest, where they would collapse."""

from functools import cached_property

import numpy as np

from mixem._kernels.support.spacing import floor_rows, measure_floors
from mixem._support.types import Floats, Indices
from mixem.data.batch import Batch
from mixem.data.data_summary import DataSummary


class DataFloor:
    """For each set and column, a floor that depends on nothing but the data.

    It is worked out when a component first collapses, so a sound fit does not pay for it.
    """

    def __init__(self, data_summary: DataSummary, lowest: float) -> None:
        self.data_summary, self.lowest = data_summary, lowest
        self.least = np.full((data_summary.batch.count, data_summary.batch.d), np.nan)
        self.resolution = np.zeros(self.least.shape)  # to which the values seem to be rounded

    @cached_property
    def exact(self) -> Batch:
        """All rows, with a value in place of each interval."""
        return self._exact(self.data_summary.batch.gathered())

    def _exact(self, batch: Batch) -> Batch:
        sample = batch.sample._as_exact(self.lowest)
        return batch if sample is batch.sample else batch.holding(sample)

    def of(self, sets: Indices) -> Floats:
        if len(unknown := sets[np.isnan(self.least[sets, 0])]):
            data_summary, unknown = self.data_summary, np.unique(unknown)
            if (is_small := data_summary.rows[unknown] <= floor_rows).any():
                self._measure(self.exact, unknown[is_small])
            if len(large := unknown[~is_small]):
                self._measure(self._exact(data_summary.subsample(large, floor_rows, 0)), large)
        return self.least[sets]

    def _measure(self, exact: Batch, sets: Indices) -> None:
        measure_floors(exact.table, sets, self.least, self.resolution, exact.threads)
