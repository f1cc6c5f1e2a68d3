"""A first pass over each data set: its size and scale, and whether it can be fitted."""

from typing import cast

import numpy as np

from mixem._kernels.subsample import subsample
from mixem._support.types import Floats, Indices, Mask
from mixem.data.arrays import column_name
from mixem.data.batch import Batch, bounds_of

# Beyond these, squares of variances or of their floors leave the range of a double.
SMALLEST_VARIANCE, LARGEST_VARIANCE = 1e-120, 1e120
SMALLEST_TOTAL, LARGEST_TOTAL = 1e-60, 1e60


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
        self.distinct, first_row = batch.table.census(k)
        self.live = batch.rows
        if batch.sample.weight is not None:
            removed = np.searchsorted(np.flatnonzero(batch.sample.weight == 0), batch.bounds)
            self.live -= np.diff(removed)

        # About one of its own values a constant column has a variance of exactly zero.
        moments = batch.moments("squares", first_row)
        self.total: Floats = moments[:, 0].copy()
        with np.errstate(all="ignore"):
            averages = moments[:, 1:] / moments[:, :1]
            shift, squares = averages[:, : batch.d], averages[:, batch.d :]
            self.mean: Floats = first_row + shift
            self.variance: Floats = np.maximum(squares - shift * shift, 1e-15 * squares)
            self.scale: Floats = np.where(squares > 0, self.variance**-0.5, 0)
            self.unit: Floats = np.minimum(self.total / self.live, 1)
        self._in_range = (self.variance < LARGEST_VARIANCE) & (
            (self.variance > SMALLEST_VARIANCE) | ((squares == 0) & (shift == 0))
        )
        self.usable = cast(Mask, self._in_range.all(axis=1))
        self.usable &= self.distinct >= k
        self.usable &= (self.total > SMALLEST_TOTAL) & (self.total < LARGEST_TOTAL)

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
        if not SMALLEST_TOTAL < self.total[index] < LARGEST_TOTAL:
            return (
                f"weight must sum to between {SMALLEST_TOTAL:g} and {LARGEST_TOTAL:g}, "
                f"not {self.total[index]:g}"
            )
        if self.distinct[index] < self.k:
            return too_few_rows(int(self.distinct[index]), self.k)
        column = column_name(sample.columns, int(np.argmin(self._in_range[index])))
        return (
            f"the spread of x in column {column} is outside {SMALLEST_VARIANCE**0.5:g} to "
            f"{LARGEST_VARIANCE**0.5:g}: rescale it, or remove its extreme values"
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


def too_few_rows(distinct: int, k: int) -> str:
    rows = "row" if distinct == 1 else "rows"
    return f"x has only {distinct} distinct {rows}, too few for k={k} components"
