"""Validation of the columns and values that users give for marginal and conditional models."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mixem._support.types import Floats
from mixem.data.conform import Described
from mixem.data.convert.arrays import ColumnNames, as_real, column_name
from mixem.data.convert.labels import as_reference, positions_of
from mixem.data.convert.levels import level_name
from mixem.latent import Structure


def check_constant_weights(declared: Structure | None, method: str) -> None:
    """Raise ValueError if the latent structure makes the mixing weights differ between rows."""
    if declared is not None:
        raise ValueError(
            f"{method} needs rows that all have the same weights, but in a chain, in a field and "
            "with concomitants they differ from row to row: use predict or posterior on the rows"
        )


def places_of(columns: Any, names: ColumnNames, d: int, noun: str = "column") -> list[int]:
    """Return the positions of one or more distinct columns, given by name or number."""
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    wanted = list(columns) if several else [columns]
    known = positions_of(map(as_reference, wanted), names, d) | {j: j % d for j in range(-d, 0)}
    places = []
    for column in wanted:
        if as_reference(column) not in known:
            available = f"0 to {d - 1}" if names is None else ", ".join(map(repr, names))
            raise ValueError(f"the model has no {noun} {column!r:.60}, only {available:.200}")
        places.append(known[as_reference(column)])
    if not places or len(set(places)) < len(places):
        raise ValueError(f"columns must be one or more different ones, not {columns!r:.60}")
    return places


def given_row(values: Any, model: Described, d: int) -> Floats:
    """Convert a dict from column to value into a row `(d,)`, with NaN in the other columns.

    A categorical value may be the name of its level.
    """
    if not isinstance(values, Mapping):
        raise TypeError(f"values must be a dict from column to value, not {values!r:.60}")
    row = np.full(d, np.nan)
    for j, value in zip(places_of(values, model.columns, d), values.values(), strict=True):
        levels, name = (model.levels and model.levels[j]) or (), column_name(model.columns, j)
        if level_name(value) in levels:
            value = levels.index(level_name(value))
        elif levels and isinstance(value, str):
            raise ValueError(f"column {name} has no level {value!r:.60}, only {levels!r:.200}")
        number = as_real([value], f"the value of column {name}")
        if number.size != 1 or not np.isfinite(number).all():
            raise ValueError(f"the value of column {name} must be one finite number")
        row[j] = number.item()
    if not np.isnan(row).any():
        raise ValueError(
            "every column has a value, so none is left to have a distribution: leave at least one "
            "column out of values"
        )
    return row
