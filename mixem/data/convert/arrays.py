"""From whatever the user has to arrays that the kernels can read."""

import sys
from collections.abc import Sequence
from datetime import UTC, date
from numbers import Complex, Real
from typing import Any

import numpy as np

from mixem._support.immutable import Immutable
from mixem._support.types import Array, Floats, Indices

Columns = tuple[str, ...] | None


def column_name(columns: Columns, index: int) -> str:
    return str(index) if columns is None else repr(columns[index])


def place(index: Sequence[int], columns: Columns = None) -> str:
    """Such as "row 3, column 'age'"."""
    if len(index) == 2:
        return f"row {index[0]}, column {column_name(columns, index[1])}"
    return f"row {index[0]}" if len(index) == 1 else f"index {tuple(map(int, index))}"


def is_missing(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def _cell_by_cell(cells: Array, name: str, columns: Columns) -> Floats:
    """The slow way, for objects. Text is refused even where it spells a number."""
    result = np.empty(cells.shape)
    for index, value in np.ndenumerate(cells):
        if is_missing(value):
            result[index] = np.nan
            continue
        try:
            is_complex = isinstance(value, Complex) and not isinstance(value, Real)
            if is_complex or isinstance(value, str | bytes | np.datetime64 | np.timedelta64):
                raise TypeError
            result[index] = float(value)
        except (TypeError, ValueError, OverflowError):
            is_word = columns is not None and isinstance(value, str)
            raise ValueError(
                f"{name} must hold real numbers, but {place(index, columns)} is {value!r:.60}"
                + ": drop the column, or give it a categorical type" * is_word
            ) from None
    return result


def _ragged(values: Any, name: str) -> ValueError:
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in values]
    for row, length in enumerate(lengths):
        if length != lengths[0]:
            return ValueError(
                f"{name} is ragged: row {row} has {length} columns, and row 0 has {lengths[0]}"
            )
    return ValueError(f"{name} is ragged: its cells are not all single numbers")


def refuse_sample(values: Any, name: str) -> None:
    """As an array, a Sample would lose its weights and other fields without a word."""
    if isinstance(values, Immutable):
        raise TypeError(f"{name} must be an array of numbers, not a {type(values).__name__}")


def plain_array(values: Any, name: str) -> Array:
    refuse_sample(values, name)
    if hasattr(values, "toarray"):
        hint = ", or give it to fit as it is, with Bernoulli or Multinomial" * (name == "x")
        raise TypeError(f"{name} is a sparse matrix: pass {name}.toarray(){hint}")
    if hasattr(values, "__dask_graph__"):
        raise TypeError(f"{name} is a Dask collection, which this does not take: compute it first")
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        kind = float if values.dtype.kind in "biuf" else object
        return np.where(values.mask, np.nan, np.asarray(values).astype(kind))
    try:
        array = np.asarray(values)
    except ValueError:
        raise _ragged(values, name) from None
    if array.ndim == 0 and array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of numbers, not {type(values).__name__}")
    if array.dtype.kind in "USc" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)  # one odd cell has converted all the others
    return array


def real_array(array: Array, name: str, columns: Columns) -> Array:
    if array.dtype.kind in "biuf":
        kind = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
        return array if array.dtype == kind and array.flags.aligned else array.astype(kind)
    if array.dtype.kind == "c" and array.size:
        index = np.unravel_index(np.argmax(array.imag != 0), array.shape)
        where = place([int(i) for i in index], columns)
        raise ValueError(f"{name} must hold real numbers, but {where} is complex: {array[index]}")
    return _cell_by_cell(array, name, columns)


def as_real(values: Any, name: str) -> Array:
    """A float32 or float64 array of any shape, copied only if it is neither already."""
    return real_array(plain_array(values, name), name, None)


def as_finite(values: Any, name: str) -> Floats:
    """A float64 copy."""
    array = as_real(values, name).astype(float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def per_row(values: Any, name: str, rows: int) -> Floats:
    array = as_real(values, name)
    if array.shape != (rows,):
        raise ValueError(
            f"{name} must have one value for each of the {rows} rows, not shape {array.shape}"
        )
    return np.ascontiguousarray(array, dtype=float)


def as_keys(values: Any, name: str) -> Array:
    """Numbers, words, dates or any other objects, none of them missing."""
    keys = cells = np.asarray(values)
    if isinstance(values, list | tuple) and keys.dtype.kind == "U":
        cells = np.array(values, object)  # NumPy has turned a NaN among words into "nan"
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        missing = np.ma.getmaskarray(values)
    elif cells.dtype == object and set(map(type, cells.flat)) != {str}:
        missing = np.array([is_missing(key) or key != key for key in cells.flat])
    else:
        missing = keys != keys
    if missing.any():
        raise ValueError(f"{name} has no key for row {missing.argmax()}")
    return keys


def _comparable(key: Any) -> Any:
    if isinstance(key, tuple):
        return tuple(map(_comparable, key))
    if not isinstance(key, date | np.datetime64):
        return key
    if getattr(key, "tzinfo", None) is not None:
        key = key.astimezone(UTC).replace(tzinfo=None)  # type: ignore[union-attr]
    return np.datetime_as_string(np.datetime64(getattr(key, "asm8", key)), "auto").item()


def comparable_keys(keys: Array) -> list[Any]:
    """As Python's values, in which one moment is the same whatever its unit, zone and type."""
    if keys.dtype.names is not None:
        return list(zip(*(comparable_keys(keys[name]) for name in keys.dtype.names), strict=True))
    if keys.dtype.kind == "M":
        keys = np.datetime_as_string(keys, "auto")
    return list(map(_comparable, keys) if keys.dtype == object else keys.tolist())


def checked_shares(values: Any, name: str, k: int | None = None) -> Floats:
    """A distribution over the components, or given their number one from each of them."""
    array = as_real(values, name).astype(float)
    if (array.ndim != 1 or array.size == 0) if k is None else array.shape != (k, k):
        raise ValueError(
            f"{name} must have shape {'(k,)' if k is None else (k, k)}, not {array.shape}"
        )
    if not (array >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN, but one is {array.min()}")
    totals = array.sum(axis=-1, keepdims=True)
    worst = int(np.nan_to_num(abs(totals - 1), nan=np.inf).argmax())
    if not (error := abs(totals.flat[worst] - 1)) <= 1e-6:
        what = name if k is None else f"row {worst} of {name}"
        raise ValueError(f"{what} must sum to 1, not {totals.flat[worst]}")
    return array if error <= 1e-12 else array / totals


def key_numbers(keys: Array) -> Indices:
    """Equal for equal keys, and from 0 to below their number."""
    if keys.dtype != object:
        return np.unique(keys, return_inverse=True)[1]
    numbers: dict[object, int] = {}  # objects may not be sortable
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.intp)
