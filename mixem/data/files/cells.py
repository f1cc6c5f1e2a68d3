"""Splitting of text into rows of cells, and parsing of numbers in their common spellings."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

SPACES = " "  # as a delimiter: any run of spaces and tabs
ONE_COLUMN = "\x1f"  # as a delimiter: a character that no file contains, so nothing is split
DITTO = '"'
SIGN = re.compile("[%$\u20ac\u00a3\u00a5\u20b9]")  # a percent or currency sign
_SIGNED = re.compile(rf"([+-]?)\s*{SIGN.pattern}\s*([+-]?[\d.,].*)|(.*\d)\s*{SIGN.pattern}")
MISSING = ("", "NA", "N/A", "#N/A", "#NA", "#NV", "<NA>", "NaN", "-NaN", "NULL", "None", "\\N", ".")
_MISSING = {word.lower() for word in (*MISSING, "n.a.", "?", "-", "--", "\u2013", "\u2014")}
_SEPARATORS = "'\u2019 \u00a0\u202f\u2009"  # thousands separators other than point and comma
# Maps the Unicode minus sign and the full-width forms of East Asian keyboards to ASCII.
_PLAIN = {0x2212: "-"} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
# For each decimal mark, the pattern of a number with thousands separators.
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}(?P<by>[{_SEPARATORS}{other}])\d{{3}}((?P=by)\d{{3}})*([{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    """One row of a text file, split into cells."""

    line: int  # the number of the line on which the row ends, from 1
    cells: list[str]

    @property
    def is_blank(self) -> bool:
        return not "".join(self.cells).strip()

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return sum(map(bool, map(str.strip, self.cells)))


def rows_of(text: str, delimiter: str, missing: Collection[str], width: int = 0) -> Iterator[Row]:
    """Split text into rows, skipping empty lines and replacing `missing` spellings by "NA".

    `width` is the number of columns, if known. A `csv.Error` is re-raised with the line number as
    its second argument.
    """
    lines: Iterator[str] = io.StringIO(text, newline="\n")
    if delimiter == SPACES:
        lines = (" ".join(filter(None, re.split("[ \t]", line.strip()))) + "\n" for line in lines)
    mark = re.escape(delimiter)
    ditto = re.compile(rf'(?m)(?<![^{mark}\n]) ?"(?= ?({mark}|$))')
    if DITTO in text and ditto.search(text.replace("\t", " ") if delimiter == SPACES else text):
        lines = _with_dittos_quoted(list(lines), delimiter, ditto, width)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells:
                row_cells = (
                    ["NA" if cell.strip() in missing else cell for cell in cells]
                    if missing
                    else cells
                )
                yield Row(reader.line_num, row_cells)
    except csv.Error as error:
        raise csv.Error(str(error), reader.line_num) from None


def _with_dittos_quoted(
    lines: list[str], delimiter: str, ditto: re.Pattern[str], width: int
) -> Iterator[str]:
    """Yield the lines with ditto marks escaped, so that they do not open a quoted cell.

    A cell that is a lone quotation mark is a ditto mark if its line and the next are complete rows.
    """
    counts = [line.count(delimiter) for line in lines]
    usual = Counter(n for n, line in zip(counts, lines, strict=True) if n and DITTO not in line)
    whole, is_open = (
        (width - 1 if width else max(usual, key=usual.__getitem__, default=0)) or -1,
        False,
    )
    for i, line in enumerate(lines):
        is_row = counts[i] == whole and (i + 1 == len(lines) or counts[i + 1] >= whole)
        yield (line := ditto.sub('""""', line) if is_row and not is_open else line)
        if line.count('"') % 2:
            is_open = not is_open and (line.startswith('"') or delimiter + '"' in line)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def level(cell: str) -> str | None:
    """Return a text cell's level, or None if it is missing. "None" and "-" are ordinary levels."""
    word = cell.strip()
    return None if word != "None" and word != "." and word in MISSING else word


def number(cell: str, decimal: str) -> float | None:
    """Parse a cell with the given decimal mark. Return NaN if it is missing, and None for text."""
    word = cell.strip() if cell.isascii() else cell.strip().translate(_PLAIN)
    if "_" not in word and (decimal == "." or "." not in word):
        try:
            return float(word.replace(decimal, "."))
        except ValueError:
            pass
    if is_missing(word):
        return math.nan
    if grouped := _GROUPED[decimal].fullmatch(word):
        return float(word.replace(grouped["by"], "").replace(decimal, "."))
    if (signed := _SIGNED.fullmatch(word)) and len(SIGN.findall(word)) == 1:
        return number("".join(signed.groups("")), decimal)
    return None


def either_number(cell: str) -> float:
    """Parse a cell with a decimal point if possible, and else a comma. Return NaN for text."""
    values = (value for mark in ".," if (value := number(cell, mark)) is not None)
    return next(values, math.nan)


def sign_of(cell: str) -> str:
    """Return the percent or currency sign in a cell, or "" if it has none."""
    sign = SIGN.search(cell if cell.isascii() else cell.translate(_PLAIN))
    return sign[0] if sign else ""


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with either decimal mark."""
    return not is_missing(cell) and not is_text(cell)


def is_text(cell: str) -> bool:
    """Return whether a cell is neither a number nor a missing value."""
    return number(cell, ".") is None and number(cell, ",") is None


def is_name(cell: str) -> bool:
    """Return whether a cell is text, other than a mistyped number, date or spreadsheet error."""
    is_error = re.fullmatch(r"\s*(#[A-Z/0]+[!?]|#{3,})\s*", cell)
    has_letters, has_digits = re.search(r"[^\W\d_]", cell), re.search(r"\d", cell)
    return is_text(cell) and not is_error and bool(has_letters or not has_digits)


def is_integer(cell: str) -> bool:
    return re.fullmatch(r"\s*[+-]?\d{1,18}\s*", cell) is not None


def is_comment(row: Row, width: int, *, has_labels: bool = True) -> bool:
    """Return whether a row is a comment, given the table's `width`.

    If the first column `has_labels`, a cell such as "# 7" in a complete row of numbers is a label.
    """
    first = row.cells[0]
    if not first.startswith("#") or is_missing(first):
        return False
    if len(row.cells) != width:
        return True
    if re.fullmatch("#{3,}", first) and width > 1:  # a spreadsheet's column that was too narrow
        return row.filled == 1
    is_row = is_integer(first[1:]) or any(map(is_number, row.cells[1:]))
    return not (is_row and has_labels) and re.match(r"#+( |$)", first) is not None
