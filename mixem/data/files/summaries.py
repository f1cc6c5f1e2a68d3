"""Detection of summary rows, such as totals and means, by their values and so in any language.

A row of data can equal a sum or a mean by coincidence, especially among small integers. Each match
is therefore scored by the probability of such a coincidence, which is estimated as the fraction of
the rows above that would have matched as well.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.text import counted
from mixem._support.types import Floats, Indices, Mask
from mixem.data.convert.levels import Coded
from mixem.data.files.base import Column, TableFile, joined, length, taken

_LAST_ROWS = 12  # the number of final rows that may be summaries
_COLUMNS, _ROWS = 30, 1000  # the most columns and rows used to estimate a probability
# Thresholds on the probability of a coincidence. Rows are left out below _SURE, and get a note
# below _SUSPECT. Below _PLAUSIBLE they are left out if they also have an unusual label.
_SURE, _SUSPECT, _PLAUSIBLE = 3e-5, 1e-2, 0.1
# The factor by which a coincidence becomes more likely for each further row that it may include.
_EXTRA_ROW = 30


def _last_place(values: Floats) -> Floats:
    """Return the place value of each number's last significant digit, such as 0.01, at most 1."""
    units = np.logspace(0, -13, 14)
    steps = values[..., None] / units
    fits = abs(steps - steps.round()) <= 1e-13 * abs(steps)
    unit: Floats = units[np.where(fits.any(axis=-1), fits.argmax(axis=-1), -1)]
    return unit


