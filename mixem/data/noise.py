"""A survey of noisy rows, in which a cell that is all noise does not count as an outlier.

Catalogues give a value that was not measured a huge error, and any number at all.
"""

from functools import partial

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats
from mixem.data.batch import Batch
from mixem.data.chunked.data_summary import summarize_data
from mixem.data.data_summary import DataSummary
from mixem.data.sample import Sample

_WILD = 100.0  # times the variance of a usual cell. Beyond that, a cell tells next to nothing.
_STEPS = 4  # of scoring, from a variance near zero, at which the wild cells have the least say


def _variances(sample: Sample) -> Floats:
    noise = sample.error_variance
    assert noise is not None
    return noise.diagonal(axis1=1, axis2=2) if noise.ndim == 3 else noise


def _by_row(values: Floats, batch: Batch) -> Floats:
    return values.repeat(batch.rows, axis=0)


def _count_above(limit: Floats, batch: Batch) -> Floats:
    return batch.totals(_variances(batch.sample) > _by_row(limit, batch))


@quietly
def _sums(mean: Floats, variance: Floats, batch: Batch) -> Floats:
    away = batch.sample.x - _by_row(mean, batch)
    is_seen, away = ~np.isnan(away), np.nan_to_num(away)
    precision = is_seen / (_variances(batch.sample) + _by_row(variance, batch))
    terms = is_seen, precision, precision * away, (precision * away) ** 2, precision**2
    return np.array([batch.totals(term) for term in terms])


@quietly
def _shrunk(mean: Floats, limit: Floats, batch: Batch) -> Batch:
    x, center = batch.sample.x, _by_row(mean, batch)
    share = _by_row(limit, batch) / _variances(batch.sample)
    return batch.holding(
        batch.sample._with(x=np.where(share < 1, center + share * (x - center), x))
    )


@quietly
def with_noise_shrunk(data_summary: DataSummary) -> DataSummary:
    """The data summary, with very noisy values moved toward the mean of one normal component."""
    batch = data_summary.batch
    if batch.sample.error_variance is None:
        return data_summary
    has_wild = batch.total(partial(_count_above, data_summary.variance)) > 0
    if not has_wild.any():
        return data_summary
    mean, least = data_summary.mean, 1e-14 * data_summary.variance + 1e-150
    variance = least
    for _ in range(_STEPS):
        count, precision, pull, squares, information = batch.total(partial(_sums, mean, variance))
        mean = mean + pull / precision
        step = (squares - pull * pull / count - precision) / information
        variance = np.maximum(variance + step, least)
    change = partial(
        _shrunk, mean, np.where(has_wild, _WILD * (variance + count / precision), np.inf)
    )
    found = summarize_data(batch.mapped(change), data_summary.k, data_summary.locate)
    found.batch, found.change = batch, change
    return found
