"""Conversion of the columns that a formula uses to the pandas data frame that formulaic needs.

formulaic decides from a column's type whether it is categorical. The types are therefore fixed
here, in the same way for every kind of table, and new rows get the types and levels of the original
rows.
"""

from collections.abc import Collection, Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Array, Mask
from mixem.data.convert.labels import label_name
from mixem.data.convert.levels import (
    Coded,
    Names,
    are_numbers,
    coded_values,
    in_rows,
    level_name,
    matched,
)
from mixem.data.convert.tables import categories, converted_column, table_columns

Table = Mapping[str, Any]


class Categories(NamedTuple):
    """The levels of a categorical column, and the values by which a formula refers to them."""

    levels: Names
    values: list[Any]


def named_columns(table: Any) -> dict[str, Any]:
    """Return the columns of a table or a dict by name, after checking their lengths."""
    columns = table if isinstance(table, Mapping) else table_columns(table)
    if not columns:
        raise TypeError(
            "a formula needs a table with named columns, such as a pandas or Polars data frame or "
            f"a dict of columns, not {type(table).__name__} without any"
        )
    if len({_length(column) for column in columns.values()}) > 1:
        raise ValueError("the columns of the table must all have the same length")
    return {label_name(label): column for label, column in columns.items()}


def _length(column: Any) -> int:
    return len(column.codes if isinstance(column, Coded) else column)


def row_count(table: Table) -> int:
    return _length(next(iter(table.values())))


def require_columns(table: Table, names: Collection[str], user: str) -> None:
    """Raise ValueError if the table lacks any of the `names`. `user` says what needs them."""
    if absent := [repr(name) for name in names if name not in table]:
        raise ValueError(
            f"{user} needs {listing('column', absent)}, but the table has only "
            f"{listing('column', [repr(name) for name in table], 12)}"
        )


def read_column(table: Table, name: str, *, as_levels: bool = False) -> Array | Coded:
    """Read one column of a table, with text as levels and numbers widened to 64 bits.

    Widening keeps powers of narrow integers from overflowing. With `as_levels`, even text that
    spells numbers is accepted as levels.
    """
    column = table[name]
    if isinstance(column, Coded):
        return column
    if categories(column) is None:
        array = np.asarray(column)
        if array.dtype.kind in "bM":
            return array
        if array.dtype.kind in "iu" and np.can_cast(array.dtype, np.int64):
            return array.astype(np.int64)
    values = converted_column(column, "a formula's column", name, as_levels)
    return values if isinstance(values, Coded) else values.astype(float)


def is_missing_in(column: Array | Coded) -> Mask:
    values = column.codes if isinstance(column, Coded) else column
    missing: Mask = values != values
    return missing


def categories_of(original: Any, column: Coded, rows: Mask) -> Categories:
    """Return the Categories that occur in the selected rows of a column.

    If the `original` column had numeric categories, the formula refers to them as numbers.
    """
    levels = in_rows(column, rows).levels
    if categories(original) is not None and are_numbers(levels):
        numbers = [int(name) if name.lstrip("-").isdecimal() else float(name) for name in levels]
        if tuple(map(level_name, numbers)) == levels:
            return Categories(levels, numbers)
    return Categories(levels, list(levels))


def data_frame(
    columns: Mapping[str, Array | Coded], known: Mapping[str, Categories], rows: Mask
) -> Any:
    """Build the pandas data frame for formulaic, giving columns their `known` categories.

    An unknown level is an error in the selected `rows`, and is treated as missing elsewhere.
    """
    pandas, frame = import_module("pandas"), {}
    for name, column in columns.items():
        if name not in known:
            if isinstance(column, Coded):
                raise ValueError(f"column {name!r} holds text, but the formula has it as numbers")
            frame[name] = column
            continue
        column = column if isinstance(column, Coded) else coded_values(column)
        codes = matched(column, known[name].levels)
        for row in np.flatnonzero((codes < 0) & rows)[:1]:
            raise ValueError(
                f"row {row}, column {name!r} is {column.levels[int(column.codes[row])]!r:.60}, "
                f"but the formula has only {listing('level', list(map(repr, known[name].levels)))}"
            )
        places = np.nan_to_num(codes, nan=-1).astype(np.intp)
        frame[name] = pandas.Categorical.from_codes(places, known[name].values)
    return pandas.DataFrame(frame, index=range(len(rows)))
