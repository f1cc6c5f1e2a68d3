"""Construction of a Sample from a single table in which some columns hold the sample's fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixem._support import checks
from mixem.data.convert.arrays import numpy_array
from mixem.data.convert.labels import are_default, as_reference, label_name, positions_of
from mixem.data.convert.tables import Matrix, stack_columns, table_columns
from mixem.data.fields import FIELDS
from mixem.data.sample import Sample

_NAMES = [name for name, field in FIELDS.items() if field.check is not None]


def _places(labels: list[Any], columns: Any, role: str) -> list[int]:
    """Return the positions among `labels` of one or more columns, given by name or number."""
    names = [label_name(label) for label in labels]
    is_one = not isinstance(columns, list | tuple) or as_reference(columns) in names
    wanted = [columns] if is_one else columns
    known = positions_of(map(as_reference, wanted), names, len(names))
    for column in wanted:
        if as_reference(column) not in known:
            raise ValueError(f"{role} is {column!r:.40}, which is no column of the data")
    return [known[as_reference(column)] for column in wanted]


def _array_column(data: Any, place: int) -> Any:
    array = numpy_array(data, "x")
    return array[:, place] if array.ndim == 2 else array


def from_columns(
    data: Any, fields: Mapping[str, Any], columns: Any = None, named: Any = ()
) -> Sample:
    """Build a Sample from a table or an array, taking both x and the fields from its columns.

    `fields` maps each field to its columns, by name or number. As exceptions, each end of `window`
    is a constant or a column name, and `stratified` may be True. x consists of `columns`, or by
    default of all columns that no field uses. In the `named` columns, any text is categorical, even
    if it spells numbers.
    """
    table = table_columns(data) or {}
    array = None if table else Sample(data)
    names = list(table if array is None else range(array.x.shape[1]))

    def part(places: list[int]) -> dict[Any, Any]:
        """Return the selected columns. Default labels are renumbered, so they stay unnamed."""
        labels = range(len(places)) if are_default(names) else [names[j] for j in places]
        return {label: table[names[j]] for label, j in zip(labels, places, strict=True)}

    def taken(places: list[int]) -> Matrix:
        if array is None:
            return stack_columns(part(places), "x", named)
        subset = array if places == names else array._columns(places)
        return Matrix(subset.x, subset.columns, subset.levels)

    values = dict(fields)
    used: list[int] = []
    for name, given in fields.items():
        checks.one_of("the name of a field", name, _NAMES)
        if FIELDS[name].cut == "pair" and isinstance(given, list | tuple):
            ends = {end: _places(names, end, name) for end in given if isinstance(end, str)}
            used += [places[0] for places in ends.values()]
            values[name] = [taken(ends[e]).values[:, 0] if isinstance(e, str) else e for e in given]
        if FIELDS[name].cut == "pair" or (name == "stratified" and isinstance(given, bool)):
            continue
        places = _places(names, given, name)
        used += places
        # Floats cannot hold text or large integers.
        if FIELDS[name].cut == "key" and len(places) == 1:
            values[name] = table[names[places[0]]] if table else _array_column(data, places[0])
            continue
        if name == "label" and table and len(places) == 1:  # labels may be text
            values[name] = table[names[places[0]]]
            continue
        if FIELDS[name].cut == "table" and array is None:
            values[name] = stack_columns(part(places), name)
            continue
        matrix = taken(places)
        if matrix.levels is not None:
            raise ValueError(f"the columns of {name} must hold numbers, not categories")
        flat = matrix.values[:, 0] if len(places) == 1 else matrix.values
        if name == "stratified":
            if not np.isin(flat, (0, 1)).all():
                raise ValueError("the column of stratified must hold only 1 and 0, or booleans")
            flat = flat == 1
        values[name] = matrix if FIELDS[name].cut == "table" else flat
    if columns is None:
        return Sample(taken([j for j in range(len(names)) if j not in used]), **values)
    return Sample(taken(_places(names, columns, "one of columns")), **values)
