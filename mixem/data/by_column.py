"""The `Columns` class, which presents each column of a matrix as a separate data set."""

from collections import Counter
from typing import Any, Self

import numpy as np

from mixem._support.immutable import Immutable
from mixem._support.types import Array, Indices
from mixem.data.chunked.sparse import is_sparse
from mixem.data.column_readers import ColumnReader, column_reader
from mixem.data.convert.arrays import as_real, per_row
from mixem.data.convert.keys import as_keys, comparable_keys, key_text
from mixem.data.fields import FIELDS
from mixem.data.sample import Sample

# The fields that may have the matrix's shape, with a value for each entry.
_BY_ENTRY = ("weight", "upper", "trials", "exposure", "error_variance")
# These fields are validated against x, and therefore separately for each column.
_DEPEND_ON_X = ("upper", "window", "error_variance")
# A block of columns has at most _BLOCK_ENTRIES entries, and takes at most _BLOCK_BYTES with its
# fields. A fit needs five to eight times that memory, and cross-validation twelve times.
_BLOCK_ENTRIES, _BLOCK_BYTES = 1 << 20, 1 << 23


class Columns(Immutable):
    """A matrix in which each column is one data set, for `fit_many` and `select_many`.

    The matrix is not copied, so leave it unchanged while it is in use. Only a block of its columns
    is dense at any time, and each column gets the result that `fit` gives it alone.

    Parameters
    ----------
    matrix
        `(rows, columns)`: an array, a data frame, a SciPy sparse matrix or a Dask array. An entry
        that a sparse matrix does not store is zero, and duplicate entries are summed.
    keys
        A different key for each column. By default they are a data frame's column names, or else
        the numbers from 0.
    **fields
        Fields of a `Sample`, such as `exposure`, `covariates` or `group`. A field with a value for
        each row is shared by all columns, and is stored once. `trials`, `exposure`, `weight`,
        `upper` and `error_variance` may instead have the matrix's shape, in any of the forms that
        `matrix` accepts.

    Attributes
    ----------
    keys
        `(columns,)`: the key of each column, which also identifies its result.
    shape
        The shape of the matrix. Predictions have this shape, and posteriors have one more axis.

    Raises
    ------
    ValueError
        If a key is repeated, or a field has the wrong shape or an invalid value.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import sparse
    >>> import mixem
    >>> rng = np.random.default_rng(0)
    >>> depth, is_on = rng.uniform(0.5, 2, 1000), rng.random((1000, 3)) < 0.3
    >>> counts = sparse.csr_array(rng.poisson(depth[:, None] * np.where(is_on, [5, 10, 20], 0.1)))
    >>> genes = mixem.Columns(counts, keys=["a", "b", "c"], exposure=depth)
    >>> fits = mixem.fit_many(genes, mixem.Poisson(), k=2)
    >>> fits.params["rate"][:, 1, 0].round().tolist(), fits.posterior().shape
    ([5.0, 10.0, 20.0], (1000, 3, 2))
    """

    __module__ = "mixem"
    _use = "fit_many and select_many take it, and fit each column by itself"
    keys: Array
    shape: tuple[int, int]
    _has_names: bool  # the keys are not merely the columns' numbers
    _readers: dict[str, ColumnReader]  # for "x", and for each field with the matrix's shape
    _shared: Sample  # the fields that all columns share, with a placeholder for x

    def __init__(self, matrix: Any, *, keys: Any = None, **fields: Any) -> None:
        known = [name for name, field in FIELDS.items() if field.check is not None]
        for name in fields.keys() - known:
            raise TypeError(f"Columns has no field {name!r}: a Sample has {', '.join(known)}")
        reader, labels = column_reader(matrix, "matrix")
        if 0 in reader.shape:
            raise ValueError(f"matrix must have rows and columns, but has shape {reader.shape}")
        n, count = reader.shape
        names = labels if keys is None else keys
        self._set(
            keys=np.arange(count) if names is None else _checked_keys(names, count),
            shape=(n, count),
            _has_names=names is not None,
        )
        readers, shared = {"x": reader}, {n: v for n, v in fields.items() if v is not None}
        for name in [name for name in _BY_ENTRY if _is_matrix(shared.get(name), name)]:
            readers[name] = _reader_like(reader, labels, shared.pop(name), name)
        self._set(_readers=readers, _shared=_shared_fields(shared, n))
        if len(readers) > 1 or shared.keys() & _DEPEND_ON_X:
            self._check_columns()

    def __repr__(self) -> str:
        given = [name for name in FIELDS if name in self._readers or name in self._shared._given]
        fields = f", with {', '.join(given)}" if given else ""
        return f"<Columns: {self.shape[1]:,} data sets of {self.shape[0]:,} rows{fields}>"

    @property
    def _block_size(self) -> int:
        """The number of columns that are converted to dense form at a time."""
        n = self.shape[0]
        column_bytes = self._shared.__sizeof__() + 8 * n * (len(self._readers) - 1)
        return max(1, min(_BLOCK_ENTRIES // n, _BLOCK_BYTES // column_bytes))

    def _sample(self, columns: Indices) -> Sample:
        """Return the given columns, stacked end to end, as one Sample with validated fields."""
        shared = self._shared._by_row()
        del shared["x"]
        if len(columns) > 1:
            shared = {
                name: np.concatenate([array] * len(columns)) for name, array in shared.items()
            }
        sample = self._shared._with(**shared, x=self._readers["x"].read(columns)[:, None])
        for name, field in FIELDS.items():
            if name in self._readers:
                values = self._readers[name].read(columns)
            elif name not in _DEPEND_ON_X or (values := getattr(sample, name)) is None:
                continue
            assert field.check is not None
            sample._set(**{name: field.check(values, sample)})
        return sample

    def _check_columns(self) -> None:
        """Validate all columns, and raise the error of the first invalid one, naming its key."""
        count, step = self.shape[1], self._block_size
        for block in np.split(np.arange(count), range(step, count, step)):
            try:
                self._sample(block)
            except ValueError:
                for column in block:
                    try:
                        self._sample(column[None])
                    except ValueError as error:
                        key = key_text(self.keys, column)
                        raise ValueError(f"in column {key}: {error}") from None
                raise

    def _cut(self, columns: Indices) -> Self:
        """Return a Columns object that contains only the given columns."""
        return self._with(
            keys=self.keys[columns],
            shape=(self.shape[0], len(columns)),
            _readers={name: reader.cut(columns) for name, reader in self._readers.items()},
        )


def _checked_keys(given: Any, count: int) -> Array:
    """Return the user's keys as an array, after checking that there are `count` distinct ones."""
    if isinstance(given, list | tuple) and any(isinstance(key, tuple) for key in given):
        given = np.fromiter(given, object, len(given))
    keys = as_keys(given, "keys")
    if keys.shape != (count,):
        raise ValueError(
            f"keys must have one key for each of the {count:,} columns, not shape {keys.shape}"
        )
    for key, times in Counter(comparable_keys(keys)).most_common(1):
        if times > 1:
            raise ValueError(
                f"{times} columns have the key {key!r}: give each column a different name, or "
                "pass keys"
            )
    return keys.copy()


def _is_matrix(values: Any, name: str) -> bool:
    """Return whether a field was given as a matrix, rather than as one value for each row."""
    if values is None or is_sparse(values):
        return values is not None
    shape = values.shape if hasattr(values, "shape") else as_real(values, name).shape
    return len(shape) > 1 and shape[1:] != (1,)


def _reader_like(x: ColumnReader, labels: list[Any] | None, values: Any, name: str) -> ColumnReader:
    """Return a column reader for the field `name`, which must have the shape of the matrix `x`.

    If the field is a table with the same column labels as `x`, its columns are matched by label.
    """
    reader, names = column_reader(values, name)
    if reader.shape != x.shape:
        raise ValueError(
            f"{name} must have a value for each of the {x.shape[0]:,} rows, or the matrix's shape "
            f"{x.shape}, not shape {reader.shape}"
        )
    if labels and names and names != labels and set(names) == set(labels):
        places = {label: place for place, label in enumerate(names)}
        return reader.cut(np.array([places[label] for label in labels]))
    return reader


def _shared_fields(fields: dict[str, Any], n: int) -> Sample:
    """Return a Sample of n missing values that holds the fields shared by all columns.

    Only the shapes of `upper` and `error_variance` are checked here, because their values must be
    validated against each column.
    """
    unchecked = {}
    for name in fields.keys() & {"upper", "error_variance"}:
        values = as_real(fields[name], name)
        is_number = values.ndim == 0 and name == "error_variance"
        unchecked[name] = per_row(np.full(n, values) if is_number else values, name, n)
    others = {name: values for name, values in fields.items() if name not in unchecked}
    return Sample(np.full(n, np.nan), **others)._with(**unchecked)
