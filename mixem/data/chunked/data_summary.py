"""The survey of a data set in chunks, put together from each chunk's own."""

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


class _Piece(NamedTuple):
    """Arrays are by column, and of its observed cells."""

    rows: int
    live: int
    total: float
    has_missing: bool  # in x
    points_have_missing: bool
    observed: Floats  # weight
    mean: Floats
    squares: Floats  # about the mean
    distinct: Array | None  # the points, if fewer than k differ


@quietly
def _piece(k: int, locate: Locate, batch: Batch) -> _Piece:
    points, observed = as_points(locate, None, batch), None
    if points_have_missing := points.has_missing:
        observed = points.totals(~np.isnan(points.sample.x))[0]
        fill = np.nan_to_num(observed_means(points.table, points.threads), nan=0, posinf=np.inf)
        points = as_points(None, fill, points)
    data_summary = DataSummary(points.unlabelled(), k)
    total, distinct = float(data_summary.total[0]), None
    if data_summary.distinct[0] < k:
        distinct = np.unique(points.sample.x[points.sample._weights > 0], axis=0)
    if not total and data_summary.live[0]:  # infinite cells have hidden every row
        total = np.nan
    observed = np.full(points.d, total) if observed is None else observed
    mean, squares = np.where(
        observed == 0, 0, [data_summary.mean[0], data_summary.variance[0] * total]
    )
    return _Piece(
        len(batch.sample), int(data_summary.live[0]), total, batch.has_missing, points_have_missing, observed, mean,
        squares, distinct,
    )  # fmt: skip


class ChunkedSurvey(DataSummary):
    batch: ChunkedBatch

    @quietly
    def __init__(self, batch: ChunkedBatch, k: int, locate: Locate = None) -> None:
        self.batch, self.k, self.locate = batch, k, locate
        pieces = list(batch.each(partial(_piece, k, locate)))
        self.rows = np.array([sum(piece.rows for piece in pieces)])
        self.live = np.array([sum(piece.live for piece in pieces)])
        self.longest = int(self.live[0])
        batch.has_missing = any(piece.has_missing for piece in pieces)
        self.totals, observed, means, squares = (
            np.array([getattr(piece, name) for piece in pieces])
            for name in ("total", "observed", "mean", "squares")
        )
        self.total = self.totals.sum(keepdims=True)
        # About one chunk's mean, so that a constant column stays exactly constant.
        anchor = means[(observed > 0).argmax(axis=0), np.arange(means.shape[1])]
        shifts = (observed * (means - anchor)).sum(axis=0, keepdims=True)
        self.mean = anchor + shifts / observed.sum(axis=0)
        self.squares = squares + observed * (means - self.mean) ** 2
        self.fill = self.mean.copy() if any(piece.points_have_missing for piece in pieces) else None
        results = np.concatenate([[0], self.total, 0 * anchor, self.squares.sum(axis=0)])
        self.variance, self.scale, self.usable = summaries(results[None], self.mean)
        few = [piece.distinct for piece in pieces if piece.distinct is not None]
        distinct = k if len(few) < len(pieces) else len(np.unique(np.vstack(few), axis=0))
        self.distinct = np.array([distinct])
        self.points = self.points_of(batch)
        self._judge()

    def subsample(self, sets: Indices, size: int, seed: int) -> Batch:
        """The rows that would be drawn were the chunks one array."""
        if self.batch.is_whole:  # `on` has moved it to rows in memory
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
    index, weight = subsample_part(points_of(batch).table, *whole, before)
    return batch.sample._rows(index)._with(weight=weight)


def summarize_data(batch: Batch, k: int, locate: Locate = None) -> DataSummary:
    return (
        ChunkedSurvey(batch, k, locate)
        if isinstance(batch, ChunkedBatch)
        else DataSummary(batch, k, locate)
    )
