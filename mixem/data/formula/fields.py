"""The Sample fields that accompany a formula, given as values or as names of table columns."""

from typing import Any

import numpy as np

from mixem._support.types import Mask
from mixem.data.convert.arrays import numpy_array
from mixem.data.convert.levels import Coded, words_of
from mixem.data.convert.tables import categories, table_columns
from mixem.data.fields import FIELDS
from mixem.data.formula import frame
from mixem.data.formula.frame import Table

_FIELDS = [name for name, field in FIELDS.items() if field.check and name != "covariates"]


def column_names(value: Any) -> list[str]:
    """Return `value` as a list of names if it is a string or a list of strings, and else []."""
    names = list(value) if isinstance(value, list | tuple) else [value]
    return names if all(isinstance(name, str) for name in names) else []


def references(name: str, value: Any, table: Table) -> list[str]:
    """Return the names of the table columns to which the value of the field `name` refers.

    A list with a string for each row holds the field's values, unless all of them name columns.
    """
    if name == "window" and isinstance(value, list | tuple):
        return [end for end in value if isinstance(end, str)]
    names = column_names(value)
    is_by_row = not isinstance(value, str) and len(names) == frame.row_count(table)
    return [] if is_by_row and not all(each in table for each in names) else names


def rows_of(values: Any, kept: Mask) -> Any:
    """Return the `kept` rows of a column, table or array that has a row for each table row."""
    if isinstance(values, Coded):
        return words_of(values)[kept]
    if kept.all():
        return values
    if hasattr(values, "iloc"):
        return values.iloc[kept]
    if categories(values) is not None or table_columns(values) is not None:
        return values[kept] if not hasattr(values, "filter") else values.filter(kept)
    is_list = isinstance(values, list | tuple)
    return (np.array(values, object) if is_list else numpy_array(values, "a field"))[kept]


class _Columns(dict[str, Any]):
    """A dict of columns that `table_columns` recognises as a table."""

    @property
    def columns(self) -> list[str]:
        return list(self)


class ByRow:
    """A marker for a field that was given as per-row values, which do not apply to new rows."""


def check_field_names(fields: dict[str, Any]) -> None:
    for name in sorted(fields.keys() - {*_FIELDS}):
        hint = {
            "offset": 'for counts with the offset log(t), give exposure="t"',
            "covariates": "the covariates are the right side of the formula",
            "by": "give by= to fit_many, where it may name a column of the table",
        }.get(name, f"the fields are {', '.join(_FIELDS)}")
        raise TypeError(f"{name} is no field of a sample from a formula: {hint}")


def field_values(name: str, value: Any, table: Table, kept: Mask) -> Any:
    """Return a field's values for the `kept` rows, reading any columns that it names."""
    if name == "window" and isinstance(value, list | tuple):
        return [field_values("an end of window", end, table, kept) for end in value]
    if names := references(name, value, table):
        frame.require_columns(table, names, name)
        columns = _Columns({each: rows_of(table[each], kept) for each in names})
        return columns if len(names) > 1 or name == "group" else columns[names[0]]
    if not isinstance(value, Coded) and not np.ndim(value):
        return value
    if not isinstance(value, Coded) and len(value) != len(kept):
        raise ValueError(
            f"{name} must name a column, or have a value for each of the table's {len(kept):,} "
            f"rows, not {len(value):,}"
        )
    return rows_of(value, kept)


def lasting_value(name: str, value: Any, table: Table) -> Any:
    """Return the form of a field that can be reused for new rows.

    Column names and single numbers are kept, and per-row values are replaced by `ByRow`.
    """
    if name == "window" and isinstance(value, list | tuple):
        return [lasting_value("", end, table) for end in value]
    return value if references(name, value, table) or np.isscalar(value) else ByRow
