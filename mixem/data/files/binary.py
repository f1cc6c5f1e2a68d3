"""The base class for binary files with typed columns, and the reader of NumPy's .npy files."""

import io
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from mixem.data.convert.levels import coded_values
from mixem.data.files.base import (
    Column,
    Kind,
    TableFile,
    Want,
    numbered,
    reading_as,
    values_of,
)
from mixem.data.files.streams import Source

_ENTRIES_AT_ONCE = 1 << 20


def seekable(source: Source) -> str | io.BytesIO:
    """Return the source's path if it is a plain file, and otherwise its content in a buffer."""
    return source.path if source.is_plain_file else io.BytesIO(source.head(-1))


class TypedFile(TableFile):
    """A file whose format records the types of its columns."""

    @abstractmethod
    def _chunks(self, wants: list[Want], rows: int) -> Iterator[list[Column]]: ...

    def chunks(self, wants: list[Want]) -> Iterator[list[Column]]:
        for want in wants:
            if self.kinds[want.column] is Kind.TEXT and not want.as_text:
                raise ValueError(
                    f"{self.name} has no numbers in column {self.names[want.column]!r}"
                )
        first = 0
        for columns in self._chunks(wants, max(_ENTRIES_AT_ONCE // len(wants), 1)):
            for want, values in zip(wants, map(values_of, columns), strict=True):
                if (refused := want.refused(values)).any():
                    row = int(refused.argmax())
                    cell = None if np.isnan(values[row]) else float(values[row])
                    raise self.bad_entry(f"row {first + row}", want.column, cell)
            first += len(values)
            yield columns


class NumpyFile(TypedFile):
    """A .npy file, which is memory-mapped if possible. Structured arrays have column names."""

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
            return np.load(seekable(self.source), mode, allow_pickle=False)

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
