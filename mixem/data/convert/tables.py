"""Conversion of pandas, Polars and Arrow tables to numeric matrices.

None of these packages is imported here: each is used only if the user has already imported it.
"""

import sys
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from mixem._support.types import Array
from mixem._support.warnings import warn
from mixem.data.convert.arrays import (
    ColumnNames,
    is_missing,
    plain_array,
    real_array,
    refuse_sample,
)
from mixem.data.convert.labels import are_default, label_name
from mixem.data.convert.levels import (
    Coded,
    Levels,
    are_numbers,
    as_levels,
    coded,
    coded_values,
    level_name,
)

ColumnFilter = Callable[[dict[Any, Any]], dict[Any, Any]]


class Matrix(NamedTuple):
    """A numeric matrix, with the column names and categorical levels of the data it came from."""

    values: Array  # (n, d)
    columns: ColumnNames = None
    levels: Levels = None
    flat: bool = False  # the input was a vector, without a second axis
    # The input was a table with the labels 0, 1, 2 ...
    has_default_labels: bool = False

    def some(self, places: list[int]) -> "Matrix":
        """Return a Matrix of the columns at the given positions."""
        names = self.columns and tuple(self.columns[j] for j in places)
        levels = self.levels and as_levels([self.levels[j] for j in places])
        return Matrix(self.values[:, places], names, levels)


def _is(value: object, package: str, *kinds: str) -> bool:
    """Return whether `value` is an instance of the named classes, without importing `package`."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, k) for k in kinds))


def table_columns(table: Any) -> dict[Any, Any] | None:
    """Return the columns of a table or a structured array by label, or None for anything else."""
    refuse_sample(table, "x")
    if _is(table, "polars", "LazyFrame"):
        raise TypeError("a Polars LazyFrame must be collected first")
    # pandas and xarray expose their labels as attributes, so there any attribute may be data.
    if _is(table, "pandas", "DataFrame"):
        labels = table.columns
    elif isinstance(dtype := getattr(table, "dtype", None), np.dtype):
        labels = dtype.names
    elif _is(table, "pandas", "Series") or _is(table, "xarray", "Dataset"):
        labels = None
    else:
        labels = getattr(table, "column_names", getattr(table, "columns", None))
    if labels is None:
        return None
    for name, count in Counter(map(label_name, labels)).most_common(1):
        if count > 1:
            raise ValueError(f"the table has more than one column named {name!r}")
    return {label: table[label] for label in labels}


def arrow_categories(column: Any, *, keeps_order: bool = False) -> Coded:
    """Encode an Arrow column of any type as a categorical column.

    A dictionary-encoded column keeps the order of its levels if it is ordered, or with
    `keeps_order`.
    """
    pyarrow = sys.modules["pyarrow"]
    if not pyarrow.types.is_dictionary(column.type):
        column, keeps_order = column.dictionary_encode(), False
    if isinstance(column, pyarrow.ChunkedArray):
        column = column.unify_dictionaries().combine_chunks()
    places = column.indices.cast("int64").fill_null(-1).to_numpy()
    return coded(places, column.dictionary.to_pylist(), ordered=keeps_order or column.type.ordered)


def categories(column: Any) -> Coded | None:
    """Return the codes and levels of a column with a categorical type, and otherwise None."""
    if _is(column, "pandas", "Series", "Index", "Categorical"):
        if _is(column.dtype, "pandas", "CategoricalDtype"):
            categorical = getattr(column, "array", column)
            return coded(
                categorical.codes.astype(np.intp), categorical.categories.tolist(), ordered=True
            )
        if _is(column.dtype, "pandas", "ArrowDtype"):
            return categories(sys.modules["pyarrow"].array(column))
    elif _is(column, "polars", "Series"):
        if _is(column.dtype, "polars", "Categorical", "Enum"):
            values = column.drop_nulls().unique().sort()
            places = column.to_physical().cast(int).replace_strict(
                values.to_physical().cast(int).to_list(), list(range(len(values))), default=-1
            )  # fmt: skip
            ordered = _is(column.dtype, "polars", "Enum")
            return coded(places.to_numpy().astype(np.intp), values.to_list(), ordered=ordered)
    elif _is(column, "pyarrow", "Array", "ChunkedArray"):
        is_coded = sys.modules["pyarrow"].types.is_dictionary(column.type)
        return arrow_categories(column) if is_coded else None
    return None


def _without_nulls(column: Any) -> Any:
    """Convert a nullable column to floats, where NumPy would otherwise get slow objects."""
    if _is(column, "pandas", "Series"):
        if isinstance(column.dtype, np.dtype):
            return column.to_numpy()
        if _is(column.dtype, "pandas", "SparseDtype"):
            return column.sparse.to_dense()
        if column.dtype.kind in "biuf":
            kind = np.float32 if (column.dtype.kind, column.dtype.itemsize) == ("f", 4) else float
            return column.to_numpy(kind, na_value=np.nan)
    elif _is(column, "polars", "Series") and _is(column.dtype, "polars", "Boolean", "Decimal"):
        return column.cast(float)
    elif _is(column, "pyarrow", "Array", "ChunkedArray") and column.type == "bool":
        return column.cast("float64")
    return column


def _are_words(entries: Array) -> bool:
    """Return whether a column holds text that should be treated as categorical.

    Text that mostly spells numbers, or is mixed with numbers, is instead treated as a numeric
    column with invalid values.
    """
    if entries.dtype.kind not in "OUS":
        return False
    values = entries.ravel().tolist()
    words = {entry for entry in values if isinstance(entry, str | bytes)}
    if not words or any(isinstance(entry, int | float) and entry == entry for entry in values):
        return False
    return 2 * sum(are_numbers([level_name(word)]) for word in words) < len(words)


def converted_column(values: Any, name: str, label: str | None, is_named: bool) -> Array | Coded:
    """Convert one column of a table to a numeric array or a categorical column.

    Ordinary text is categorical. With `is_named`, so are booleans and text that spells numbers.
    """
    if (found := categories(values)) is not None:
        return found
    array = plain_array(_without_nulls(values), name)
    if array.ndim != 1:
        raise ValueError(f"the entries of {name} in column {label!r} must be single numbers")
    if (is_named and array.dtype.kind in "OUSb") or _are_words(array):
        entries = array.astype(object)
        entries[[is_missing(entry) for entry in entries]] = None
        return coded_values(entries)
    return real_array(array[:, None], name, None if label is None else (label,))[:, 0]


def stack_columns(
    table: dict[Any, Any], name: str, named: Collection[str] = (), keep: ColumnFilter | None = None
) -> Matrix:
    """Convert a dict of columns to a Matrix, encoding categorical and text columns as levels.

    In the `named` columns, even text that spells numbers is categorical. `keep` selects the columns
    before any is converted, so the others may hold anything.
    """
    table = table if keep is None else keep(table)
    labels = tuple(map(label_name, table))
    parts = [
        converted_column(values, name, label, label in named)
        for label, values in zip(labels, table.values(), strict=True)
    ]
    arrays = [part.codes if isinstance(part, Coded) else part for part in parts]
    values = np.stack(arrays).T if arrays else np.empty((0, 0))
    levels = as_levels([part.levels if isinstance(part, Coded) else None for part in parts])
    return _with_labels(Matrix(values, None, levels), table)


def _with_labels(matrix: Matrix, labels: Collection[Any]) -> Matrix:
    if are_default(labels):
        return matrix._replace(has_default_labels=True)
    return matrix._replace(columns=tuple(map(label_name, labels)))


def xarray_labels(values: Any) -> Collection[Any] | None:
    """Return the coordinates of a DataArray's second dimension if they are unique, or else None."""
    if not _is(values, "xarray", "DataArray") or values.ndim != 2:
        return None
    labels = values.indexes.get(values.dims[1])
    return list(labels) if labels is not None and labels.is_unique else None


