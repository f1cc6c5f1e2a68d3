"""Delimited text files: from their bytes to a Sample."""

import argparse
import codecs
import csv
import io
import itertools
import sys
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Array, Floats
from mixem.cli.output import note
from mixem.data.sample import Sample

_DELIMITERS = ",;\t"
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
_INDEX_NAMES = {"", "Unnamed: 0"}  # what R and pandas put above their row labels
_LOOK_AHEAD = 1000  # rows


def column_list(words: str) -> list[str]:
    names = [name.strip() for name in next(csv.reader([words]), [])]
    if not names or len(set(names)) < len(names):
        raise argparse.ArgumentTypeError(f"{words!r} is not a list of different columns")
    return names


def _number(cell: str) -> float | None:
    """NaN for a missing cell, and None for text."""
    if cell.strip().lower() in _MISSING:
        return np.nan
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        return None


def _is_number(cell: str) -> bool:
    value = _number(cell)
    return value is not None and value == value


class Source:
    """A file with one delimiter. Without a header, its columns are named 1, 2 and so on."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == "-" else path
        if path == "-":
            self.content = sys.stdin.buffer.read()
        else:
            with open(path, "rb") as file:
                self.content = file.read()
        self.encoding = self._encoding()
        self.is_one_column = False  # where a blank cell is a whole row
        self.delimiter = max(_DELIMITERS, key=self._steady_width)
        self.is_one_column = self._steady_width(self.delimiter)[2] == 1
        head = list(itertools.islice(self._rows(self.delimiter), _LOOK_AHEAD))
        if not head:
            raise ValueError(f"{self.name} is empty")
        line, first = head[0]
        self.has_header = any(
            _number(cell) is None and (len(head) == 1 or self._holds_numbers(head[1:], j))
            for j, cell in enumerate(first)
        ) or not any(map(_is_number, first))
        self.skipped = line if self.has_header else line - 1
        self.names = [
            cell.strip() if self.has_header else str(j + 1) for j, cell in enumerate(first)
        ]
        self.head = head[self.has_header :]
        if not self.head:
            raise ValueError(f"{self.name} has a header but no rows")

    def _encoding(self) -> str:
        if self.content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        if b"\0" in self.content[:4096]:
            raise ValueError(f"{self.name} is not a text file")
        try:
            if not self.content.isascii():
                self.content.decode("utf-8")
        except UnicodeDecodeError:
            return "cp1252"
        return "utf-8-sig"

    def _text(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self.content), self.encoding, errors="replace")

    def _rows(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        """Those that are not empty, each with its line number."""
        reader = csv.reader(self._text(), delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                if row and (len(row) > 1 or row[0].strip() or self.is_one_column):
                    yield reader.line_num, row
        except csv.Error as error:
            raise ValueError(f"{self.name}, line {reader.line_num}: {error}") from None

    def _steady_width(self, delimiter: str) -> tuple[bool, bool, int]:
        widths = [len(row) for _, row in itertools.islice(self._rows(delimiter), 20)] or [0]
        return widths[0] > 1, len(set(widths)) == 1, widths[0]

    @staticmethod
    def _holds_numbers(rows: list[tuple[int, list[str]]], column: int) -> bool:
        values = [_number(row[column]) for _, row in rows if column < len(row)]
        numbers = sum(value is not None and value == value for value in values)
        return numbers > 0 and numbers >= values.count(None)

    def _index(self, name: str) -> int:
        if self.names.count(name) != 1:
            fault = "more than one" if name in self.names else "no"
            known = listing("column", [repr(each) for each in self.names], 12)
            raise ValueError(f"{self.name} has {fault} column {name!r}: it has {known}")
        return self.names.index(name)

    def _default_columns(self, others: list[str]) -> list[str]:
        chosen: list[str] = []
        left_out: list[str] = []
        for j, name in enumerate(self.names):
            if name not in others:
                fitted = name not in _INDEX_NAMES and self._holds_numbers(self.head, j)
                (chosen if fitted else left_out).append(name)
        if not chosen:
            raise ValueError(f"{self.name} has no column of numbers to fit")
        if left_out:
            note("note", f"left out {listing('column', list(map(repr, left_out)))}: text or labels")
        return chosen

    def _load(self, columns: list[int], kind: type) -> Array:
        with warnings.catch_warnings(action="ignore"):
            return np.loadtxt(
                self._text(), kind, comments=None, delimiter=self.delimiter, quotechar='"',
                skiprows=self.skipped, usecols=columns, ndmin=2,
            )  # fmt: skip

    def _body(self) -> Iterator[tuple[int, list[str]]]:
        for line, row in itertools.islice(self._rows(self.delimiter), self.has_header, None):
            if len(row) != len(self.names):
                raise ValueError(
                    f"{self.name}, line {line}: {len(row)} cells, where the first line has "
                    f"{len(self.names)}"
                )
            yield line, row

    def _cells(self, columns: list[int], complete: list[int]) -> Iterator[float]:
        for line, row in self._body():
            for j in columns:
                value = _number(row[j])
                if value is None or abs(value) == np.inf or (value != value and j in complete):
                    fault = (
                        "is missing" if value != value else f"{row[j]!r:.40} is no finite number"
                    )
                    raise ValueError(f"{self.name}, line {line}, column {self.names[j]!r}: {fault}")
                yield value

    def _numbers(self, columns: list[int], complete: list[int]) -> Floats:
        """By NumPy's parser if the file is clean, and otherwise cell by cell."""
        try:
            values: Floats = self._load(columns, float)
            delimiters = self.content.count(self.delimiter.encode())
            lines = len(values) + self.has_header
            if delimiters == lines * (len(self.names) - 1) and np.isfinite(values).all():
                return values
        except ValueError:
            pass
        return np.fromiter(self._cells(columns, complete), float).reshape(-1, len(columns))

    def _keys(self, column: int) -> Array:
        keys = []
        for line, row in self._body():
            if not row[column].strip():
                raise ValueError(f"{self.name}, line {line}: no key in {self.names[column]!r}")
            keys.append(sys.intern(row[column].strip()))
        if all(key.isdecimal() and len(key) < 18 and str(int(key)) == key for key in set(keys)):
            return np.array(keys, np.int64)  # so that 10 sorts after 9
        return np.array(keys, object)

    def sample(
        self,
        wanted: list[str] | None,
        weight: str | None,
        by: str | None,
        extras: Sequence[str] = (),
    ) -> tuple[Sample, Array | None, list[Floats]]:
        """The sample, its group keys, and the columns named as `extras`."""
        others = [name for name in (*extras, weight, by) if name is not None]
        keys = None if by is None else self._keys(self._index(by))
        complete = [self._index(name) for name in (*extras, weight) if name is not None]
        names = wanted or self._default_columns(others)
        columns = [self._index(name) for name in names]
        if len({*names, *others}) < len(names) + len(others):
            raise ValueError("a column can be only one of fitted, --weight, --by and the like")
        values = self._numbers(columns + complete, complete)
        sample = Sample(values[:, : len(names)], weight=values[:, -1] if weight else None)
        more = [values[:, len(names) + index] for index in range(len(extras))]
        return sample._with(columns=tuple(names) if self.has_header else None), keys, more
