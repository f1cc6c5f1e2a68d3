"""The interface that every file format implements, and helpers for chunks of columns."""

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
    """The format settings that the user gave for a file. None means to detect the setting."""

    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # the line number of the header, or 0 if there is none
    encoding: str | None = None
    sheet: str | None = None
    missing: Sequence[str] | None = None  # additional spellings of a missing value

    def allow(self, name: str, *settings: str) -> None:
        """Raise ValueError if any setting other than `settings` was given for the file `name`."""
        for setting, value in self._asdict().items():
            if value is not None and setting not in settings:
                raise ValueError(f"{name} is a kind of file that has no {setting} to choose")


class Kind(Enum):
    """The type of a column's contents. Each value is the wording used in notes to the user."""

    NUMBERS = "numbers"
    TEXT = "text"
    INDEX = "row labels"
    EMPTY = "empty"
    CATEGORIES = "categories"  # numeric categories, which can also be read as numbers

    @property
    def names_levels(self) -> bool:
        return self in (Kind.TEXT, Kind.CATEGORIES)


class Want(NamedTuple):
    """A request to read one column, with the conditions that its values must meet."""

    column: int
    as_text: bool = False
    complete: bool = False  # no cell may be missing
    unbounded: bool = False  # a cell may be infinite

    def refused(self, values: Floats) -> Mask:
        """Return a mask of the values that are missing or infinite where that is not allowed."""
        if self.complete:
            return np.isnan(values) if self.unbounded else ~np.isfinite(values)
        return np.zeros(len(values), bool) if self.unbounded else np.isinf(values)


Column = Floats | Coded


def values_of(column: Column) -> Floats:
    return column.codes if isinstance(column, Coded) else column


def length(chunk: list[Column]) -> int:
    """Return the number of rows in a chunk."""
    return len(values_of(chunk[0]))


def taken(column: Column, rows: Mask) -> Column:
    """Return the selected rows of a column, dropping any levels that they do not use."""
    return in_rows(column, rows) if isinstance(column, Coded) else column[rows]


def join(pieces: Sequence[Column], out: Floats | None = None) -> Column:
    """Concatenate the pieces of one column, recoding categorical ones to common levels."""
    words = [piece for piece in pieces if isinstance(piece, Coded)]
    levels = union(piece.levels for piece in words) if words else ()
    values = np.concatenate(
        [recoded(p, levels) if isinstance(p, Coded) else p for p in pieces], out=out
    )
    return Coded(values, levels) if words else values


def joined(chunks: list[list[Column]]) -> list[Column]:
    """Concatenate several chunks into one, column by column."""
    return list(map(join, zip(*chunks, strict=True))) if chunks[1:] else chunks[0]


class Mark(NamedTuple):
    """What is known about one of a file's last rows, which may be a summary such as a total."""

    line: int
    is_odd: bool  # its label differs in kind from those of the other rows
    fault: str | None  # the error message, if it cannot be a row of data


class TableFile(ABC):
    """A table in a file of any format, which is read in chunks of rows.

    If the file has no header, its columns are named 1, 2 and so on.
    """

    name: str
    names: list[str]
    kinds: list[Kind]
    has_header: bool
    notes: list[str]  # messages for the user about anything that was not read literally
    missing: Sequence[str] = ()
    ending: Sequence[Mark] = ()  # set before the last chunk, which holds exactly these rows
    stored_as_numbers: Sequence[int] = ()  # the columns that the file itself gives a numeric type
    keeps_all_missing = False  # whether rows of empty cells are kept, as missing values

    @abstractmethod
    def chunks(self, wants: list[Want]) -> Iterator[list[Column]]:
        """Yield the wanted columns of all rows, a few megabytes at a time.

        Each call starts anew.
        """

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for j, name in enumerate(self.names):
            places.setdefault(name, []).append(j)
        return places

    def index(self, name: str) -> int:
        """Return the position of the column `name`, or raise ValueError if it is not unique."""
        if len(places := self._places.get(name, [])) != 1:
            how_many = "more than one" if places else "no"
            known = listing("column", [repr(each) for each in self.names], 12)
            raise ValueError(f"{self.name} has {how_many} column {name!r}: it has {known}")
        return places[0]

    def spelt(self, names: Sequence[str]) -> list[str]:
        """Return the names as this file spells them, where they differ only in case or spacing."""
        return spelt(names, self._places)

    @property
    def numeric_names(self) -> list[str]:
        return [n for n, kind in zip(self.names, self.kinds, strict=True) if kind is Kind.NUMBERS]

    def expect_numbers(self, names: Collection[str]) -> None:
        """Declare columns numeric, because they are so in a model or in other files of the data.

        If the file stores them as numbers, they are then read as numbers even if they are empty or
        marked as categories.
        """
        wanted = set(self.spelt(list(names)))
        for j in self.stored_as_numbers:
            if self.names[j] in wanted and self.kinds[j] is not Kind.INDEX:
                self.kinds[j] = Kind.NUMBERS

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def bad_entry(self, where: str, column: int, cell: object, hint: str = "") -> ValueError:
        """Return the error for an invalid cell. `cell` is None if the value is missing."""
        cause = "the cell is missing" if cell is None else f"{cell!r:.40} is no finite number"
        return ValueError(f"{self.name}, {where}, column {self.names[column]!r}: {cause}{hint}")


def numbered(count: int) -> list[str]:
    return [str(j + 1) for j in range(count)]


def library(module: str, name: str) -> Any:
    """Import an optional module needed to read the file `name`, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"to read {name}, install {package}: pip install {package}") from None


@contextmanager
def reading_as(name: str, kind: str) -> Iterator[None]:
    """Convert any error from a library that reads a damaged file into a ValueError.

    Such libraries raise exceptions of many different classes.
    """
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{name} cannot be read as {kind}: {error}") from None
