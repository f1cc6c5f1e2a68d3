"""NumPy's .npy and Parquet."""

import io
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mixem.data.convert.levels import coded_values
from mixem.data.convert.tables import arrow_categories
from mixem.data.files.base import (
    Column,
    Kind,
    TableFile,
    Want,
    library,
    numbered,
    reading_as,
    values_of,
)
from mixem.data.files.layout.columns import is_index
from mixem.data.files.streams import Source

_CELLS_AT_ONCE = 1 << 20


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
        with reading_as(self.name, "an array"):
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
            schema, types = file.schema_arrow, library("pyarrow.types", self.name)
            head = next(file.iter_batches(100), schema.empty_table())
        tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
        of_pandas = schema.pandas_metadata or {}
        labels = of_pandas.get("index_columns", [])
        self.ordered = {
            column.get("field_name")
            for column in of_pandas.get("columns", [])
            if column.get("pandas_type") == "categorical"
        }
        self.names, self.kinds = schema.names, []
        for field, column in zip(schema, head.columns, strict=True):
            kind = Kind.NUMBERS if any(test(field.type) for test in tests) else Kind.TEXT
            cells = column.to_pylist() if types.is_integer(field.type) else [""]
            labelled = field.name in labels or is_index(field.name, [*map(str, cells)])
            self.kinds.append(Kind.INDEX if labelled else kind)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        parquet = library("pyarrow.parquet", self.name)
        # By default Arrow reads ahead, and keeps what it has read.
        options = {"pre_buffer": False, "buffer_size": 1 << 20}
        with (
            reading_as(self.name, "Parquet"),
            parquet.ParquetFile(_seekable(self.source), **options) as file,
        ):
            yield file

    def _chunks(self, wants: list[Want], rows: int) -> Iterator[list[Column]]:
        names = [self.names[want.column] for want in wants]
        with self._opened() as file:
            for batch in file.iter_batches(rows, columns=names):
                yield [
                    arrow_categories(batch[name], keeps_order=name in self.ordered)
                    if want.as_text
                    else batch[name].cast("float64", safe=False).to_numpy(zero_copy_only=False)
                    for want, name in zip(wants, names, strict=True)
                ]
