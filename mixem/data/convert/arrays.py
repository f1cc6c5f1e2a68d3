"""Conversion of array-like input to NumPy arrays that the kernels can read."""

import sys
from collections.abc import Sequence
from numbers import Complex, Real
from typing import Any

import numpy as np

from mixem._support.immutable import Immutable
from mixem._support.types import Array, Floats, Indices

ColumnNames = tuple[str, ...] | None
_ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")


def column_name(columns: ColumnNames, index: int) -> str:
    return str(index) if columns is None else repr(columns[index])


def place(index: Sequence[int], columns: ColumnNames = None) -> str:
    """Describe a position in an array for a message, such as "row 3, column 'age'"."""
    if len(index) == 2:
        return f"row {index[0]}, column {column_name(columns, index[1])}"
    return f"row {index[0]}" if len(index) == 1 else f"index {tuple(map(int, index))}"


def is_missing(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def _entry_by_entry(entries: Array, name: str, columns: ColumnNames) -> Floats:
    """Convert an array of objects to float64 one entry at a time, which is slow.

    Missing values become NaN. Text is rejected even if it spells a number.
    """
    result = np.empty(entries.shape)
    for index, value in np.ndenumerate(entries):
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
    """Return the error for a nested sequence that is not rectangular."""
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in values]
    for row, length in enumerate(lengths):
        if length != lengths[0]:
            return ValueError(
                f"{name} is ragged: row {row} has {length} columns, and row 0 has {lengths[0]}"
            )
    return ValueError(f"{name} is ragged: its entries are not all single numbers")


def refuse_sample(values: Any, name: str) -> None:
    """Raise TypeError if a Sample or another mixem object is given where an array is expected.

    Converting a Sample to an array would silently drop its weights and other fields.
    """
    if isinstance(values, Immutable):
        use = f": {values._use}" if hasattr(values, "_use") else ""
        raise TypeError(f"{name} must be an array of numbers, not a {type(values).__name__}{use}")


def is_array_like(values: Any) -> bool:
    """Return whether NumPy converts the object as a whole, rather than item by item like a list."""
    if any(hasattr(values, protocol) for protocol in _ARRAY_PROTOCOLS):
        return True
    try:
        memoryview(values)
    except TypeError:
        return False
    return not isinstance(values, bytes)


def _is_lazy(values: Any) -> bool:
    """Return whether `values` is a Dask collection.

    An xarray object in memory also has the method `__dask_graph__`, but it returns None.
    """
    if not hasattr(values, "__dask_graph__"):
        return False
    return hasattr(values, "to_delayed") or values.__dask_graph__() is not None


def native(array: Array) -> Array:
    """Return the array aligned and with the byte order "=", copying it only if bytes must move.

    MATLAB files, HDF5 and ctypes spell the machine's native order as "<". NumPy considers that type
    equal to the native one and keeps the spelling in copies, but the kernels check the buffer's
    format.
    """
    dtype = array.dtype
    if dtype.byteorder in "=|":
        return array if array.flags.aligned else array.copy()
    plain = dtype.newbyteorder("=")
    return array.view(plain) if dtype.isnative and array.flags.aligned else array.astype(plain)


def numpy_array(values: Any, name: str) -> Array:
    """Convert any array or nested sequence to a `native` ndarray.

    All input passes through this function. A masked entry becomes NaN, and variable-width text
    becomes Python strings.
    """
    refuse_sample(values, name)
    if hasattr(type(values), "toarray"):
        hint = ", or give it to fit as it is, with Bernoulli or Multinomial" * (name == "x")
        raise TypeError(f"{name} is a sparse matrix: pass {name}.toarray(){hint}")
    if _is_lazy(values):
        raise TypeError(f"{name} is a Dask collection, which this does not take: compute it first")
    is_list = isinstance(values, list | tuple)
    has_masked_rows = is_list and values and type(values[0]) is np.ma.MaskedArray
    try:
        array = np.ma.array(values) if has_masked_rows else np.asanyarray(values)
    except ValueError:
        if is_array_like(values):
            raise
        raise _ragged(values, name) from None
    if isinstance(array, np.ma.MaskedArray) and not array.dtype.names and np.ma.is_masked(array):
        kind = float if array.dtype.kind in "biuf" else object
        return np.where(array.mask, np.nan, np.asarray(array).astype(kind))
    return native(np.asarray(array, object if array.dtype.kind == "T" else None))


def plain_array(values: Any, name: str) -> Array:
    """Convert data like `numpy_array`, keeping each invalid entry's type for the error message."""
    array = numpy_array(values, name)
    if array.ndim == 0 and array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of numbers, not {type(values).__name__}")
    if array.dtype.kind in "USc" and not is_array_like(values):
        return np.asarray(values, dtype=object)  # one invalid entry has coerced all the others
    return array


def flattened_column(array: Array) -> Array:
    """Flatten a column `(n, 1)` to `(n,)`, and return any other array unchanged.

    MATLAB and np.matrix have no one-dimensional arrays, so their vectors arrive as columns.
    """
    return array[:, 0] if array.shape[1:] == (1,) else array


def real_array(array: Array, name: str, columns: ColumnNames) -> Array:
    """Convert an ndarray to float32 if it has floats of at most 32 bits, and else to float64."""
    if array.dtype.kind in "biuf":
        kind = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
        return native(array) if array.dtype == kind else array.astype(kind)
    if array.dtype.kind == "c" and array.size:
        index = np.unravel_index(np.argmax(array.imag != 0), array.shape)
        where = place([int(i) for i in index], columns)
        raise ValueError(f"{name} must hold real numbers, but {where} is complex: {array[index]}")
    return _entry_by_entry(array, name, columns)


def as_real(values: Any, name: str) -> Array:
    """Convert `values` to a float32 or float64 array of any shape, copying only if necessary."""
    return real_array(plain_array(values, name), name, None)


def as_finite(values: Any, name: str) -> Floats:
    """Return a float64 copy of `values`, or raise ValueError if any of them is not finite."""
    array = as_real(values, name).astype(float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def per_row(values: Any, name: str, rows: int) -> Floats:
    """Convert `values` to a contiguous float64 vector, and check that its length is `rows`."""
    array = flattened_column(as_real(values, name))
    if array.shape != (rows,):
        raise ValueError(
            f"{name} must have one value for each of the {rows} rows, not shape {array.shape}"
        )
    return np.ascontiguousarray(array, dtype=float)


def checked_shares(values: Any, name: str, k: int | None = None) -> Floats:
    """Validate a probability vector, or a (k, k) matrix of such rows if `k` is given.

    Each distribution must sum to 1 within 1e-6. They are renormalised if an error exceeds 1e-12.
    """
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
    """Return an integer code for each key, from 0 to the number of distinct keys minus 1."""
    if keys.dtype != object:
        return np.unique(keys, return_inverse=True)[1]
    numbers: dict[object, int] = {}  # objects may not be sortable
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.intp)


def names_or_defaults(columns: ColumnNames, d: int) -> tuple[str, ...]:
    """Return the column names, or without any: "x" for one column, and else "x0", "x1", ..."""
    return columns or (("x",) if d == 1 else tuple(f"x{j}" for j in range(d)))
