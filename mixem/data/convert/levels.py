"""Categorical columns, which are stored as codes 0, 1, ... with the names of their levels."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mixem._support.types import Array, Floats, Mask
from mixem.data.convert.escaping import escaped

Names = tuple[str, ...]
# The level names of each column, with None for a numeric column. None if all columns are numeric.
Levels = tuple[Names | None, ...] | None


class Values(tuple[str, ...]):
    """The levels of a numeric column that `family="auto"` treated as categorical.

    The user never encoded that column, so wherever the user sees it, even in an array, it holds the
    numbers themselves. Only a Sample with these levels holds codes.
    """

    __slots__ = ()


class Coded(NamedTuple):
    """One categorical column: the code of each entry, which is an index into `levels`."""

    codes: Floats  # NaN for a missing value
    levels: Names


def level_name(value: object) -> str:
    """Return the name of the level for a value, which is the same for 2, 2.0 and "2".

    An integer column with missing values is often converted to floats.
    """
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def are_numbers(names: Iterable[str]) -> bool:
    """Return whether every name spells a finite number."""
    try:
        return all(np.isfinite(float(name)) for name in names)
    except ValueError:
        return False


def in_order(names: Iterable[str]) -> Names:
    """Return the distinct names, sorted numerically if all are numbers, so that 10 follows 9."""
    distinct = sorted(set(names))
    return tuple(sorted(distinct, key=float) if are_numbers(distinct) else distinct)


def coded(places: Array, values: Sequence[object], *, ordered: bool = False) -> Coded:
    """Build a categorical column from each entry's index into `values`, with -1 for missing.

    Unused values are dropped, and the values None and NaN count as missing. The levels are sorted
    unless `ordered` is true.
    """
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
    """Encode an array of numbers or objects as a categorical column. None and NaN are missing."""
    if values.dtype != object:
        distinct, places = np.unique(values, return_inverse=True)
        return coded(places, distinct.tolist())
    place_of: dict[object, int] = {}
    places = np.array([place_of.setdefault(value, len(place_of)) for value in values], np.intp)
    return coded(places, list(place_of))


def decoded(x: Floats, levels: Levels) -> Floats:
    """Replace codes by the original numbers, in place, in the columns whose levels are `Values`."""
    for j, names in enumerate(levels or ()):
        if isinstance(names, Values):
            x[:, j] = np.array(names, float)[x[:, j].astype(np.intp)]
    return x


def words_of(column: Coded) -> Array:
    """Return an object array with the level name of each entry, or None where it is missing."""
    places = np.nan_to_num(column.codes, nan=-1).astype(np.intp)
    return np.array([*column.levels, None], object)[places]


def in_rows(column: Coded, rows: Mask) -> Coded:
    """Return the selected rows of a categorical column, dropping any unused levels."""
    places = np.nan_to_num(column.codes[rows], nan=-1).astype(np.intp)
    return coded(places, column.levels, ordered=True)


def recoded(column: Coded, levels: Names) -> Floats:
    """Return the column's codes as indices into `levels`, with -1 for a level not among them."""
    code_of = {name: code for code, name in enumerate(levels)}
    codes = np.array([*(code_of.get(name, -1) for name in column.levels), np.nan])
    return codes[np.where(np.isnan(column.codes), -1, column.codes).astype(np.intp)]


def matched(column: Coded, levels: Names) -> Floats:
    """Recode new data like `recoded`, also accepting the escaped levels in mixem's CSV output."""
    if not set(column.levels) <= set(levels):
        spellings = {escaped(name).strip(): name for name in levels}
        column = column._replace(levels=tuple(spellings.get(name, name) for name in column.levels))
    return recoded(column, levels)


def union(many: Iterable[Names]) -> Names:
    """Return the union of several tuples of levels.

    It keeps the order of the longest tuple if that contains all levels, and is otherwise sorted.
    """
    distinct = list(dict.fromkeys(many))
    longest, names = max(distinct, key=len), {name for each in distinct for name in each}
    return longest if len(longest) == len(names) else in_order(names)


def common_levels(many: Sequence[Levels]) -> Levels:
    """Return the union of the levels of each column, over samples that have the same columns."""
    known = [levels for levels in dict.fromkeys(many) if levels is not None]
    columns = ([names for names in each if names is not None] for each in zip(*known, strict=True))
    return as_levels([union(column) if column else None for column in columns])


def as_levels(columns: Sequence[Names | None]) -> Levels:
    """Return the levels of the columns as a tuple, or None if no column is categorical."""
    return None if all(names is None for names in columns) else tuple(columns)
