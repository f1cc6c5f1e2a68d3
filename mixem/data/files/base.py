"""What every kind of file provides."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Floats, Mask
from mixem.data.convert.levels import Coded, in_rows, recoded, union
from mixem.data.files.spelling import spelt


class Format(NamedTuple):
    """What the user says of a file. None is for the content to tell."""

    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # its line, or 0 if there is none
    encoding: str | None = None
    sheet: str | None = None
    missing: Sequence[str] | None = None  # more spellings of a missing cell

    def allow(self, name: str, *settings: str) -> None:
        for setting, value in self._asdict().items():
            if value is not None and setting not in settings:
                raise ValueError(f"{name} is a kind of file that has no {setting} to choose")


class Kind(Enum):
    """What a column holds, as a note puts it."""

    NUMBERS = "numbers"
    TEXT = "text"
    INDEX = "row labels"
    EMPTY = "empty"
    CATEGORIES = "categories"  # numbers that name levels, which can be read as numbers too

    @property
    def names_levels(self) -> bool:
        return self in (Kind.TEXT, Kind.CATEGORIES)


class Want(NamedTuple):
    """A column to read."""

    column: int
    as_text: bool = False
    complete: bool = False  # no cell may be missing
    unbounded: bool = False  # a cell may be infinite

    def refused(self, values: Floats) -> Mask:
        if self.complete:
            return np.isnan(values) if self.unbounded else ~np.isfinite(values)
        return np.zeros(len(values), bool) if self.unbounded else np.isinf(values)


Column = Floats | Coded


def values_of(column: Column) -> Floats:
    return column.codes if isinstance(column, Coded) else column


def length(chunk: list[Column]) -> int:
    return len(values_of(chunk[0]))


def taken(column: Column, rows: Mask) -> Column:
    """Without the levels that only other rows have."""
    return in_rows(column, rows) if isinstance(column, Coded) else column[rows]


def join(pieces: Sequence[Column], out: Floats | None = None) -> Column:
    words = [piece for piece in pieces if isinstance(piece, Coded)]
    levels = union(piece.levels for piece in words) if words else ()
    values = np.concatenate(
        [recoded(p, levels) if isinstance(p, Coded) else p for p in pieces], out=out
    )
    return Coded(values, levels) if words else values


def joined(chunks: list[list[Column]]) -> list[Column]:
    return list(map(join, zip(*chunks, strict=True))) if chunks[1:] else chunks[0]


class Mark(NamedTuple):
    """Of one of the last rows, which may be a summary."""

    line: int
    is_odd: bool  # it is labelled unlike the others
    fault: str | None  # why it cannot be a row of data


class TableFile(ABC):
    """Without a header, its columns are named 1, 2 and so on."""

    name: str
    names: list[str]
    kinds: list[Kind]
    has_header: bool
    notes: list[str]  # for the user, on what was not taken at face value
    missing: Sequence[str] = ()
    ending: Sequence[Mark] = ()  # set before the last chunk, which then has just those rows
    stored_as_numbers: Sequence[int] = ()  # the columns that the file itself gives a numeric type
    keeps_all_missing = False  # as rows of missing cells

    @abstractmethod
    def chunks(self, wants: list[Want]) -> Iterator[list[Column]]:
        """All rows, some megabytes at a time. It can be called again."""

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for j, name in enumerate(self.names):
            places.setdefault(name, []).append(j)
        return places

    def index(self, name: str) -> int:
        if len(places := self._places.get(name, [])) != 1:
            fault = "more than one" if places else "no"
            known = listing("column", [repr(each) for each in self.names], 12)
            raise ValueError(f"{self.name} has {fault} column {name!r}: it has {known}")
        return places[0]

    def spelt(self, names: Sequence[str]) -> list[str]:
        """As this file has them, where they differ only in case or spacing."""
        return spelt(names, self._places)

    @property
    def numeric_names(self) -> list[str]:
        return [n for n, kind in zip(self.names, self.kinds, strict=True) if kind is Kind.NUMBERS]

    def expect_numbers(self, names: Collection[str]) -> None:
        """These columns are numbers to a model, or in other files of the same data.

        So they are read as numbers if they are stored so, even if empty or marked as categories.
        """
        wanted = set(self.spelt(list(names)))
        for j in self.stored_as_numbers:
            if self.names[j] in wanted and self.kinds[j] is not Kind.INDEX:
                self.kinds[j] = Kind.NUMBERS

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def bad_entry(self, where: str, column: int, cell: object, hint: str = "") -> ValueError:
        """None is a missing cell."""
        fault = "the cell is missing" if cell is None else f"{cell!r:.40} is no finite number"
        return ValueError(f"{self.name}, {where}, column {self.names[column]!r}: {fault}{hint}")


def numbered(count: int) -> list[str]:
    return [str(j + 1) for j in range(count)]


def library(module: str, name: str) -> Any:
    """One that the file of this name needs."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"to read {name}, install {package}: pip install {package}") from None


@contextmanager
def reading_as(name: str, kind: str) -> Iterator[None]:
    """A library has errors of many classes for a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{name} cannot be read as {kind}: {error}") from None
