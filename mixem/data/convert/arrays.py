"""From whatever the user has to arrays that the kernels can read."""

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
    """Such as "row 3, column 'age'"."""
    if len(index) == 2:
        return f"row {index[0]}, column {column_name(columns, index[1])}"
    return f"row {index[0]}" if len(index) == 1 else f"index {tuple(map(int, index))}"


def is_missing(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def _cell_by_cell(cells: Array, name: str, columns: ColumnNames) -> Floats:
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
        use = f": {values._use}" if hasattr(values, "_use") else ""
        raise TypeError(f"{name} must be an array of numbers, not a {type(values).__name__}{use}")


def is_array_like(values: Any) -> bool:
    """Whether NumPy converts the object as a whole, and not item by item as it does a list."""
    if any(hasattr(values, protocol) for protocol in _ARRAY_PROTOCOLS):
        return True
    try:
        memoryview(values)
    except TypeError:
        return False
    return not isinstance(values, bytes)


def _is_lazy(values: Any) -> bool:
    """Whether it is a Dask collection. An xarray has the method, but no graph when in memory."""
    if not hasattr(values, "__dask_graph__"):
        return False
    return hasattr(values, "to_delayed") or values.__dask_graph__() is not None


def native(array: Array) -> Array:
    """The array, aligned and in the byte order "=". It is copied only if its bytes must move.

    MATLAB files, HDF5 and ctypes spell the machine's own order as "<". NumPy finds that type equal
    to the native one and keeps the spelling in copies, but the kernels check the buffer's format.
    """
    dtype = array.dtype
    if dtype.byteorder in "=|":
        return array if array.flags.aligned else array.copy()
    plain = dtype.newbyteorder("=")
    return array.view(plain) if dtype.isnative and array.flags.aligned else array.astype(plain)


def numpy_array(values: Any, name: str) -> Array:
    """Any array or nested sequence as a `native` ndarray. All input passes through here.

    A masked entry becomes NaN. Variable-width text becomes Python strings.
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
    """A `numpy_array` of data, in which a faulty entry keeps its own type for the error message."""
    array = numpy_array(values, name)
    if array.ndim == 0 and array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of numbers, not {type(values).__name__}")
    if array.dtype.kind in "USc" and not is_array_like(values):
        return np.asarray(values, dtype=object)  # one odd cell has converted all the others
    return array


def flattened_column(array: Array) -> Array:
    """A column `(n, 1)` as `(n,)`, since MATLAB and np.matrix have no vectors. Others unchanged."""
    return array[:, 0] if array.shape[1:] == (1,) else array


def real_array(array: Array, name: str, columns: ColumnNames) -> Array:
    if array.dtype.kind in "biuf":
        kind = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
        return native(array) if array.dtype == kind else array.astype(kind)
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
    array = flattened_column(as_real(values, name))
    if array.shape != (rows,):
        raise ValueError(
            f"{name} must have one value for each of the {rows} rows, not shape {array.shape}"
        )
    return np.ascontiguousarray(array, dtype=float)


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
