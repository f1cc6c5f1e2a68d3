"""The least variances on which components rest, where they would collapse."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch, runs
from mixem.data.survey import Survey

_ROWS = 4096  # that a floor is taken from
# A normal column spans about three standard deviations, so this floor is a hundredth of its
# variance. Unlike the variance, the span is moved neither by outliers nor by gaps between groups.
_SHARE_OF_SPAN = 1 / 30


def _lower_median(values: Floats) -> Floats:
    """Along the last axis, without NaN. The lower one, which a single outlier cannot be."""
    middle = (np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True) - 1) // 2
    return np.take_along_axis(np.sort(values), middle, axis=-1)[..., 0]


def _spacings(columns: Floats) -> tuple[Floats, Floats]:
    """Of the distinct values along the last axis: the usual gap, and the span that they would have
    if they lay everywhere as densely as they usually do. NaN for fewer than two."""
    values = np.sort(columns)
    values[..., 1:][values[..., 1:] == values[..., :-1]] = np.nan
    values.sort()
    distinct = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    values = values[..., : distinct.max() + 1]
    # Wide enough to even out chance, and narrow enough that few windows span two groups.
    window = np.maximum(np.sqrt(distinct) // 2, 1).astype(np.intp)
    ahead = np.minimum(np.arange(values.shape[-1]) + window, values.shape[-1] - 1)
    lengths = np.take_along_axis(values, ahead, axis=-1) - values
    return _lower_median(np.diff(values)), _lower_median(lengths) * (distinct / window)[..., 0]


class DataFloor:
    """For each set and column, a floor that depends on nothing but the data.

    It is worked out when a component first collapses, so a sound fit does not pay for it.
    """

    def __init__(self, survey: Survey, lowest: float) -> None:
        self.survey, self.lowest = survey, lowest
        self.least = np.full((survey.batch.count, survey.batch.d), np.nan)
        self.resolution = np.zeros(self.least.shape)  # to which the values seem to be rounded

    def of(self, sets: Indices) -> Floats:
        unknown = np.unique(sets[np.isnan(self.least[sets, 0])])
        survey, is_small = self.survey, self.survey.rows[unknown] <= _ROWS
        if is_small.any():
            batch = survey.batch if survey.batch.is_whole else survey.batch.gathered()
            self._measure(batch, unknown[is_small])
        if not is_small.all():
            self._measure(survey.subsample(unknown[~is_small], _ROWS, 0), unknown[~is_small])
        return self.least[sets]

    @quietly
    def _measure(self, batch: Batch, sets: Indices) -> None:
        sizes = np.frexp(batch.rows[sets])[1]  # sets of like size are padded to one array
        for own in (sets[sizes == size] for size in np.unique(sizes)):
            gap, span = _spacings(self._columns(batch, own))
            # Rounding to a step h adds a variance of h^2 / 12 (Sheppard).
            least = np.maximum(gap * gap / 12, (_SHARE_OF_SPAN * span) ** 2)
            # A constant column has no scale, and what it gets shifts every likelihood alike.
            least = np.where(np.isnan(least), _lower_median(least)[:, None], least)
            self.least[own], self.resolution[own] = np.nan_to_num(least), np.nan_to_num(gap)

    def _columns(self, batch: Batch, sets: Indices) -> Floats:
        """(sets, d, rows), with at least one NaN at the end of each."""
        lengths = batch.rows[sets]
        sample = batch.sample._rows(runs(batch.bounds[sets], lengths))
        x: Array = sample._as_exact(self.lowest).x
        columns = np.full((len(sets), batch.d, lengths.max() + 1), np.nan)
        places = np.arange(columns.shape[2]) < lengths[:, None]
        columns.transpose(0, 2, 1)[places] = np.where(sample._weights[:, None] > 0, x, np.nan)
        return columns
