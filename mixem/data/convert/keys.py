"""The keys of groups, series and data sets. Two keys are the same if they are equal in Python."""

import re
from collections.abc import Hashable
from contextlib import suppress
from datetime import UTC, date, datetime
from numbers import Number
from typing import Any

import numpy as np

from mixem._support.types import Array, Indices
from mixem.data.convert.arrays import flattened_column, is_array_like, is_missing, numpy_array

# Python's datetime has microseconds, so text with more digits is left as it is.
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,6}0*)?)?(Z|[+-]\d\d:?\d\d)?")


def _python_numbers(keys: Array) -> Array:
    """Replace the NumPy numbers in an object array by Python numbers.

    NumPy's scalars compare integers with floats inexactly.
    """
    if not any(issubclass(kind, np.integer | np.floating) for kind in set(map(type, keys.flat))):
        return keys
    plain = (key.item() if isinstance(key, np.integer | np.floating) else key for key in keys.flat)
    return np.fromiter(plain, object, keys.size).reshape(keys.shape)


def as_keys(values: Any, name: str) -> Array:
    """Convert `values` to an array of keys, and check that none is missing.

    A key may be a number, a string, a date or any other hashable object.
    """
    if not isinstance(values, np.ndarray) and str(getattr(values, "dtype", "")).endswith("Int128"):
        values = values.to_list()  # a Polars type that NumPy lacks
    keys = numpy_array(values, name)
    if keys.dtype.kind in "fcUS" and not is_array_like(values):
        # The common type of a list can make different keys equal: 1 and "1" both become text, and
        # 2**63 and 2**63 + 1 beside a small integer both become one float.
        given = _python_numbers(np.array(values, object))
        keys = keys if given.tolist() == keys.tolist() else given
    keys = flattened_column(keys)
    if keys.dtype != object:
        missing = keys != keys
    elif (kinds := set(map(type, keys.flat))) <= {str, int}:
        return keys
    else:
        for kind in kinds - {type(np.ma.masked)}:
            if not issubclass(kind, Hashable):
                raise TypeError(f"a key of {name} must be a single value, not a {kind.__name__}")
        keys = _python_numbers(keys)
        missing = np.array([is_missing(key) or key != key for key in keys.flat])
    if missing.any():
        row = np.unravel_index(missing.argmax(), keys.shape or (1,))[0]
        raise ValueError(f"{name} has no key for row {row}")
    return keys


def records(columns: dict[str, Array]) -> Array:
    """Combine several key columns into one structured array with named fields."""
    keys = np.empty(len(next(iter(columns.values()))), [(n, c.dtype) for n, c in columns.items()])
    for name, column in columns.items():
        keys[name] = column
    return keys


def _by_type(key: Any) -> tuple[str, Any]:
    """Return a sort key for keys of mixed types: numbers come first, then each type separately."""
    if isinstance(key, tuple):
        return "tuple", tuple(map(_by_type, key))
    if isinstance(key, Number):
        return "", key
    return "str" if isinstance(key, str) else type(key).__name__, key


def sortable(keys: Array) -> Array:
    """Return an array that NumPy can sort like `keys`, with objects replaced by their ranks."""
    if keys.dtype.names is not None:
        return np.rec.fromarrays([sortable(keys[name]) for name in keys.dtype.names])
    if keys.dtype != object:
        return keys
    distinct = set(keys.tolist())
    try:
        in_order = sorted(distinct)
    except TypeError:
        in_order = sorted(distinct, key=_by_type)
    rank = {key: place for place, key in enumerate(in_order)}
    return np.fromiter(map(rank.__getitem__, keys), np.intp, len(keys))


def _comparable(key: Any) -> Any:
    """Replace a date or time in a key by its ISO text in UTC, and return other keys unchanged."""
    if isinstance(key, tuple):
        return tuple(map(_comparable, key))
    if not isinstance(key, date | np.datetime64):
        return key
    if getattr(key, "tzinfo", None) is not None:
        key = key.astimezone(UTC).replace(tzinfo=None)  # type: ignore[union-attr]
    return np.datetime_as_string(np.datetime64(getattr(key, "asm8", key)), "auto").item()


def _as_moment(key: Any) -> Any:
    """Replace text in a key that spells a date and a time in ISO form, as `_comparable` would."""
    if isinstance(key, tuple):
        return tuple(map(_as_moment, key))
    if isinstance(key, str) and _ISO_TIME.fullmatch(key):
        with suppress(ValueError):
            return _comparable(datetime.fromisoformat(key))
    return key


def comparable_keys(keys: Array) -> list[Any]:
    """Return the keys as Python values that can be compared across types.

    Equal moments in time become equal values, whatever their unit, time zone and type.
    """
    if keys.dtype.names is not None:
        return list(zip(*(comparable_keys(keys[name]) for name in keys.dtype.names), strict=True))
    if keys.dtype.kind == "M":
        keys = np.datetime_as_string(keys, "auto")
    return list(map(_comparable, keys) if keys.dtype == object else keys.tolist())


def key_text(keys: Array, place: int) -> str:
    """Format the key at index `place` for a message."""
    return repr(comparable_keys(keys[place : place + 1])[0])


class KeyIndex:
    """An index that finds the positions of keys among the `known` keys.

    A date matches the same moment in any type, and as ISO text. An exactly equal key takes
    precedence, so a date and its text stay distinct if both are known. Key columns are matched by
    name.
    """

    def __init__(self, known: Array) -> None:
        self.names = known.dtype.names
        self.places = {key: place for place, key in enumerate(comparable_keys(known))}
        is_ambiguous = len(self.places) < len(known)
        self.exact = {key: i for i, key in enumerate(known.tolist())} if is_ambiguous else {}

    def find(self, keys: Array) -> Indices:
        """Return the position of each key among the known keys, or raise KeyError."""
        if self.names and set(self.names) == set(keys.dtype.names or ()):
            keys = keys[list(self.names)]
        wanted = comparable_keys(keys)
        try:
            found = [self.places[key] for key in wanted]
        except KeyError:  # a data file gives its times as text, in a spelling of its own
            moments = {_as_moment(key): place for key, place in self.places.items()}
            found = [self.places.get(key, moments.get(_as_moment(key), -1)) for key in wanted]
            if -1 in found:
                raise KeyError(wanted[found.index(-1)]) from None
        if self.exact:
            found = [self.exact.get(*each) for each in zip(keys.tolist(), found, strict=True)]
        return np.array(found, np.intp)
