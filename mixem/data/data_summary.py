"""The first pass over each data set: its size, its scale and whether it can be fitted."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mixem._kernels.support.subsample import observed_means, subsample, summaries
from mixem._support.immutable import copied
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.batch import Batch, bounds_of
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample

# Maps a sample and a thread count to one point for each row. None means that the points are x.
Locate = Callable[[Sample, int], Array] | None


class DataSummary:
    """Summary statistics of a batch, as arrays with a row for each data set.

    The statistics describe the rows as points: `locate` maps each row into a space in which
    distances are meaningful. A missing coordinate is replaced by its mean over the data set.

    Attributes
    ----------
    total
        The sum of the weights.
    n_positive
        The number of rows with positive weight.
    longest
        The maximum of `n_positive` over the data sets, as a single number.
    row_weight
        The weight of one observation: min(1, total / n_positive).
    scale
        1 / standard deviation, or 0 for a constant column.
    usable
        Whether k components can be fitted. If not, `fault` says why.
    """

    change: Callable[[Batch], Batch] | None = None  # applied to the rows before `locate`

    def __init__(self, batch: Batch, k: int, locate: Locate = None) -> None:
        self.batch, self.k, self.locate = batch, k, locate
        self.rows, self.n_positive = batch.rows, _count_positive_weights(batch)
        self.longest = int(self.n_positive[self.n_positive.argmax()])
        self.fill: Floats | None = None
        self._summarize()
        if not self.usable.all() and self.points.has_missing:
            self.fill = observed_means(self.points.table, batch.threads)
            self._summarize()
        elif self.points is batch:
            batch.has_missing = False
        self._assess()

    def _assess(self) -> None:
        """Mark data sets with fewer than k distinct rows as unusable, and set `row_weight`."""
        self.distinct_enough = self.distinct >= self.k
        if self.batch.sample.label is not None and not self.distinct_enough.all():
            self.distinct_enough |= has_labels(self.batch)  # labels distinguish equal rows
        self.usable &= self.distinct_enough
        self.row_weight: Floats = np.minimum(self.total / np.maximum(self.n_positive, 1), 1)

    def _summarize(self) -> None:
        """Compute the points, and their number of distinct values, total weight and moments."""
        self.points = self.points_of(self.batch)
        self.distinct, self.mean = self.points.table.census(self.k)
        results = self.points.moments("squares", self.mean)
        self.total: Floats = results[:, 1].copy()
        self.variance, self.scale, self.usable = summaries(results, self.mean)

    def points_of(self, batch: Batch) -> Batch:
        """Return the rows of `batch` as points. It may hold any rows of the same data sets."""
        changed = batch if self.change is None else batch.mapped(self.change)
        points = changed.mapped(partial(as_points, self.locate, self.fill))
        return batch if points.sample is batch.sample else points

    def on(self, batch: Batch) -> "DataSummary":
        """Return a copy of this summary for `batch`, which holds the same data in other rows."""
        data_summary = copied(self)
        data_summary.batch, data_summary.points = batch, self.points_of(batch)
        data_summary.n_positive = (
            _count_positive_weights(batch) if batch.is_whole else self.n_positive
        )
        data_summary.longest = int(data_summary.n_positive[data_summary.n_positive.argmax()])
        return data_summary

    def fault(self, index: int) -> str:
        """Return a message that says why data set `index` cannot be fitted.

        The data set must have no infinite value, since that cause of failure is not diagnosed here.
        """
        if self.rows[index] == 0:
            return "x has no rows"
        if self.n_positive[index] == 0:
            return "every weight is zero"
        columns = self.batch.sample.columns if self.points.d == self.batch.d else None
        if self.fill is not None and (unseen := np.isnan(self.fill[index])).any():
            where = f" in column {column_name(columns, int(unseen.argmax()))}"
            return f"x has no observed value{where if self.points.d == self.batch.d else ''}"
        if not self.distinct_enough[index]:
            rows = f"{self.distinct[index]} distinct row{'s' * int(self.distinct[index] > 1)}"
            return f"x has only {rows}, too few for k={self.k} components"
        if not 1e-60 < self.total[index] < 1e60:
            return f"weight must sum to between 1e-60 and 1e60, not {self.total[index]:g}"
        column = column_name(columns, int(self.scale[index].argmin()))
        return (
            f"the spread of x in column {column} is outside 1e-60 to 1e60: rescale it, or remove "
            "its extreme values"
        )

    def subsample(self, sets: Indices, size: int, seed: int) -> Batch:
        """Draw a weighted subsample of at most `size` rows from each of the given data sets.

        `sets` must be increasing. The weights make sums over a subsample unbiased for the sums over
        its whole data set. Data sets keep their indices, and those not in `sets` are left empty.
        """
        batch = self.batch
        index, weight, used = subsample(
            self.points.table, sets, self.total, self.mean, self.scale, size, seed, batch.threads
        )
        chosen = weight > 0
        rows = np.zeros(batch.count, np.intp)
        rows[sets] = used
        sample = batch.sample._rows((index + batch.bounds[sets, None])[chosen])
        return Batch(sample._with(weight=weight[chosen]), batch.threads, bounds_of(rows))


def as_points(locate: Locate, fill: Floats | None, batch: Batch) -> Batch:
    """Map the rows to points with `locate`, and replace missing coordinates by `fill` (sets, d)."""
    x = batch.sample.x if locate is None else locate(batch.sample, batch.threads)
    if fill is not None:
        x = np.where(np.isnan(x), fill.repeat(batch.rows, axis=0), x)
    return batch if x is batch.sample.x else batch.recoded(x)


def has_labels(batch: Batch) -> Mask:
    """Return, for each data set, whether some row with positive weight has a known component."""
    if batch.sample.label is None:
        return np.zeros(batch.count, bool)
    return batch.weight_of(lambda sample: np.asarray(sample.label) >= 0) > 0


def _count_positive_weights(batch: Batch) -> Indices:
    if batch.sample.weight is None:
        return batch.rows
    removed = np.searchsorted(np.flatnonzero(batch.sample.weight == 0), batch.bounds)
    return batch.rows - np.diff(removed)
