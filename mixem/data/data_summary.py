"""A first pass over each data set: its size and scale, and whether it can be fitted."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mixem._kernels.support.subsample import observed_means, subsample, summaries
from mixem._support.immutable import copied
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.batch import Batch, bounds_of
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample

Locate = Callable[[Sample, int], Array] | None  # from rows and a number of threads to points


class DataSummary:
    """Arrays with a row for each data set.

    It looks at the rows as points, which `locate` gives: a place for each row in a space where
    distance makes sense. A point's missing coordinates are its set's average.

    Attributes
    ----------
    total
        The sum of the weights.
    live
        The number of rows with weight.
    longest
        One number: the most rows with weight in a set.
    row_weight
        The weight of one observation: 1, or the average weight where that is less.
    scale
        1 / standard deviation, or 0 for a constant column.
    usable
        Whether k components can be fitted. If not, `fault` says why.
    """

    change: Callable[[Batch], Batch] | None = None  # of the rows, before they are located

    def __init__(self, batch: Batch, k: int, locate: Locate = None) -> None:
        self.batch, self.k, self.locate = batch, k, locate
        self.rows, self.live = batch.rows, _live(batch)
        self.longest = int(self.live[self.live.argmax()])
        self.fill: Floats | None = None
        self._summarize()
        if not self.usable.all() and self.points.has_missing:
            self.fill = observed_means(self.points.table, batch.threads)
            self._summarize()
        elif self.points is batch:
            batch.has_missing = False
        self._judge()

    def _judge(self) -> None:
        self.distinct_enough = self.distinct >= self.k
        if self.batch.sample.label is not None and not self.distinct_enough.all():
            self.distinct_enough |= has_labels(self.batch)  # which tell equal rows apart
        self.usable &= self.distinct_enough
        self.row_weight: Floats = np.minimum(self.total / np.maximum(self.live, 1), 1)

    def _summarize(self) -> None:
        self.points = self.points_of(self.batch)
        self.distinct, self.mean = self.points.table.census(self.k)
        results = self.points.moments("squares", self.mean)
        self.total: Floats = results[:, 1].copy()
        self.variance, self.scale, self.usable = summaries(results, self.mean)

    def points_of(self, batch: Batch) -> Batch:
        """Of any rows of the same sets."""
        changed = batch if self.change is None else batch.mapped(self.change)
        points = changed.mapped(partial(as_points, self.locate, self.fill))
        return batch if points.sample is batch.sample else points

    def on(self, batch: Batch) -> "DataSummary":
        """With the same data in other rows."""
        data_summary = copied(self)
        data_summary.batch, data_summary.points = batch, self.points_of(batch)
        data_summary.live = _live(batch) if batch.is_whole else self.live
        data_summary.longest = int(data_summary.live[data_summary.live.argmax()])
        return data_summary

    def fault(self, index: int) -> str:
        """Of a set without an infinite cell."""
        if self.rows[index] == 0:
            return "x has no rows"
        if self.live[index] == 0:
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
        """At most `size` rows of each of `sets`, which rise, weighted to stand for all its rows.

        The sets keep their numbers, and the others are empty.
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
    x = batch.sample.x if locate is None else locate(batch.sample, batch.threads)
    if fill is not None:
        x = np.where(np.isnan(x), fill.repeat(batch.rows, axis=0), x)
    return batch if x is batch.sample.x else batch.recoded(x)


def has_labels(batch: Batch) -> Mask:
    if batch.sample.label is None:
        return np.zeros(batch.count, bool)
    return batch.weight_of(lambda own: np.asarray(own.label) >= 0) > 0


def _live(batch: Batch) -> Indices:
    if batch.sample.weight is None:
        return batch.rows
    removed = np.searchsorted(np.flatnonzero(batch.sample.weight == 0), batch.bounds)
    return batch.rows - np.diff(removed)
