"""The labels of a table's columns, which need not be text.

A column's name is its label as text, so the label 2019 gives the name "2019". The exception is the
labels 0, 1, 2 ... in that order, which pandas gives to columns without names.
"""

from collections.abc import Iterable, Sequence
from datetime import date
from numbers import Integral
from typing import Any

import numpy as np

from mixem._support.warnings import warn
from mixem.data.convert.arrays import ColumnNames


def label_name(label: Any) -> str:
    """In a tuple, NumPy's scalars are written as Python's, since pandas hands out either."""
    if isinstance(label, tuple):
        label = tuple(p.item() if isinstance(p, np.number | np.str_) else p for p in label)
    return str(label)


def are_default(labels: Iterable[Any]) -> bool:
    """Whether the labels are only the columns' positions."""
    return all(isinstance(label, Integral) and label == j for j, label in enumerate(labels))


def as_reference(column: Any) -> int | str | None:
    """A user's reference to one column as a number or a name, or None if it is neither."""
    if isinstance(column, Integral) and not isinstance(column, bool):
        return int(column)
    return label_name(column) if isinstance(column, str | tuple | date) else None


def positions_of(
    wanted: Iterable[int | str | None], names: Sequence[str] | None, width: int
) -> dict[Any, int]:
    """The position of the column that each reference means, for those that mean one.

    Numbers are positions. But if one of them is too large for that, and all are labels, as in
    [2019, 2020], they are labels.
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
    if names is None or "0" not in names:
        return False
    positions = tuple(map(str, range(len(names))))
    return names != positions and set(names) == set(positions)


def names_to_match(
    given: ColumnNames, has_default_labels: bool, wanted: ColumnNames, what: str
) -> ColumnNames:
    """The names by which a table's columns are matched to `wanted`. None means by position.

    Labels such as 1, 0 come from reordering a pandas frame with default labels. They are matched
    with those, unless the model has no names to tell whether it was fitted in that order.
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
