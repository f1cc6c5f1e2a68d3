"""The labels of a table's columns, which need not be text, and references to columns.

A column's name is its label converted to text, so the label 2019 gives the name "2019". The
exception is the labels 0, 1, 2 ... in that order, which pandas gives to unnamed columns.
"""

from collections.abc import Iterable, Sequence
from datetime import date
from numbers import Integral
from typing import Any

import numpy as np

from mixem._support.warnings import warn
from mixem.data.convert.arrays import ColumnNames


def label_name(label: Any) -> str:
    """Convert a column label to a name.

    NumPy scalars in a tuple are written like Python's, since pandas may return either kind.
    """
    if isinstance(label, tuple):
        label = tuple(p.item() if isinstance(p, np.number | np.str_) else p for p in label)
    return str(label)


def are_default(labels: Iterable[Any]) -> bool:
    """Return whether the labels are just the columns' positions 0, 1, 2 ..."""
    return all(isinstance(label, Integral) and label == j for j, label in enumerate(labels))


def as_reference(column: Any) -> int | str | None:
    """Normalise a reference to one column to a number or a name, or None if it is neither."""
    if isinstance(column, Integral) and not isinstance(column, bool):
        return int(column)
    return label_name(column) if isinstance(column, str | tuple | date) else None


def positions_of(
    wanted: Iterable[int | str | None], names: Sequence[str] | None, width: int
) -> dict[Any, int]:
    """Map each column reference in `wanted` to its position, omitting those that match nothing.

    Numbers normally mean positions. They mean labels if one of them is out of range and all of them
    occur as labels, as in [2019, 2020].
    """
    places = {name: j for j, name in enumerate(names or ())}
    wanted = list(wanted)
    numbers = [each for each in wanted if isinstance(each, int)]
    by_number = {number: number for number in numbers if 0 <= number < width}
    if len(by_number) < len(set(numbers)) and all(str(number) in places for number in numbers):
        by_number = {number: places[str(number)] for number in numbers}
    by_name = {each: places[each] for each in wanted if isinstance(each, str) and each in places}
    return {**by_number, **by_name}


def _are_shuffled_positions(names: ColumnNames) -> bool:
    """Return whether the names are "0", "1", "2" ... in some other order."""
    if names is None or "0" not in names:
        return False
    positions = tuple(map(str, range(len(names))))
    return names != positions and set(names) == set(positions)


def names_to_match(
    given: ColumnNames, has_default_labels: bool, wanted: ColumnNames, what: str
) -> ColumnNames:
    """Return the names by which to match a table's columns to `wanted`, or None for by position.

    Labels such as 1, 0 arise from reordering a pandas frame that has default labels, so they are
    matched with default labels. If the model has no column names, nothing shows whether it was
    fitted in that order: the columns are then taken as they come, with a warning.
    """
    if has_default_labels and _are_shuffled_positions(wanted):
        return tuple(map(str, range(len(wanted or ()))))
    if wanted is None and _are_shuffled_positions(given):
        warn(
            f"the columns of {what} are labelled {', '.join(given or ()):.60}, but the model has "
            "no column names, so they are taken in that order: sort them if they were fitted as 0, "
            "1, ..., or pass an array",
            UserWarning,
        )
    return given
