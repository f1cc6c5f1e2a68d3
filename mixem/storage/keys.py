"""Conversion of a batch's keys to and from JSON, preserving their values and types."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from mixem._support.layout import LARGEST_MODEL
from mixem._support.types import Array
from mixem.data.convert.keys import records

_LARGEST_EXACT = 2**53 - 1  # the largest integer that every JSON reader keeps (RFC 8259, section 6)
_DEEPEST = 8  # the deepest nesting of tuples in a key
_DTYPE = re.compile(
    r"bool|u?int(8|16|32|64)|float(16|32|64)|(datetime|timedelta)64\[\d*[a-zA-Z]+\]"
)
_NAMED_TYPES = {"U": "text", "S": "bytes", "O": "object"}

# A key that JSON cannot represent is written as {type: text}. These functions parse the text.
_READERS: dict[str, Callable[[str], Any]] = {
    "integer": int, "float": float, "decimal": Decimal, "bytes": bytes.fromhex, "uuid": UUID,
    "date": date.fromisoformat, "datetime": datetime.fromisoformat, "time": time.fromisoformat,
    "datetime64": np.datetime64,
    "timedelta": lambda text: timedelta(microseconds=int(text)),
    "timedelta64": lambda text: np.timedelta64(int(text.split()[0]), text.split()[-1]),  # type: ignore[call-overload]
}  # fmt: skip


def _with_nanoseconds(key: Any) -> Any:
    """Convert a pandas Timestamp or Timedelta with nanoseconds, which Python's types would round,
    to its NumPy type. Any other key is returned unchanged."""
    if not (getattr(key, "nanosecond", 0) or getattr(key, "nanoseconds", 0)):
        return key
    return (key.astimezone(UTC) if getattr(key, "tzinfo", None) else key).asm8


def _written(key: Any, depth: int = 0) -> Any:
    """Return the JSON value for one key, or raise a TypeError if a file cannot hold its type."""
    key = _with_nanoseconds(key)
    if isinstance(key, np.generic) and key.dtype.kind in "biufUS":
        key = key.item()
    match key:
        case tuple() if depth < _DEEPEST:
            return [_written(part, depth + 1) for part in key]
        case None | bool() | str():
            return key
        case int():
            return int(key) if abs(key) <= _LARGEST_EXACT else {"integer": str(int(key))}
        case float():
            return key if np.isfinite(key) else {"float": str(key)}
        case np.datetime64():
            return {"datetime64": str(key)}
        case np.timedelta64():
            unit, step = np.datetime_data(key.dtype)
            return {"timedelta64": f"{int(key.astype(np.int64)) * step} {unit}"}
        case datetime():
            return {"datetime": key.isoformat()}
        case date():
            return {"date": key.isoformat()}
        case time():
            return {"time": key.isoformat()}
        case timedelta():
            return {"timedelta": str(key // timedelta(microseconds=1))}
        case bytes():
            return {"bytes": key.hex()}
        case Decimal() | UUID():
            return {"decimal" if isinstance(key, Decimal) else "uuid": str(key)}
    raise TypeError(
        f"a file cannot hold the key {key!r:.60} of type {type(key).__name__}: use text, numbers, "
        "dates or tuples of those as keys, or pickle the batch"
    )


def _read(value: Any, depth: int = 0) -> Any:
    """Return the key that a JSON value stands for. It is the inverse of `_written`."""
    if isinstance(value, list):
        if depth == _DEEPEST:
            raise ValueError("its keys are nested too deeply")
        return tuple(_read(part, depth + 1) for part in value)
    if not isinstance(value, dict):
        return value
    try:
        ((kind, text),) = value.items()
        if isinstance(text, str):
            return _READERS[kind](text)
    except (ArithmeticError, LookupError, TypeError, ValueError):
        pass
    raise ValueError(f"its key {value!r:.60} cannot be read, and may need a newer mixem")


def keys_entry(keys: Array) -> dict[str, Any]:
    """Return the "keys" entry of a batch's file: the type and values of each key column."""
    if keys.dtype.names is not None:
        return {"columns": {name: keys_entry(keys[name]) for name in keys.dtype.names}}
    kind = _NAMED_TYPES.get(keys.dtype.kind, keys.dtype.name)
    if kind not in _NAMED_TYPES.values() and not _DTYPE.fullmatch(kind):
        raise TypeError(
            f"a file cannot hold keys of type {kind}: convert them, or pickle the batch"
        )
    values = keys if keys.dtype.kind in "mM" else keys.tolist()
    return {"type": kind, "values": [_written(key) for key in values]}


def _column_from(entry: Any) -> Array:
    """Validate a {"type", "values"} entry of a file, and return that column of keys as an array."""
    if not isinstance(entry, dict) or set(entry) != {"type", "values"}:
        raise ValueError("its keys must have exactly the entries type and values")
    kind, values = entry["type"], entry["values"]
    if not isinstance(values, list):
        raise ValueError("the values of its keys must be a list")
    keys = [_read(value) for value in values]
    if kind == "object":
        return np.fromiter(keys, object, len(keys))
    if kind in ("text", "bytes"):
        kind = str if kind == "text" else bytes
        if not all(type(key) is kind for key in keys):
            raise ValueError(f"its keys must all be of their type, {entry['type']}")
        # NumPy pads each key to the longest, which would let a small file take much memory.
        is_padded = max(map(len, keys), default=0) * len(keys) <= LARGEST_MODEL
        return np.array(keys, kind if is_padded else object)
    if not (isinstance(kind, str) and _DTYPE.fullmatch(kind)):
        raise ValueError(f"the type {kind!r:.40} of its keys is unknown")
    if (
        any(isinstance(key, str | bytes | tuple | None) for key in keys)
        or (
            (array := np.array(keys, kind))
            != np.array(keys, None if array.dtype.kind in "mM" else object)
        ).any()
    ):
        raise ValueError(f"its keys must all be of their type, {kind}")
    return array


def keys_from(entry: Any) -> Array:
    """Validate the "keys" entry of a batch's file, and return the keys, which must be distinct."""
    if not (isinstance(entry, dict) and isinstance(entry.get("columns"), dict)):
        keys = _column_from(entry)
    else:
        columns = {name: _column_from(column) for name, column in entry["columns"].items()}
        if len({len(column) for column in columns.values()}) != 1:
            raise ValueError("the columns of its keys must have one length")
        keys = records(columns)
    if len(set(keys.tolist())) < len(keys):
        raise ValueError("it has a key twice")
    return keys
