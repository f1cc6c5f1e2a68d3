"""A data summary for rows with known measurement error, in which pure noise is not an outlier.

Catalogues often record an unmeasured value as an arbitrary number with a huge error variance.
"""

from functools import partial

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats
from mixem.data.batch import Batch
from mixem.data.chunked.data_summary import summarize_data
from mixem.data.data_summary import DataSummary
from mixem.data.sample import Sample

# An entry carries almost no information if its error variance exceeds this multiple of the variance
# of a typical entry.
_NOISE_LIMIT = 100.0
# The number of Fisher scoring steps. They start from a variance near zero, at which the noisiest
# entries have the least influence.
_SCORING_STEPS = 4


def _variances(sample: Sample) -> Floats:
    """Return the error variance of each entry, which is the diagonal of any error covariance."""
    noise = sample.error_variance
    assert noise is not None
    return noise.diagonal(axis1=1, axis2=2) if noise.ndim == 3 else noise


def _by_row(values: Floats, batch: Batch) -> Floats:
    """Repeat each data set's `values` for all of its rows."""
    return values.repeat(batch.rows, axis=0)


def _count_above(limit: Floats, batch: Batch) -> Floats:
    """Return the weighted count of error variances above `limit`, by data set and column."""
    return batch.totals(_variances(batch.sample) > _by_row(limit, batch))


@quietly
def _sums(mean: Floats, variance: Floats, batch: Batch) -> Floats:
    """Return the sums for one scoring step of the model x ~ N(mean, variance + error variance).

    With r = x - mean and p = 1 / (variance + error variance), they are the weighted sums of 1, p, p
    r, (p r)^2 and p^2 over the observed entries. The shape is (5, sets, d).
    """
    residual = batch.sample.x - _by_row(mean, batch)
    is_observed, residual = ~np.isnan(residual), np.nan_to_num(residual)
    precision = is_observed / (_variances(batch.sample) + _by_row(variance, batch))
    terms = is_observed, precision, precision * residual, (precision * residual) ** 2, precision**2
    return np.array([batch.totals(term) for term in terms])


@quietly
def _shrunk(mean: Floats, limit: Floats, batch: Batch) -> Batch:
    """Return the batch with entries whose error variance exceeds `limit` shrunk toward `mean`.

    x <- mean + (limit / error variance) * (x - mean)
    """
    x, center = batch.sample.x, _by_row(mean, batch)
    share = _by_row(limit, batch) / _variances(batch.sample)
    return batch.holding(
        batch.sample._with(x=np.where(share < 1, center + share * (x - center), x))
    )


@quietly
def with_noise_shrunk(data_summary: DataSummary) -> DataSummary:
    """Return a data summary in which very noisy values are shrunk toward the mean of their column.

    The mean and the noise-free variance come from fitting one normal distribution to each column by
    Fisher scoring. In the notation of `_sums`, with n = sum(1), each step is

        mean += sum(p r) / sum(p)
        variance += (sum((p r)^2) - sum(p r)^2 / n - sum(p)) / sum(p^2)

    A column is changed only if some error variance in it exceeds the column's observed variance.
    Only the summary and its points are affected, and the rows that are fitted stay the same.
    """
    batch = data_summary.batch
    if batch.sample.error_variance is None:
        return data_summary
    has_noisy = batch.total(partial(_count_above, data_summary.variance)) > 0
    if not has_noisy.any():
        return data_summary
    mean, min_variance = data_summary.mean, 1e-14 * data_summary.variance + 1e-150
    variance = min_variance
    for _ in range(_SCORING_STEPS):
        count, precision, gradient, squares, information = batch.total(
            partial(_sums, mean, variance)
        )
        mean = mean + gradient / precision
        step = (squares - gradient * gradient / count - precision) / information
        variance = np.maximum(variance + step, min_variance)
    change = partial(
        _shrunk, mean, np.where(has_noisy, _NOISE_LIMIT * (variance + count / precision), np.inf)
    )
    found = summarize_data(batch.mapped(change), data_summary.k, data_summary.locate)
    found.batch, found.change = batch, change
    return found
