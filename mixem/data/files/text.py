"""Delimited text, a block at a time.

A block goes to Arrow's parser, or else to NumPy's. Both round correctly, so they agree to the bit.
A block that they refuse is read cell by cell, which takes every spelling and can name the line.
"""

import csv
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from itertools import islice

import numpy as np

from mixem.data.files import cells
from mixem.data.files.base import Column, Format, Kind, TableFile, Want, values_of
from mixem.data.files.cells import SPACES
from mixem.data.files.dialect import ONE_COLUMN, sniff, unsure_mark
from mixem.data.files.streams import Lines, Source, decoded, is_utf8
from mixem.data.levels import Coded, coded, coded_values
from mixem.data.tables import arrow_categories

_BLOCK = 1 << 23  # bytes
_HEAD = 1 << 18
_WORTH_ARROW = 1 << 20  # on less, importing it takes longer than NumPy's parser
_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|mean|average):?\s*")


class TextFile(TableFile):
    def __init__(self, source: Source, given: Format) -> None:
        self.name, self.lines = source.name, Lines(source, given.encoding)
        head = b""
        for block in self.lines.blocks(_HEAD):
            if (head := head + block).count(b"\n") > 100 + (given.header or 0):
                break
        try:
            self.dialect = dialect = sniff(decoded(head), given)
        except ValueError as error:
            raise ValueError(f"{self.name} {error}") from None
        self.names, self.kinds, self.notes = dialect.names, dialect.kinds, dialect.notes
        self.has_header = dialect.header is not None
        if not is_utf8(head):
            self.note("read as Windows-1252: if names look wrong, give --encoding")

    def _blocks(self) -> Iterator[bytes]:
        """Without the lines above the rows."""
        left = self.dialect.skipped
        for block in self.lines.blocks(_BLOCK):
            start = 0
            while left and (end := block.find(b"\n", start)) >= 0:
                start, left = end + 1, left - 1
            if not left:
                yield block[start:]

    def _line(self, number: int, within: int) -> str:
        """Lines are counted only for a message."""
        before = sum(block.count(b"\n") for block in islice(self._blocks(), number))
        return f"line {self.dialect.skipped + before + within}"

    def chunks(self, wants: list[Want]) -> Iterator[list[Column]]:
        last = b""
        for number, block in enumerate(self._blocks()):
            if not block or block.isspace():
                continue
            last, last_number = block, number
            columns = self._quickly(block, wants) or self._carefully(block, number, wants)
            if len(values_of(columns[0])):
                yield columns
        if last:
            self._refuse_totals(last, last_number)

    def _refuse_totals(self, block: bytes, number: int) -> None:
        """A spreadsheet's last row, which would pass for data if its word is in a text column."""
        row, start = self._last_row(block)
        for j, cell in enumerate(row[: len(self.names)]):
            above = (other.cells[j] for other in self.dialect.body[:-1])
            if _TOTAL.fullmatch(cell) and not any(map(_TOTAL.fullmatch, above)):
                line = self._line(number, block.count(b"\n", 0, start) + 1)
                raise ValueError(f"{self.name}, {line}: remove this row, which is the {cell!r}")

    def _last_row(self, block: bytes) -> tuple[Sequence[str], int]:
        """Its cells and its place, above any comments and empty rows."""
        end = len(block)
        # A cell may be too long for this parser, and the quick ones have taken it.
        with suppress(csv.Error):
            while end > 0:
                start = block.rfind(b"\n", 0, end) + 1
                line = decoded(block[start:end].rstrip(b" \t\r,;|"))
                for row in cells.rows_of(line, self.dialect.delimiter):
                    if not (row.is_blank or cells.is_comment(row, len(self.names))):
                        return row.cells, start
                end = start - 1
        return (), 0

    def _quickly(self, block: bytes, wants: list[Want]) -> list[Column] | None:
        has_comment = b"#" in block and re.search(rb"(?m)^\s*#", block)
        if has_comment or (b'"' in block and block.count(b'"') % 2):
            return None
        has_words = any(want.as_text for want in wants)
        if has_words and self.dialect.delimiter != SPACES and b' "' in block:
            return None  # these parsers keep the quotation marks of a word after a space
        parsers = [self._by_numpy]
        if len(block) >= _WORTH_ARROW:
            if find_spec("pyarrow"):
                parsers.insert(0, self._by_arrow)
            elif len(block) >= _BLOCK:
                self.note("large files are read ten times faster with pyarrow installed")
        for parser in parsers:
            with suppress(ValueError):
                columns = parser(block, wants)
                return columns if self._are_sound(block, wants, columns) else None
        return None

    def _are_sound(self, block: bytes, wants: list[Want], columns: list[Column]) -> bool:
        values = [values_of(column) for column in columns]
        with np.errstate(all="ignore"):
            suspects = [j for j, own in enumerate(values) if not np.isfinite(own.sum())]
        if any(wants[j].refused(values[j]).any() for j in suspects):
            return False
        may_be_blank = len(suspects) == len(wants) and len(self.names) > 1
        return not (may_be_blank and re.search(rb'(?m)^[ \t",;|]+\r?$', block))

    def _by_arrow(self, block: bytes, wants: list[Want]) -> list[Column]:
        pyarrow, reader = import_module("pyarrow"), import_module("pyarrow.csv")
        if self.dialect.delimiter == SPACES and (b"  " in block or b"\t" in block):
            raise ValueError("Arrow takes no runs of spaces")
        words = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
        types = {str(want.column): words if want.as_text else pyarrow.float64() for want in wants}
        table = reader.read_csv(
            pyarrow.py_buffer(block),
            reader.ReadOptions(column_names=[str(j) for j in range(len(self.names))]),
            reader.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=b'"' in block),
            reader.ConvertOptions(
                column_types=types, include_columns=list(types), decimal_point=self.dialect.decimal,
                null_values=[*cells.MISSING, "nan", "null", "n/a"],
            ),
        )  # fmt: skip
        return [
            _as_levels(arrow_categories(column)) if want.as_text else column.to_numpy()
            for want, column in zip(wants, table.columns, strict=True)
        ]

    def _by_numpy(self, block: bytes, wants: list[Want]) -> list[Column]:
        text, delimiter = decoded(block), self.dialect.delimiter
        if self.dialect.decimal == ",":
            if "." in text or delimiter == "," or any(want.as_text for want in wants):
                raise ValueError("NumPy takes no decimal commas")
            text = text.replace(",", ".")
        # With a field for every column, NumPy checks the length of each row.
        fields = dict.fromkeys(range(len(self.names)), "U1")
        fields |= {want.column: "O" if want.as_text else "f8" for want in wants}
        with warnings.catch_warnings(action="ignore"):  # of an empty line
            table = np.loadtxt(
                text.splitlines(keepends=True) if '"' in text else text.split("\n"),
                [(str(j), kind) for j, kind in fields.items()],
                comments=None, delimiter=None if delimiter == SPACES else delimiter, quotechar='"',
                ndmin=1,
            )  # fmt: skip
        columns = [table[str(want.column)] for want in wants]
        return [
            _as_levels(coded_values(column)) if want.as_text else column.copy()
            for want, column in zip(wants, columns, strict=True)
        ]

    def _carefully(self, block: bytes, number: int, wants: list[Want]) -> list[Column]:
        width, decimal = len(self.names), self.dialect.decimal
        other_mark = "," if decimal == "." else "."
        is_guess = not self.dialect.is_decimal_sure
        found: list[list[object]] = [[] for _ in wants]
        text = decoded(block)
        try:
            for row in self._rows(text, number):
                if len(row.cells) != width:
                    raise ValueError(
                        f"{self.name}, {self._line(number, row.line)}: {len(row.cells)} cells, "
                        f"where the other rows have {width}"
                    )
                for want, values in zip(wants, found, strict=True):
                    cell = row.cells[want.column]
                    value = cells.level(cell) if want.as_text else cells.number(cell, decimal)
                    if not (isinstance(value, str) or (value is not None and math.isfinite(value))):
                        self._check(want, cell, value, number, row.line)
                    elif is_guess and other_mark in cell and not want.as_text:
                        self._check_thousands(cell, other_mark, number, row.line)
                    values.append(value)
        except csv.Error as error:
            message, line = error.args
            raise ValueError(f"{self.name}, {self._line(number, line)}: {message}") from None
        return [
            coded_values(np.array(values, object)) if want.as_text else np.array(values, float)
            for want, values in zip(wants, found, strict=True)
        ]

    def _rows(self, text: str, number: int) -> Iterator[cells.Row]:
        """Those of data. In a file of one column, a blank in quotes is a missing cell."""
        width, is_open, before = len(self.names), text.count('"') % 2, 0
        text = re.sub(r"(?m)^[ \t]+$", "", text) if width == 1 else text
        for row in cells.rows_of(text, self.dialect.delimiter):
            if is_open and any("\n" in cell for cell in row.cells):
                line = self._line(number, before + 1)
                raise ValueError(f"{self.name}, {line}: a quotation mark is not closed")
            before = row.line
            if row.is_blank and width > 1:
                if len(row.cells) > 1:
                    self.note("skipped rows whose cells are all empty")
            elif not cells.is_comment(row, width):
                yield row

    def _check_thousands(self, cell: str, mark: str, number: int, line: int) -> None:
        """Of a number with the other mark, where the first rows left the decimal mark open."""
        if cells.number(cell, mark) is not None:
            where = self._line(number, line)
            raise ValueError(f"{self.name} {unsure_mark(cell, where, mark)}")

    def _check(self, want: Want, cell: str, value: float | None, number: int, line: int) -> None:
        """Of a cell that is no word and no finite number."""
        is_missing = want.as_text or value != value
        is_allowed = not want.complete if is_missing else (want.unbounded and value is not None)
        if is_allowed:
            return
        hint = ""
        if value is None and cells.is_number(cell):
            hint = f" with the decimal mark {self.dialect.decimal!r} (see --decimal)"
        elif self.kinds[want.column] is Kind.TEXT and not is_missing:
            hint = ", and the column holds text"
        elif self.dialect.delimiter == ONE_COLUMN and not is_missing and re.search("[,;\t]", cell):
            hint = ", and the first rows have one column"
        where = self._line(number, line)
        raise self.bad_cell(where, want.column, None if is_missing else cell, hint)


def _as_levels(words: Coded) -> Coded:
    places = np.where(np.isnan(words.codes), -1, words.codes).astype(np.intp)
    return coded(places, [cells.level(word) for word in words.levels])
