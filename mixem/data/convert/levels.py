"""Categorical columns: codes 0, 1, ... and the names of the levels that they stand for."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mixem._support.types import Array, Floats, Mask
from mixem.data.convert.escaping import escaped

Names = tuple[str, ...]
# For each column its levels, or None if it holds numbers. None too if all columns do.
Levels = tuple[Names | None, ...] | None


class Values(tuple[str, ...]):
    """The levels of a column of numbers that `family="auto"` took as categorical.

    The user never coded that column. So it holds the numbers themselves wherever a user sees it,
    even in an array, and only a Sample with these levels holds codes.
    """

    __slots__ = ()


class Coded(NamedTuple):
    codes: Floats  # NaN for a missing cell
    levels: Names


def level_name(value: object) -> str:
    """The same for 2, 2.0 and "2", since a column with gaps often turns into floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def are_numbers(names: Iterable[str]) -> bool:
    try:
        return all(np.isfinite(float(name)) for name in names)
    except ValueError:
        return False


def in_order(names: Iterable[str]) -> Names:
    """Numbers by their value, so that 10 comes after 9."""
    distinct = sorted(set(names))
    return tuple(sorted(distinct, key=float) if are_numbers(distinct) else distinct)


def coded(places: Array, values: Sequence[object], *, ordered: bool = False) -> Coded:
    """From each cell's place among `values`, or -1. Values that no cell has are dropped, and
    None is a missing cell. Unless the values are `ordered`, the levels are sorted."""
    used = np.bincount(places + 1, minlength=len(values) + 1)[1:] > 0
    names = [
        level_name(value) if is_used and value is not None and value == value else None
        for value, is_used in zip(values, used.tolist(), strict=True)
    ]
    found = [name for name in names if name is not None]
    levels = tuple(dict.fromkeys(found)) if ordered else in_order(found)
    code_of: dict[str | None, float] = {name: code for code, name in enumerate(levels)}
    return Coded(np.array([*(code_of.get(name, np.nan) for name in names), np.nan])[places], levels)


def coded_values(values: Array) -> Coded:
    """Of numbers, or of objects with None for a missing cell."""
    if values.dtype != object:
        distinct, places = np.unique(values, return_inverse=True)
        return coded(places, distinct.tolist())
    place_of: dict[object, int] = {}
    places = np.array([place_of.setdefault(value, len(place_of)) for value in values], np.intp)
    return coded(places, list(place_of))


def decoded(x: Floats, levels: Levels) -> Floats:
    """Puts numbers in the place of the codes in those columns whose levels are `Values`."""
    for j, names in enumerate(levels or ()):
        if isinstance(names, Values):
            x[:, j] = np.array(names, float)[x[:, j].astype(np.intp)]
    return x


def words_of(column: Coded) -> Array:
    """An array of objects with each cell's level, or None."""
    places = np.nan_to_num(column.codes, nan=-1).astype(np.intp)
    return np.array([*column.levels, None], object)[places]


def in_rows(column: Coded, rows: Mask) -> Coded:
    """Without the levels that only other rows have."""
    places = np.nan_to_num(column.codes[rows], nan=-1).astype(np.intp)
    return coded(places, column.levels, ordered=True)


def recoded(column: Coded, levels: Names) -> Floats:
    """The codes among other levels, with -1 for a level that is not among them."""
    code_of = {name: code for code, name in enumerate(levels)}
    codes = np.array([*(code_of.get(name, -1) for name in column.levels), np.nan])
    return codes[np.where(np.isnan(column.codes), -1, column.codes).astype(np.intp)]


def matched(column: Coded, levels: Names) -> Floats:
    """Like `recoded`, for new data. These may spell a level as `mixem sample` writes it in CSV."""
    if not set(column.levels) <= set(levels):
        spellings = {escaped(name).strip(): name for name in levels}
        column = column._replace(levels=tuple(spellings.get(name, name) for name in column.levels))
    return recoded(column, levels)


def union(many: Iterable[Names]) -> Names:
    """In the order of the longest, if that has them all."""
    distinct = list(dict.fromkeys(many))
    longest, names = max(distinct, key=len), {name for each in distinct for name in each}
    return longest if len(longest) == len(names) else in_order(names)


def common_levels(many: Sequence[Levels]) -> Levels:
    """Of samples with the same columns."""
    known = [levels for levels in dict.fromkeys(many) if levels is not None]
    columns = ([names for names in each if names is not None] for each in zip(*known, strict=True))
    return as_levels([union(column) if column else None for column in columns])


def as_levels(columns: Sequence[Names | None]) -> Levels:
    return None if all(names is None for names in columns) else tuple(columns)
