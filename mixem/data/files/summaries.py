"""Rows that sum up the rows above them, known by their values and so in any language.

A row of data can equal a sum or a mean by chance, most of all among small whole numbers. So a match
counts by how unlikely it is: the share of the rows above that would have matched as well.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.text import counted
from mixem._support.types import Floats, Indices, Mask
from mixem.data.convert.levels import Coded
from mixem.data.files.base import Column, TableFile, joined, length, taken

_LAST_ROWS = 12
_COLUMNS, _ROWS = 30, 1000  # by which a chance is judged
# Below the first chance rows are left out, and below the second they get a note. Below the third
# they are left out if they are also labelled unlike the others.
_SURE, _SUSPECT, _PLAUSIBLE = 3e-5, 1e-2, 0.1
_EXTRA_ROW = 30  # times as likely a chance match is, for each further row that it may take in


def _last_place(values: Floats) -> Floats:
    """The unit of the last digit that each needs, and at most 1."""
    units = np.logspace(0, -13, 14)
    steps = values[..., None] / units
    fits = abs(steps - steps.round()) <= 1e-13 * abs(steps)
    unit: Floats = units[np.where(fits.any(axis=-1), fits.argmax(axis=-1), -1)]
    return unit


class _Above:
    """What is known of the rows above a place."""

    def __init__(self, first_rows: Floats) -> None:
        self.sample, self.origin = first_rows[:_ROWS], np.nan_to_num(first_rows[0])
        self.count, self.sum, self.squares, self.last = np.zeros((4, first_rows.shape[1]))
        self.rows = 0

    @quietly
    def add(self, columns: Floats | list[Floats]) -> None:
        for j, column in enumerate(columns):
            own = column - self.origin[j]
            if np.isnan(total := own.sum()):
                total = (own := own[own == own]).sum()
            self.count[j] += len(own)
            self.sum[j] += total
            self.squares[j] += np.einsum("i,i", own, own)
            self.last[j] = column[-1] if len(column) else self.last[j]
        self.rows += len(columns[0])

    def chances(self, rows: Floats) -> tuple[Floats, Floats]:
        """That each row matches as it does: a sum or a mean, and a spread or the count."""
        n, sample = self.count, self.sample[: self.rows]
        scatter, mean = self.squares - self.sum**2 / n, self.origin + self.sum / n
        # The rows may have been rounded after they were summed.
        rounding = _last_place(np.nan_to_num(sample[:50])).min(axis=0) * np.sqrt(n)
        totals = np.fmin(*(_by_cell(rows, mean * m, rounding * m / n, sample) for m in (n, 1)))
        totals[rows == 2 * self.last] = 1  # in a series of doublings every value is such a sum
        spreads = [scatter / (n - 1), np.sqrt(scatter / (n - 1)), np.sqrt(scatter / n), n]
        others = [_by_row(_by_cell(rows, value, rounding / n, sample)) for value in spreads]
        return _by_row(totals), np.min(others, axis=0)


def _by_cell(rows: Floats, value: Floats, slack: Floats, sample: Floats) -> Floats:
    """The chance of each cell's match, or 1 if it does not match, or NaN if it is missing."""
    gap, half = abs(rows - value), _last_place(np.nan_to_num(rows)) / 2 + 1e-12 * abs(value)
    chances = np.where(np.isnan(rows), np.nan, 1.0)
    for i, j in np.argwhere(gap <= half + slack):
        distances, tolerance = np.sort(abs(sample[:, j] - value[j])), max(half[i, j], gap[i, j])
        if len(distances := distances[distances == distances]):
            reach = max(distances[:5][-1], tolerance)  # that takes in five rows, to tell a density
            share = np.mean(distances <= reach) * (1 + 5 / len(distances))  # few rows tell little
            chances[i, j] = min(tolerance / reach * share, 0.99)
    return chances


def _by_row(chances: Floats) -> Floats:
    """Most cells must match. The others may be ratios, or labels."""
    matched, filled = (chances < 1).sum(axis=1), (chances == chances).sum(axis=1)
    chance = np.nanprod(chances, axis=1) * filled.astype(float) ** (filled - matched)
    return np.where(2 * matched > filled, np.minimum(chance, 1), 1.0)


@quietly
def _subtotals(values: Floats) -> Mask:
    """Rows that are the sum of those since the last such row, and so larger than any of them."""
    found, start = np.zeros(len(values), bool), 0
    sizes = np.nan_to_num(values)
    while len(window := sizes[start : start + _ROWS]) > 2:
        sums, most = window.cumsum(axis=0)[1:-1], np.maximum.accumulate(abs(window))[1:-1]
        is_near = (abs(window[2:] - sums) <= 0.02 * abs(sums)) & (abs(window[2:]) > most)
        for end in start + 2 + np.flatnonzero(is_near.any(axis=1))[:10]:
            above = _Above(values[start:end])
            above.add(values[start:end].T)
            if above.chances(values[end : end + 1])[0][0] < (0.5 if start else _SURE):
                found[end], start = True, end + 1
                break
        else:
            break
    return found


@quietly
def _last_summaries(above: _Above, last: Floats) -> tuple[int, float]:
    """How many of the last rows are likeliest to be summaries, and the chance that they are not."""
    best = (0, 1.0)
    for first in range(len(last)):
        is_filled = (last[first:] == last[first:]).any(axis=1)
        if above.rows > max(2, is_filled.sum()) and is_filled[0]:
            totals, others = above.chances(last[first:][is_filled])
            chance = np.prod(_EXTRA_ROW * np.minimum(totals, others)) / _EXTRA_ROW
            if totals.min() < _PLAUSIBLE and chance < best[1]:
                best = (len(last) - first, float(chance))
        above.add(last[first : first + 1].T)
    return best


def _numbers(chunk: list[Column], rows: slice | Indices) -> list[Floats]:
    return [own[rows] for own in chunk if not isinstance(own, Coded)][:_COLUMNS]


def without_summaries(table: TableFile, chunks: Iterator[list[Column]]) -> Iterator[list[Column]]:
    """A chunk is held back until it is known not to have the last rows."""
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
    count, chance = _last_summaries(above, np.column_stack(_numbers(held, rows[-_LAST_ROWS:])))
    marks = table.ending[max(len(table.ending) - count, 0) :]
    if chance < (_PLAUSIBLE if any(mark.is_odd for mark in marks) else _SURE):
        is_summary[rows[-count:]] = True
    elif chance < _SUSPECT:
        where = f"line {marks[0].line}" if len(marks) == count else f"row {count} from the end"
        table.note(f"{where} has the sum or mean of the rows above: if it is no data, remove it")
    _settle_ending(table, is_summary[len(is_summary) - len(table.ending) :])
    if count := int(is_summary.sum()):
        table.note(f"left out {counted(count, 'summary row')}: sums or means of the rows above")
    yield [taken(own, ~is_summary) for own in held] if count else held


def _settle_ending(table: TableFile, is_summary: Mask) -> None:
    for mark, is_left_out in zip(table.ending, is_summary, strict=True):
        if mark.fault and not is_left_out:
            raise ValueError(mark.fault)
