"""NumPy's .npy, Parquet and xlsx."""

import csv
import io
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from typing import Any

import numpy as np

from mixem._support.text import listing
from mixem.data.files.base import Column, Kind, TableFile, Want, needs, numbered, values_of
from mixem.data.files.dialect import is_index
from mixem.data.files.streams import Source
from mixem.data.levels import coded_values
from mixem.data.tables import arrow_categories

_CELLS_AT_ONCE = 1 << 20


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """A library has errors of many classes for a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{name} cannot be read as {kind}: {error}") from None


def _library(module: str, source: Source) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise needs(module.partition(".")[0], source.name) from None


def _seekable(source: Source) -> str | io.BytesIO:
    return source.path if source.is_plain_file else io.BytesIO(source.head(-1))


class _Typed(TableFile):
    """A file that knows the types of its columns."""

    @abstractmethod
    def _chunks(self, wants: list[Want], rows: int) -> Iterator[list[Column]]: ...

    def chunks(self, wants: list[Want]) -> Iterator[list[Column]]:
        for want in wants:
            if self.kinds[want.column] is Kind.TEXT and not want.as_text:
                raise ValueError(
                    f"{self.name} has no numbers in column {self.names[want.column]!r}"
                )
        first = 0
        for columns in self._chunks(wants, max(_CELLS_AT_ONCE // len(wants), 1)):
            for want, values in zip(wants, map(values_of, columns), strict=True):
                if (refused := want.refused(values)).any():
                    row = int(refused.argmax())
                    cell = None if np.isnan(values[row]) else float(values[row])
                    raise self.bad_cell(f"row {first + row}", want.column, cell)
            first += len(values)
            yield columns


class NumpyFile(_Typed):
    def __init__(self, source: Source) -> None:
        self.name, self.source, self.notes = source.name, source, []
        array = self._array()
        self.has_header = array.dtype.names is not None
        if array.ndim not in ((1,) if self.has_header else (1, 2)):
            raise ValueError(f"{self.name} must have shape (n,) or (n, d), not {array.shape}")
        columns = self._columns(array)
        self.names = list(array.dtype.names or numbered(len(columns)))
        self.kinds = [
            Kind.NUMBERS if column.dtype.kind in "biuf" and column.ndim == 1 else Kind.TEXT
            for column in columns
        ]

    def _array(self) -> Any:
        with _reading(self.name, "an array"):
            mode: Any = "r" if self.source.is_plain_file else None
            return np.load(_seekable(self.source), mode, allow_pickle=False)

    @staticmethod
    def _columns(array: Any) -> list[Any]:
        if array.dtype.names:
            return [array[name] for name in array.dtype.names]
        return list(array.T) if array.ndim == 2 else [array]

    def _chunks(self, wants: list[Want], rows: int) -> Iterator[list[Column]]:
        array = self._array()
        for first in range(0, len(array), rows):
            columns = self._columns(array[first : first + rows])
            yield [
                coded_values(columns[want.column])
                if want.as_text
                else np.array(columns[want.column], float)
                for want in wants
            ]


class ParquetFile(_Typed):
    def __init__(self, source: Source) -> None:
        self.name, self.source, self.notes, self.has_header = source.name, source, [], True
        with self._opened() as file:
            schema, types = file.schema_arrow, _library("pyarrow.types", source)
            head = next(file.iter_batches(100), schema.empty_table())
        tests = (types.is_integer, types.is_floating, types.is_decimal)
        labels = (schema.pandas_metadata or {}).get("index_columns", [])
        self.names, self.kinds = schema.names, []
        for field, column in zip(schema, head.columns, strict=True):
            kind = Kind.NUMBERS if any(test(field.type) for test in tests) else Kind.TEXT
            cells = column.to_pylist() if types.is_integer(field.type) else [""]
            labelled = field.name in labels or is_index(field.name, [*map(str, cells)])
            self.kinds.append(Kind.INDEX if labelled else kind)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        parquet = _library("pyarrow.parquet", self.source)
        # By default Arrow reads ahead, and keeps what it has read.
        options = {"pre_buffer": False, "buffer_size": 1 << 20}
        with (
            _reading(self.name, "Parquet"),
            parquet.ParquetFile(_seekable(self.source), **options) as file,
        ):
            yield file

    def _chunks(self, wants: list[Want], rows: int) -> Iterator[list[Column]]:
        names = [self.names[want.column] for want in wants]
        with self._opened() as file:
            for batch in file.iter_batches(rows, columns=names):
                yield [
                    arrow_categories(batch[name])
                    if want.as_text
                    else batch[name].cast("float64", safe=False).to_numpy(zero_copy_only=False)
                    for want, name in zip(wants, names, strict=True)
                ]


def sheet_as_text(source: Source, sheet: str | None) -> Source:
    """As CSV with a line for each row, so that titles and stray words are treated alike."""
    openpyxl, content = _library("openpyxl", source), source.head(-1)

    def sheets(*, data_only: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for own in book.worksheets:
            own.reset_dimensions()  # which some programs write wrongly
        return {own.title: own for own in book.worksheets}

    with _reading(source.name, "an xlsx workbook"), warnings.catch_warnings(action="ignore"):
        found = sheets(data_only=True)
        names = _likely_sheets(found) if sheet is None else [sheet] * (sheet in found)
        if len(names) == 1:
            rows = [list(row) for row in found[names[0]].values]
            has_gaps = any(None in row for row in rows)
            gap = has_gaps and _uncomputed(found[names[0]], sheets(data_only=False)[names[0]])
    if len(names) != 1:
        known = listing("sheet", [repr(name) for name in names or found], 12)
        raise ValueError(f"{source.name} has {known}: name one with --sheet")
    if gap:
        raise ValueError(
            f"{source.name} has no value for the formula in {gap}: open it in a spreadsheet and "
            "save it"
        )
    return Source(source.path, _as_csv(rows))


def _likely_sheets(sheets: dict[str, Any]) -> list[str]:
    """Those with a few numbers, or failing that with anything."""
    ranks = {}
    for name, sheet in sheets.items():
        head = [cell for row in islice(sheet.values, 100) for cell in row if cell is not None]
        has_numbers = sum(isinstance(cell, int | float) for cell in head) > 2
        ranks[name] = (sheet.sheet_state == "visible", has_numbers, bool(head))
    best = max(ranks.values())
    names = [name for name, rank in ranks.items() if rank == best]
    return names if best[2] else names[:1]


def _uncomputed(results: Any, formulas: Any) -> str | None:
    """A formula without a stored result, which would pass for a missing cell."""
    for own_results, cells in zip(results.rows, formulas.rows, strict=False):
        for result, cell in zip(own_results, cells, strict=False):
            # One that gives empty text has None too, but another type.
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                return str(cell.coordinate)
    return None


def _as_csv(rows: list[list[Any]]) -> bytes:
    used = sorted({j for row in rows for j, cell in enumerate(row) if cell is not None})
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = [row[j] if j < len(row) else None for j in used]
        is_blank = all(cell is None for cell in cells)
        words = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in cells]
        writer.writerow([] if is_blank else words)
    return text.getvalue().encode()
