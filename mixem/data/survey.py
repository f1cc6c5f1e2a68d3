"""A first pass over each data set: its size and scale, and whether it can be fitted."""

import numpy as np

from mixem._kernels.subsample import subsample, summaries
from mixem._support.types import Floats, Indices
from mixem.data.arrays import column_name
from mixem.data.batch import Batch, bounds_of


class Survey:
    """Arrays with a row for each data set.

    Attributes
    ----------
    total
        The sum of the weights.
    live
        The number of rows with weight.
    unit
        The weight of one observation: 1, or the average weight where that is less.
    scale
        1 / standard deviation, or 0 for a constant column.
    usable
        Whether k components can be fitted. If not, `fault` says why.
    """

    def __init__(self, batch: Batch, k: int) -> None:
        self.batch, self.k = batch, k
        self.distinct, self.mean = batch.table.census(k)
        self.live = batch.rows
        if batch.sample.weight is not None:
            removed = np.searchsorted(np.flatnonzero(batch.sample.weight == 0), batch.bounds)
            self.live -= np.diff(removed)

        results = batch.moments("squares", self.mean)
        self.total: Floats = results[:, 1].copy()
        self.variance, self.scale, self.usable = summaries(results, self.mean)
        self.usable &= self.distinct >= k
        self.unit: Floats = np.minimum(self.total / np.maximum(self.live, 1), 1)

    def fault(self, index: int) -> str:
        sample = self.batch.sample_of(index)
        if len(sample) == 0:
            return "x has no rows"
        if self.live[index] == 0:
            return "every weight is zero"
        if cell := sample._first_cell(np.isinf):
            return f"x must be finite, but {cell}"
        if cell := sample._first_cell(np.isnan):
            return f"x has missing cells, which cannot be fitted: {cell}"
        if self.distinct[index] < self.k:
            rows = f"{self.distinct[index]} distinct row{'s' * int(self.distinct[index] > 1)}"
            return f"x has only {rows}, too few for k={self.k} components"
        if not 1e-60 < self.total[index] < 1e60:
            return f"weight must sum to between 1e-60 and 1e60, not {self.total[index]:g}"
        column = column_name(sample.columns, int(self.scale[index].argmin()))
        return (
            f"the spread of x in column {column} is outside 1e-60 to 1e60: rescale it, or remove "
            "its extreme values"
        )

    def subsample(self, sets: Indices, size: int, seed: int) -> Batch:
        """At most `size` rows of each of `sets`, which rise, weighted to stand for all its rows.

        The sets keep their numbers, and the others are empty.
        """
        batch = self.batch
        index, weight, used = subsample(
            batch.table, sets, self.total, self.mean, self.scale, size, seed, batch.threads
        )
        chosen = weight > 0
        rows = np.zeros(batch.count, np.intp)
        rows[sets] = used
        sample = batch.sample._rows((index + batch.bounds[sets, None])[chosen])
        return Batch(sample._with(weight=weight[chosen]), batch.threads, bounds_of(rows))
