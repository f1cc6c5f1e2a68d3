"""The data summary of a chunked data set, which is combined from the summaries of its chunks."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mixem._kernels.support.subsample import observed_means, subsample_part, summaries
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch
from mixem.data.chunked.batch import ChunkedBatch
from mixem.data.data_summary import DataSummary, Locate, as_points
from mixem.data.sample import Sample, joined


class _ChunkSummary(NamedTuple):
    """The statistics of one chunk. Each column's statistics cover only its observed entries."""

    rows: int
    n_positive: int  # the number of rows with positive weight
    total: float
    has_missing: bool  # in x
    points_have_missing: bool
    observed: Floats  # the total weight of each column's observed entries
    mean: Floats
    squares: Floats  # the weighted sum of squared deviations from the mean
    distinct: Array | None  # the distinct points, if there are fewer than k


@quietly
def _summarize_chunk(k: int, locate: Locate, batch: Batch) -> _ChunkSummary:
    points, observed = as_points(locate, None, batch), None
    if points_have_missing := points.has_missing:
        observed = points.totals(~np.isnan(points.sample.x))[0]
        fill = np.nan_to_num(observed_means(points.table, points.threads), nan=0, posinf=np.inf)
        points = as_points(None, fill, points)
    data_summary = DataSummary(points.unlabelled(), k)
    total, distinct = float(data_summary.total[0]), None
    if data_summary.distinct[0] < k:
        distinct = np.unique(points.sample.x[points.sample._weights > 0], axis=0)
    # Every row may have been skipped because of an infinite value.
    if not total and data_summary.n_positive[0]:
        total = np.nan
    observed = np.full(points.d, total) if observed is None else observed
    mean, squares = np.where(
        observed == 0, 0, [data_summary.mean[0], data_summary.variance[0] * total]
    )
    return _ChunkSummary(
        len(batch.sample), int(data_summary.n_positive[0]), total, batch.has_missing,
        points_have_missing, observed, mean, squares, distinct,
    )  # fmt: skip


class ChunkedDataSummary(DataSummary):
    """The DataSummary of a data set in chunks, computed in one pass.

    For each column, chunk j has the observed weight w[j], the mean m[j] and the sum of squared
    deviations s[j]. These are pooled as

        mean = sum(w[j] m[j]) / sum(w[j])
        squares = sum(s[j] + w[j] (m[j] - mean)^2)
    """

    batch: ChunkedBatch

    @quietly
    def __init__(self, batch: ChunkedBatch, k: int, locate: Locate = None) -> None:
        self.batch, self.k, self.locate = batch, k, locate
        pieces = list(batch.each(partial(_summarize_chunk, k, locate)))
        self.rows = np.array([sum(piece.rows for piece in pieces)])
        self.n_positive = np.array([sum(piece.n_positive for piece in pieces)])
        self.longest = int(self.n_positive[0])
        batch.has_missing = any(piece.has_missing for piece in pieces)
        self.totals, observed, means, squares = (
            np.array([getattr(piece, name) for piece in pieces])
            for name in ("total", "observed", "mean", "squares")
        )
        self.total = self.totals.sum(keepdims=True)
        # Sum relative to one chunk's mean, so that a constant column stays exactly constant.
        origin = means[(observed > 0).argmax(axis=0), np.arange(means.shape[1])]
        shifts = (observed * (means - origin)).sum(axis=0, keepdims=True)
        self.mean = origin + shifts / observed.sum(axis=0)
        self.squares = squares + observed * (means - self.mean) ** 2
        self.fill = self.mean.copy() if any(piece.points_have_missing for piece in pieces) else None
        results = np.concatenate([[0], self.total, 0 * origin, self.squares.sum(axis=0)])
        self.variance, self.scale, self.usable = summaries(results[None], self.mean)
        few = [piece.distinct for piece in pieces if piece.distinct is not None]
        distinct = k if len(few) < len(pieces) else len(np.unique(np.vstack(few), axis=0))
        self.distinct = np.array([distinct])
        self.points = self.points_of(batch)
        self._assess()

    def subsample(self, sets: Indices, size: int, seed: int) -> Batch:
        """Draw the same weighted subsample as if the chunks were one array in memory."""
        if self.batch.is_whole:  # `on` has replaced the chunks by rows in memory
            return super().subsample(sets, size, seed)
        varying = int((self.scale > 0).sum())
        distances = self.squares @ self.scale[0] ** 2 / varying if varying else self.totals
        shares = (self.totals + distances) * size / (2 * self.total)
        whole = (float(self.total[0]), self.mean[0], self.scale[0], size, seed)
        draw = partial(_drawn, partial(as_points, self.locate, self.fill), whole)
        samples = self.batch.each(draw, (shares.cumsum() - shares).tolist())
        return Batch(joined(list(samples)), self.batch.threads)


def _drawn(
    points_of: Callable[[Batch], Batch],
    whole: tuple[float, Floats, Floats, int, int],
    batch: Batch,
    before: float,
) -> Sample:
    """Return the rows of one chunk that fall in the whole data set's subsample, with weights.

    `whole` is (total weight, mean, scale, subsample size, seed) for the whole data set, and
    `before` is the expected number of draws in the earlier chunks.
    """
    index, weight = subsample_part(points_of(batch).table, *whole, before)
    return batch.sample._rows(index)._with(weight=weight)


def summarize_data(batch: Batch, k: int, locate: Locate = None) -> DataSummary:
    """Return the DataSummary of a batch, whether it is in memory or in chunks."""
    return (
        ChunkedDataSummary(batch, k, locate)
        if isinstance(batch, ChunkedBatch)
        else DataSummary(batch, k, locate)
    )
