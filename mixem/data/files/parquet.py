"""The reader of Parquet files, which uses the types that Arrow and pandas record as metadata."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from uuid import UUID

import numpy as np

from mixem.data.convert.levels import Coded, coded
from mixem.data.convert.tables import arrow_categories
from mixem.data.files.base import Column, Kind, Want, library, reading_as
from mixem.data.files.binary import TypedFile, seekable
from mixem.data.files.layout.columns import is_index
from mixem.data.files.streams import Source

_FIRST_ROWS = 100


def _extension(field: Any) -> tuple[str, bytes]:
    """Return the name and the serialised settings of a field's extension type.

    The name is "" for an ordinary type. Arrow leaves both in the field's metadata unless the
    library that defines the type has registered it.
    """
    if name := getattr(field.type, "extension_name", ""):
        return name, getattr(field.type, "__arrow_ext_serialize__", bytes)()
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name", b"").decode()
    return name, metadata.get(b"ARROW:extension:metadata", b"")


def _storage(column: Any) -> Any:
    return getattr(column, "storage", column)


def _is_blank(column: Any) -> bool:
    """Return whether every entry of an Arrow column is null or NaN."""
    is_float = import_module("pyarrow.types").is_floating(column.type)
    return bool(np.isnan(_numbers(column)).all() if is_float else column.null_count == len(column))


def _is_numeric(field: Any) -> bool:
    types = import_module("pyarrow.types")
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null)
    stored = getattr(field.type, "storage_type", field.type)
    return any(test(stored) for test in tests) and _extension(field)[0] != "pandas.period"


def _readable(values: list[Any], field: Any) -> list[Any]:
    """Convert stored values to their usual form: a period is stored as a count, a UUID as bytes."""
    name, settings = _extension(field)
    if name == "arrow.uuid":
        return [UUID(bytes=value) for value in values]
    if name == "pandas.period" and find_spec("pandas"):
        period, frequency = import_module("pandas").Period, json.loads(settings)["freq"]
        return [period(ordinal=value, freq=frequency) for value in values]
    return values


def _levels(column: Any, field: Any, *, keeps_order: bool) -> Coded:
    """Encode an Arrow column of any type as a categorical column with readable level names."""
    pyarrow, column = import_module("pyarrow"), _storage(column)
    if pyarrow.types.is_dictionary(column.type):
        return arrow_categories(column, keeps_order=keeps_order)
    if pyarrow.types.is_nested(column.type) or pyarrow.types.is_null(column.type):
        entries = [None if entry is None else str(entry) for entry in column.to_pylist()]
        column = pyarrow.array(entries, pyarrow.string())
    encoded = column.dictionary_encode()
    places = encoded.indices.cast("int64").fill_null(-1).to_numpy()
    return coded(places, _readable(encoded.dictionary.to_pylist(), field))


def _numbers(column: Any) -> Any:
    if column.null_count == len(column):  # whatever its type
        return np.full(len(column), np.nan)
    return _storage(column).cast("float64", safe=False).to_numpy(zero_copy_only=False)


class ParquetFile(TypedFile):
    def __init__(self, source: Source) -> None:
        self.name, self.source, self.notes, self.has_header = source.name, source, [], True
        with self._opened() as file:
            schema = file.schema_arrow
            head = next(file.iter_batches(_FIRST_ROWS), schema.empty_table())
            empty = self._empty_columns(file, head)
        of_pandas = schema.pandas_metadata or {}
        index_columns = of_pandas.get("index_columns", [])
        # Parquet preserves only text categories. For the others, this metadata is the only record.
        self.categorical = {
            column.get("field_name")
            for column in of_pandas.get("columns", [])
            if column.get("pandas_type") == "categorical"
        }
        self.names, self.fields, self.kinds = schema.names, list(schema), []
        self.stored_as_numbers = [j for j, field in enumerate(schema) if _is_numeric(field)]
        is_integer = import_module("pyarrow.types").is_integer
        for field, column in zip(schema, head.columns, strict=True):
            cells = column.to_pylist() if is_integer(field.type) else [""]
            if field.name in index_columns or is_index(field.name, [*map(str, cells)]):
                kind = Kind.INDEX
            elif field.name in empty:
                kind = Kind.EMPTY
            elif _is_numeric(field):
                kind = Kind.CATEGORIES if field.name in self.categorical else Kind.NUMBERS
            else:
                kind = Kind.TEXT
            self.kinds.append(kind)

    @staticmethod
    def _empty_columns(file: Any, head: Any) -> list[str]:
        """Return the names of the columns whose values are missing throughout the file.

        Only the columns that are all missing in `head`, the first rows, are read any further.
        """
        pairs = zip(head.schema.names, head.columns, strict=True)
        names = [name for name, column in pairs if len(column) and _is_blank(column)]
        for batch in file.iter_batches(columns=names) if names else ():
            if not (names := [name for name in names if _is_blank(batch[name])]):
                break
        return names

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        parquet = library("pyarrow.parquet", self.name)
        # By default Arrow reads ahead, and keeps what it has read.
        options = {"pre_buffer": False, "buffer_size": 1 << 20}
        with (
            reading_as(self.name, "Parquet"),
            parquet.ParquetFile(seekable(self.source), **options) as file,
        ):
            yield file

    def _chunks(self, wants: list[Want], rows: int) -> Iterator[list[Column]]:
        fields = [self.fields[want.column] for want in wants]
        with self._opened() as file:
            for batch in file.iter_batches(rows, columns=[field.name for field in fields]):
                yield [
                    _levels(batch[field.name], field, keeps_order=field.name in self.categorical)
                    if want.as_text
                    else _numbers(batch[field.name])
                    for want, field in zip(wants, fields, strict=True)
                ]
