"""Inference of the names, types and number formats of a text file's columns."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

from mixem.data.files import cells
from mixem.data.files.base import Kind
from mixem.data.files.cells import Row, is_integer, is_number, is_text

# The headings that pandas and R write above row labels. A column that matches _COUNTER is an index
# only if it also counts the rows.
_INDEX = re.compile(r"(Unnamed: 0(\.\d+)?|\.\.\.1|__index_level_\d+__)")
_COUNTER = re.compile(r"X(\.\d+)?|index|level_0|row_?names")
# Enough cells to be sure of the decimal mark. The parser rejects a different mark later on.
_ENOUGH_CELLS = 20_000

Cells = Sequence[str]


def transposed(rows: list[Row], width: int) -> list[Cells]:
    return list(zip(*(row.cells for row in rows), strict=True)) or [()] * width


def counts_rows(column: Cells) -> bool:
    """Return whether a column holds consecutive integers that start at 0 or 1."""
    if not all(map(is_integer, column)):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(column)}
    return steps == {1} and int(column[0]) in (0, 1)


def holds_numbers(column: Cells) -> bool:
    """Return whether a column has numbers, and at least as many numbers as text cells."""
    with suppress(ValueError):  # fast path for the usual case
        if column and math.isfinite(sum(map(float, column))) and "_" not in "".join(column):
            return True
    numbers = sum(map(is_number, column))
    return numbers > 0 and numbers >= sum(map(is_text, column))


def has_labels(rows: list[Row], width: int) -> bool:
    """Return whether the first column holds text, in which case its cells may begin with #."""
    first = [row.cells[0] for row in rows if len(row.cells) == width]
    return not holds_numbers([cell for cell in first if not cell.startswith("#")])


def names_of(header: Row, columns: list[Cells]) -> list[str]:
    """Return a name for each column, with "" for a first or last column that has no heading."""
    names = [" ".join(cell.split()) for cell in header.cells]
    if len(names) == len(columns) - 1:
        names.insert(0 if "".join(columns[-1]).strip() else len(names), "")
    if len(names) != len(columns):
        raise ValueError(
            f"has {len(names)} names on line {header.line}, but rows of {len(columns)} cells"
        )
    return names


def is_index(name: str, first_cells: Cells) -> bool:
    """Return whether a column holds the row labels that pandas or R wrote."""
    return bool(_INDEX.fullmatch(name) or (_COUNTER.fullmatch(name) and counts_rows(first_cells)))


def kind_of(name: str, place: int, column: Cells) -> Kind:
    """Classify a column as empty, row labels, numbers or text. `place` is its position."""
    if all(map(cells.is_missing, column)):
        return Kind.EMPTY
    if (place == 0 and not name) or is_index(name, column):
        return Kind.INDEX
    return Kind.NUMBERS if holds_numbers(column) else Kind.TEXT


def sign_of(column: Cells) -> str:
    """Return the most common percent or currency sign on a column's numbers, or ""."""
    if not cells.SIGN.search("".join(column)):
        return ""
    signs = Counter(cells.sign_of(cell) for cell in column if is_number(cell))
    return max(filter(None, signs), key=signs.__getitem__, default="")


def decimal_of(rows: list[Row], numeric: list[int], delimiter: str) -> tuple[str, bool]:
    """Return the decimal mark of the `numeric` columns, and whether it is certain.

    Raises ValueError if the marks are mixed, or if a mark might be a thousands separator instead.
    """
    sure: dict[str, tuple[int, str]] = {}  # by mark, a cell that is a number only with that mark
    # By mark and column, a cell in which the mark could also be a thousands separator.
    unsure: dict[tuple[str, int], tuple[int, str]] = {}
    hundreds = set()  # the columns with three-digit integers, which suggest thousands
    for count, row in enumerate(rows):
        if sure and count * len(numeric) > _ENOUGH_CELLS:
            break
        for j in numeric:
            if "." not in (cell := row.cells[j]) and "," not in cell:
                if re.fullmatch(r"\D*\d{3}\D*", cell):
                    hundreds.add(j)
                continue
            marks = [mark for mark in ".," if cells.number(cell, mark) is not None]
            if len(marks) == 1:
                sure.setdefault(marks[0], (row.line, cell))
            elif marks and not cells.is_missing(cell):
                unsure.setdefault(("." if "." in cell else ",", j), (row.line, cell))
    if len(sure) == 2:
        (line, cell), (other_line, other) = sorted(sure.values())
        raise ValueError(
            f"mixes decimal marks: {cell!r} on line {line}, but {other!r} on line {other_line}"
        )
    if sure:
        return next(iter(sure)), True
    usual = "," if delimiter == ";" else "."
    for (mark, j), (line, cell) in unsure.items():
        if mark != usual or j in hundreds:
            raise ValueError(unsure_mark(cell, line))
    return (usual if unsure else "."), False


def unsure_mark(cell: str, line: int) -> str:
    """Return the error message for a cell whose mark may separate decimals or thousands."""
    return (
        f"has {cell!r} on line {line}, where {'.' if '.' in cell else ','!r} may mark decimals or "
        "thousands: give the decimal mark, as --decimal . or --decimal ,"
    )
