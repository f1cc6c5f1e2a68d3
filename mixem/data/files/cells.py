"""Rows and numbers, as people spell them."""

import csv
import io
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

SPACES = " "  # as a delimiter: any run of spaces and tabs
MISSING = ("", "NA", "N/A", "#N/A", "#NA", "#NV", "<NA>", "NaN", "-NaN", "NULL", "None", "\\N", ".")
_MISSING = {word.lower() for word in (*MISSING, "n.a.", "?", "-", "--", "\u2013", "\u2014")}
_SEPARATORS = "'\u2019 \u00a0\u202f\u2009"  # of thousands, beside the point or the comma
# The minus sign, and the full-width forms of East Asian keyboards.
_PLAIN = {0x2212: "-"} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}(?P<by>[{_SEPARATORS}{other}])\d{{3}}((?P=by)\d{{3}})*([{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    line: int  # where it ends, from 1
    cells: list[str]

    @property
    def is_blank(self) -> bool:
        return not "".join(self.cells).strip()


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    """But for lines without a cell. A `csv.Error` gets the line as its second argument."""
    lines: Iterator[str] = io.StringIO(text, newline="\n")
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells:
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise csv.Error(str(error), reader.line_num) from None


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def level(cell: str) -> str | None:
    """Of a column of text. "None" and "-" are ordinary answers there."""
    word = cell.strip()
    return None if word != "None" and word != "." and word in MISSING else word


def number(cell: str, decimal: str) -> float | None:
    """NaN for a missing cell, and None for text."""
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
    return None


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return not is_missing(cell) and not is_text(cell)


def is_text(cell: str) -> bool:
    return number(cell, ".") is None and number(cell, ",") is None


def is_name(cell: str) -> bool:
    """Text, but no mistyped number, date or spreadsheet's error."""
    is_error = re.fullmatch(r"\s*#[A-Z/0]+[!?]\s*", cell)
    has_letters, has_digits = re.search(r"[^\W\d_]", cell), re.search(r"\d", cell)
    return is_text(cell) and not is_error and bool(has_letters or not has_digits)


def is_integer(cell: str) -> bool:
    return re.fullmatch(r"\s*[+-]?\d{1,18}\s*", cell) is not None


def is_comment(row: Row, width: int) -> bool:
    first = row.cells[0]
    if not first.startswith("#") or is_missing(first):
        return False
    return len(row.cells) != width or re.match(r"#+( |$)", first) is not None