class _Above:
    """Running statistics of the rows above a candidate summary row, and a sample of those rows."""

    def __init__(self, first_rows: Floats) -> None:
        self.sample, self.origin = first_rows[:_ROWS], np.nan_to_num(first_rows[0])
        self.count, self.sum, self.squares, self.last = np.zeros((4, first_rows.shape[1]))
        self.rows = 0

    @quietly
    def add(self, columns: Floats | list[Floats]) -> None:
        """Add rows, given as columns, to the count, sum and sum of squares of each column."""
        for j, column in enumerate(columns):
            shifted = column - self.origin[j]
            if np.isnan(total := shifted.sum()):
                total = (shifted := shifted[shifted == shifted]).sum()
            self.count[j] += len(shifted)
            self.sum[j] += total
            self.squares[j] += np.einsum("i,i", shifted, shifted)
            self.last[j] = column[-1] if len(column) else self.last[j]
        self.rows += len(columns[0])

    def match_probabilities(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return two probabilities that each row matches a summary statistic by coincidence.

        The first is for the sum or the mean of the rows above, and the second for their variance,
        standard deviation or count. A row that does not match gets 1.
        """
        n, sample = self.count, self.sample[: self.rows]
        scatter, mean = self.squares - self.sum**2 / n, self.origin + self.sum / n
        # The rows may have been rounded after they were summed.
        rounding = _last_place(np.nan_to_num(sample[:50])).min(axis=0) * np.sqrt(n)
        totals = np.fmin(*(_by_cell(rows, mean * m, rounding * m / n, sample) for m in (n, 1)))
        totals[rows == 2 * self.last] = 1  # in a series of doublings every value is such a sum
        statistics = [scatter / (n - 1), np.sqrt(scatter / (n - 1)), np.sqrt(scatter / n), n]
        others = [_by_row(_by_cell(rows, value, rounding / n, sample)) for value in statistics]
        return _by_row(totals), np.min(others, axis=0)


def _by_cell(rows: Floats, value: Floats, slack: Floats, sample: Floats) -> Floats:
    """Return the probability that each cell of `rows` matches its column's `value` by coincidence.

    A cell matches if it is within half a unit of its last digit, plus `slack`. The probability is
    estimated from the density of the `sample` rows near `value`. It is 1 for a cell that does not
    match, and NaN for a missing cell.
    """
    error, half = abs(rows - value), _last_place(np.nan_to_num(rows)) / 2 + 1e-12 * abs(value)
    probabilities = np.where(np.isnan(rows), np.nan, 1.0)
    for i, j in np.argwhere(error <= half + slack):
        distances, tolerance = np.sort(abs(sample[:, j] - value[j])), max(half[i, j], error[i, j])
        if len(distances := distances[distances == distances]):
            reach = max(distances[:5][-1], tolerance)  # spans five rows, to estimate a density
            # The second factor inflates the estimate when there are few rows.
            share = np.mean(distances <= reach) * (1 + 5 / len(distances))
            probabilities[i, j] = min(tolerance / reach * share, 0.99)
    return probabilities


def _by_row(probabilities: Floats) -> Floats:
    """Combine the coincidence probabilities of each row's cells into one for the row.

    The result is 1 unless most filled cells match; the others may be ratios or labels. Otherwise it
    is min(1, prod(p) * filled^(filled - matched)), where `filled` and `matched` count the cells.
    """
    matched, filled = (probabilities < 1).sum(axis=1), (probabilities == probabilities).sum(axis=1)
    probability = np.nanprod(probabilities, axis=1) * filled.astype(float) ** (filled - matched)
    return np.where(2 * matched > filled, np.minimum(probability, 1), 1.0)


@quietly
def _subtotals(values: Floats) -> Mask:
    """Return a mask of the subtotal rows.

    A subtotal is the sum of the rows since the previous subtotal, and is larger than any of them.
    """
    found, start = np.zeros(len(values), bool), 0
    sizes = np.nan_to_num(values)
    while len(window := sizes[start : start + _ROWS]) > 2:
        sums, most = window.cumsum(axis=0)[1:-1], np.maximum.accumulate(abs(window))[1:-1]
        is_near = (abs(window[2:] - sums) <= 0.02 * abs(sums)) & (abs(window[2:]) > most)
        for end in start + 2 + np.flatnonzero(is_near.any(axis=1))[:10]:
            above = _Above(values[start:end])
            above.add(values[start:end].T)
            if above.match_probabilities(values[end : end + 1])[0][0] < (0.5 if start else _SURE):
                found[end], start = True, end + 1
                break
        else:
            break
    return found


@quietly
def _last_summaries(above: _Above, last: Floats) -> tuple[int, float]:
    """Return the most likely number of summary rows at the end of `last`.

    Also returns the probability that those rows match by coincidence. All rows of `last` are added
    to `above` in the process.
    """
    best = (0, 1.0)
    for first in range(len(last)):
        is_filled = (last[first:] == last[first:]).any(axis=1)
        if above.rows > max(2, is_filled.sum()) and is_filled[0]:
            totals, others = above.match_probabilities(last[first:][is_filled])
            probability = np.prod(_EXTRA_ROW * np.minimum(totals, others)) / _EXTRA_ROW
            if totals.min() < _PLAUSIBLE and probability < best[1]:
                best = (len(last) - first, float(probability))
        above.add(last[first : first + 1].T)
    return best


def _numbers(chunk: list[Column], rows: slice | Indices) -> list[Floats]:
    """Return the selected rows of a chunk's first _COLUMNS numeric columns."""
    return [column[rows] for column in chunk if not isinstance(column, Coded)][:_COLUMNS]


def without_summaries(table: TableFile, chunks: Iterator[list[Column]]) -> Iterator[list[Column]]:
    """Yield the chunks without their summary rows, and add notes about those rows to `table`.

    Each chunk is held back until it is known not to contain the file's last rows.
    """
    head = [next(chunks, [])]
    while head[0] and sum(map(length, head)) < _ROWS and (more := next(chunks, None)):
        head.append(more)
    if not (held := joined(head)) or not (first := _numbers(held, slice(_ROWS))):
        yield from filter(None, chain([held], chunks))
        _settle_ending(table, np.zeros(len(table.ending), bool))
        return
    above = _Above(np.column_stack(first))
    # A table with subtotals is a report, and fits in memory.
    if has_subtotals := _subtotals(above.sample).any():
        held = joined([held, *chunks])
    for chunk in chunks:
        if length(chunk) < max(_LAST_ROWS, len(table.ending) + 1):
            held = joined([held, chunk])
        else:
            above.add(_numbers(held, slice(None)))
            yield held
            held = chunk

    is_summary = np.zeros(length(held), bool)
    if has_subtotals:
        is_summary = _subtotals(values := np.column_stack(_numbers(held, slice(None))))
        above = _Above(values[~is_summary])
    rows = np.flatnonzero(~is_summary)
    above.add(_numbers(held, rows[:-_LAST_ROWS]))
    count, probability = _last_summaries(above, np.column_stack(_numbers(held, rows[-_LAST_ROWS:])))
    marks = table.ending[max(len(table.ending) - count, 0) :]
    if probability < (_PLAUSIBLE if any(mark.is_odd for mark in marks) else _SURE):
        is_summary[rows[-count:]] = True
    elif probability < _SUSPECT:
        where = f"line {marks[0].line}" if len(marks) == count else f"row {count} from the end"
        table.note(f"{where} has the sum or mean of the rows above: if it is no data, remove it")
    _settle_ending(table, is_summary[len(is_summary) - len(table.ending) :])
    if count := int(is_summary.sum()):
        table.note(f"left out {counted(count, 'summary row')}: sums or means of the rows above")
    yield [taken(column, ~is_summary) for column in held] if count else held


def _settle_ending(table: TableFile, is_summary: Mask) -> None:
    """Raise the deferred error of any invalid final row that was not left out as a summary."""
    for mark, is_left_out in zip(table.ending, is_summary, strict=True):
        if mark.fault and not is_left_out:
            raise ValueError(mark.fault)
