"""Readers that extract columns of a matrix as dense arrays without copying the whole matrix."""

import sys
from importlib import import_module
from typing import Any

import numpy as np

from mixem._support.types import Array, Indices
from mixem.data.chunked.on_dask import is_array, is_dask
from mixem.data.chunked.sparse import is_sparse
from mixem.data.convert.arrays import plain_array, real_array
from mixem.data.convert.labels import are_default
from mixem.data.convert.tables import as_matrix, table_columns, xarray_labels

# The approximate number of entries in a panel. Extracting a panel takes about 30 bytes per entry.
_PANEL_ENTRIES = 1 << 20


class ColumnReader:
    """A reader for a matrix with cheap column indexing: a NumPy array or a sparse CSC matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.shape: tuple[int, int] = matrix.shape

    def _selected(self, columns: Indices) -> Any:
        return self.matrix[:, columns]

    def read(self, columns: Indices) -> Array:
        """Return the given columns, stacked end to end, as one float32 or float64 vector."""
        block = self._selected(columns)
        dense = block.toarray(order="F") if is_sparse(block) else block
        return real_array(dense.ravel(order="F"), "the matrix", None)

    def cut(self, columns: Indices) -> "ColumnReader":
        """Return a reader of only the given columns, which is cheap to send to another process."""
        if is_sparse(self.matrix) or (np.diff(columns) != 1).any():
            return ColumnReader(self._selected(columns))
        return ColumnReader(self.matrix[:, columns[0] : columns[-1] + 1])


class _PanelReader(ColumnReader):
    """A reader for a matrix in which extracting any column takes a pass over all entries.

    Each pass extracts a panel of adjacent columns, and the latest panel is cached. Converting the
    whole matrix to CSC would be simpler, but would double its memory. `edges` holds the first
    column of each panel, followed by the total number of columns.
    """

    _latest: tuple[int, Any] | None = None

    def __init__(self, matrix: Any, entries_by_column: Indices) -> None:
        super().__init__(matrix)
        panels = (entries_by_column.cumsum() - entries_by_column) // _PANEL_ENTRIES
        self.edges = np.flatnonzero(np.diff(panels, prepend=-1, append=-1))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def _extracted(self, first: int, stop: int) -> Any:
        """Return columns first:stop as a NumPy array or a CSC matrix."""
        raise NotImplementedError

    def _panel(self, number: int) -> Any:
        latest = self._latest
        if latest is None or latest[0] != number:
            latest = self._latest = None  # so that two panels are never held at once
            latest = self._latest = number, self._extracted(*self.edges[number : number + 2])
        return latest[1]

    def _selected(self, columns: Indices) -> Any:
        panels = self.edges.searchsorted(columns, "right") - 1
        parts = [
            self._panel(number)[:, columns[panels == number] - self.edges[number]]
            for number in np.unique(panels).tolist()
        ]
        if len(parts) == 1:
            return parts[0]
        if is_sparse(parts[0]):
            joined = import_module("scipy.sparse").hstack(parts, format="csc")
        else:
            joined = np.hstack(parts)
        return joined[:, panels.argsort(kind="stable").argsort()]


class _SparseReader(_PanelReader):
    """A column reader for a SciPy sparse matrix in CSR or COO format."""

    def __init__(self, matrix: Any) -> None:
        indices = matrix.indices[: matrix.nnz] if matrix.format == "csr" else matrix.col
        counts = np.zeros(matrix.shape[1], np.intp)
        for first in range(0, len(indices), _PANEL_ENTRIES):
            counts += np.bincount(indices[first : first + _PANEL_ENTRIES], minlength=len(counts))
        super().__init__(matrix, counts)

    def _extracted(self, first: int, stop: int) -> Any:
        matrix = self.matrix
        if matrix.format == "csr":
            return matrix[:, first:stop].tocsc()
        found = [np.zeros(0, np.intp)]
        for start in range(0, matrix.nnz, _PANEL_ENTRIES):
            columns = matrix.col[start : start + _PANEL_ENTRIES]
            found.append(start + np.flatnonzero((columns >= first) & (columns < stop)))
        entries = np.concatenate(found)
        del found
        places = matrix.row[entries], matrix.col[entries] - int(first)
        return type(matrix)((matrix.data[entries], places), (self.shape[0], stop - first)).tocsc()


class _DaskReader(_PanelReader):
    """A column reader for a Dask array, whose chunks may be dense or sparse."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix, np.full(matrix.shape[1], matrix.shape[0]))

    def _extracted(self, first: int, stop: int) -> Any:
        panel = self.matrix[:, first:stop].compute()
        return panel.tocsc() if is_sparse(panel) else plain_array(panel, "the matrix")

    def cut(self, columns: Indices) -> ColumnReader:
        """Return a lazy reader of the given columns, which a worker computes for itself."""
        return _DaskReader(self.matrix[:, columns])


def _of_pandas(frame: Any) -> Any:
    """Return a pandas frame as an array or a sparse matrix, if its column types allow that.

    Columns of a single numeric NumPy type give an array, and sparse columns filled with zero give a
    CSC matrix. Any other frame is returned as a frame.
    """
    kinds = set(frame.dtypes)
    if len(kinds) == 1 and isinstance(kind := next(iter(kinds)), np.dtype) and kind.kind in "biuf":
        return frame.to_numpy()
    sparse = sys.modules["pandas"].SparseDtype
    if kinds and all(isinstance(kind, sparse) and kind.fill_value == 0 for kind in kinds):
        return frame.sparse.to_coo().tocsc()
    # A table with repeated labels would be refused, although `keys` may replace them.
    return frame if frame.columns.is_unique else frame.set_axis(range(frame.shape[1]), axis=1)


def _without_labels(values: Any) -> tuple[Any, list[Any] | None]:
    """Split a matrix or table into its values and its column labels, which may be None."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(values, pandas.DataFrame):
        return _of_pandas(values), list(values.columns)
    if is_dask(values):
        if is_array(values):
            return values, None
        return values.to_dask_array(lengths=True), list(getattr(values, "columns", ())) or None
    if is_sparse(values):
        return values, None
    labels = table_columns(values) or xarray_labels(values)
    return values, None if labels is None else list(labels)


def column_reader(values: Any, name: str) -> tuple[ColumnReader, list[Any] | None]:
    """Return a column reader for any supported kind of matrix, and the labels of its columns.

    The labels are None if the matrix has none, or only the default labels 0, 1, 2 ...
    """
    matrix, labels = _without_labels(values)
    if isinstance(matrix, np.ndarray) and matrix.dtype.kind in "biuf":
        matrix = plain_array(matrix, name)  # integers are converted only as they are read
    elif not (is_sparse(matrix) or is_dask(matrix)):
        converted = as_matrix(matrix, name)
        if converted.levels is not None:
            column = [levels is not None for levels in converted.levels].index(True)
            raise ValueError(
                f"{name} must hold numbers, but column {labels[column] if labels else column!r} is "
                "categorical: give its codes instead"
            )
        matrix = converted.values[:, 0] if converted.flat else converted.values
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have shape (rows, columns), not {matrix.shape}")
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not values of type {matrix.dtype}")
    labels = None if labels is None or are_default(labels) else labels
    if is_dask(matrix):
        if np.isnan(matrix.shape).any():
            raise ValueError(f"{name} has an unknown shape: call its compute_chunk_sizes() first")
        return _DaskReader(matrix), labels
    if not is_sparse(matrix):
        return ColumnReader(matrix), labels
    if matrix.format in ("csr", "coo"):
        return _SparseReader(matrix), labels
    return ColumnReader(matrix.tocsc()), labels
