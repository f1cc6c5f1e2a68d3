"""Checks on the values read from a file, for rows and numbers that are not measurements."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.text import listing
from mixem._support.types import Floats
from mixem.data.convert.levels import Coded, recoded
from mixem.data.files import cells
from mixem.data.files.base import Column, TableFile, Want, values_of
from mixem.data.files.summaries import without_summaries

_ROWS = 1000  # the number of rows from which a column is classified
_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|uid|nr|no\.|zip|zipcode|postcode|phone|serial|identifier)([\W_].*)?)"
    r"|.*[a-z]I[Dd]"
)
_DATE = re.compile(r"(?i).*(date|datum|fecha|timestamp|day).*")
_SERIALS = (25569, 55153)  # the days from 1970 to 2050, as a spreadsheet counts them
# Common codes for missing values: runs of nines, the limits of 16-bit integers, and netCDF's fill
# value.
_CODE = re.compile(r"-?(9+[789](\.9+)?|8{3,}|3276[78]|65535|9\.9\d*e\+\d+|1e\+[23]\d)|-[19]")


def checked_chunks(table: TableFile, wants: list[Want]) -> Iterator[list[Column]]:
    """Yield a file's chunks without summary rows, and with missing-value codes as NaN."""
    chunks = table.chunks(wants)
    if table.missing:
        chunks = ([*map(_without_missing, [table] * len(wants), wants, chunk)] for chunk in chunks)
    return without_summaries(table, chunks)


def _without_missing(table: TableFile, want: Want, column: Column) -> Column:
    """Return a column with the values in `table.missing` replaced by NaN."""
    if isinstance(column, Coded):
        levels = tuple(name for name in column.levels if name not in table.missing)
        codes = recoded(column, levels)
        result: Column = Coded(np.where(is_missing := codes < 0, np.nan, codes), levels)
    else:
        values = [cells.either_number(word) for word in table.missing]
        # A file of single precision holds a rounded code.
        with np.errstate(over="ignore"):
            is_missing = np.isin(column, np.r_[values, np.float32(np.array(values))])
        result = np.where(is_missing, np.nan, values_of(column))
    if want.complete and is_missing.any():
        raise table.bad_entry("under --missing", want.column, None)
    return result


@quietly
def note_codes(table: TableFile, names: Sequence[str], x: Floats) -> None:
    """Add a note for each value, such as -999, that looks like a code for a missing value.

    Such a value lies at one end of its column's range, far from the other values.
    """
    found: dict[str, list[str]] = {}
    ends = np.fmin.reduce(x, initial=np.nan), np.fmax.reduce(x, initial=np.nan)
    for j, pair in enumerate(zip(*ends, strict=True)):
        for end in {word for value in pair if _CODE.fullmatch(word := f"{value:.7g}")}:
            some = x[:: 1 + len(x) // 100_000, j]
            values = np.unique(some[np.isfinite(some)])
            # Other codes, such as 9998 next to 9999, are excluded from the remaining values.
            is_code = [bool(_CODE.fullmatch(f"{value:.7g}")) for value in values[:3]]
            low = is_code.index(False) if False in is_code else 3
            rest = values[low:][abs(values[low:] - float(end)) > 2]
            if len(rest) < 2:
                continue
            gap = max(rest[0] - float(end), float(end) - rest[-1])
            is_lone_negative = float(end) < 0 <= values[low] and rest[-1] > 10 * (end == "-1")
            if gap > rest[-1] - rest[0] or is_lone_negative:
                found.setdefault(end, []).append(repr(names[j]))
    for end, columns in found.items():
        table.note(
            f"{end} in {listing('column', columns)} looks like a code for a missing value: if it "
            f"is, give --missing={end}"
        )


@quietly
def note_labels(table: TableFile, names: Sequence[str], x: Floats) -> None:
    """Add a note for each numeric column that seems to hold row numbers, identifiers or dates."""
    x, found = x[:_ROWS], dict[str, list[str]]()
    steps, is_whole = np.diff(x, axis=0), np.sum(x % 1 > 0, axis=0) == 0
    # A single column may just be sorted.
    are_many, has_others = len(x) >= 10, len(names) > 1
    is_serial = np.sum((x < _SERIALS[0]) | (x > _SERIALS[1]), axis=0) == 0
    least = steps.min(axis=0) if are_many else np.full(len(names), np.nan)
    for j, name in enumerate(names):
        is_date = bool(_DATE.fullmatch(name))
        if is_serial[j] and (is_date or (least[j] >= 0 and has_others)):
            what = "may hold a spreadsheet's dates"
        elif are_many and (steps[:99, j] == 1).all():
            what = "counts up by one"
        elif is_whole[j] and (_IDENTIFIER.fullmatch(name) or (least[j] > 0 and has_others)):
            what = "may hold identifiers"
        elif is_date and np.fmin.reduce(x[:, j], initial=np.nan) > 1e7:
            what = "may hold dates"
        else:
            continue
        found.setdefault(what, []).append(repr(name))
    for what, columns in found.items():
        table.note(f"{listing('column', columns)} {what}: if that is no data, give --columns")