def as_matrix(
    values: Any, name: str, named: Collection[str] = (), keep: ColumnFilter | None = None
) -> Matrix:
    """Convert an array, list, series or table to a Matrix with shape (n, d).

    `name` is used in error messages. `named` and `keep` are as in `stack_columns`.
    """
    if isinstance(values, Matrix):
        return values
    if type(values) is np.ndarray and values.ndim == 2 and values.dtype.kind == "f":
        return Matrix(real_array(values, name, None))
    if (table := table_columns(values)) is not None:
        return stack_columns(table, name, named, keep)
    if (found := categories(values)) is not None:
        return Matrix(found.codes[:, None], None, (found.levels,), True)
    array = plain_array(_without_nulls(values), name)
    if array.dtype.names:  # such as an array of C structures
        return as_matrix(array, name, named, keep)
    if array.ndim > 2:
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {array.shape}")
    flat = array.ndim < 2
    array = array.reshape(-1, 1) if flat else array
    if array.dtype.kind in "OUS" and any(map(_are_words, array.T)):
        matrix = stack_columns(dict(enumerate(array.T)), name)
        matrix = matrix._replace(flat=flat, has_default_labels=False)
    else:
        matrix = Matrix(real_array(array, name, None), flat=flat)
    if (labels := xarray_labels(values)) is None:
        return matrix
    return _with_labels(matrix, labels)


def as_numbers(values: Any, name: str) -> Matrix:
    """Convert `values` to a Matrix, and raise ValueError if any column is categorical."""
    matrix = as_matrix(values, name)
    if matrix.levels is not None:
        raise ValueError(f"{name} must hold numbers, but has a categorical column")
    return matrix


def warn_if_misaligned(x: Any, name: str, values: Any) -> None:
    """Warn if two pandas objects have the same row labels in different orders.

    Rows are matched by position, where a user of pandas would expect them to be matched by label.
    """
    if not all(hasattr(getattr(each, "index", None), "is_unique") for each in (x, values)):
        return
    one, other = x.index, values.index
    is_other_order = len(one) == len(other) and not one.equals(other)
    if is_other_order and one.is_unique and other.is_unique and one.isin(other).all():
        warn(
            f"{name} has the index of x in another order, but rows are matched by position: pass "
            f"{name}.loc[x.index] to match them by label",
            UserWarning,
        )
