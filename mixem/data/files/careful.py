"""The fallback parser for delimited text, which reads cell by cell.

It is slow, but accepts every supported spelling and can name the line of an invalid value.
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from mixem._support.text import counted, listing
from mixem.data.convert.levels import coded_values
from mixem.data.files import cells
from mixem.data.files.base import Column, Kind, TableFile, Want
from mixem.data.files.cells import DITTO, ONE_COLUMN, Row
from mixem.data.files.layout import Layout
from mixem.data.files.streams import decoded

_NOTES = {
    "blank": "skipped {rows} whose cells are all empty",
    "kept": "read {rows} whose cells are all empty as missing values",
    "comment": "skipped {lines} of comments, which begin with #",
    "hashed": "read {rows} with a # in front as data: remove any that are comments",
}


class CarefulParser:
    """A cell-by-cell parser for one pass over a text file, which counts the rows it skips."""

    def __init__(self, table: TableFile, layout: Layout, wants: list[Want]) -> None:
        self.table, self.layout, self.wants, self.width = table, layout, wants, len(layout.names)
        self.keeps_all_missing = table.keeps_all_missing and not any(w.complete for w in wants)
        # In a file of one column, an empty line is a missing value, unless the file is
        # double-spaced.
        lines = layout.body[-1].line - layout.body[0].line if layout.body else 0
        self.keeps_empty_lines = self.keeps_all_missing and self.width == 1
        self.keeps_empty_lines &= lines < 1.5 * len(layout.body)
        self.counts = Counter[str]()

    def _line_error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.table.name}, line {line}: {cause}")

    def rows(self, block: bytes, before: int) -> Iterator[Row]:
        """Split a block of text into rows. `before` is the number of lines above the block."""
        text, last = decoded(block), 0
        if self.width == 1:
            text = re.sub(r"(?m)^[ \t]*\n", '""\n' if self.keeps_empty_lines else "\n", text)
        is_open = text.count('"') % 2
        try:
            for line, row_cells in cells.rows_of(
                text, self.layout.delimiter, self.table.missing, self.width
            ):
                if line > last + 1 or is_open:
                    self._check_quotes(row_cells, before + line, is_open=bool(is_open))
                yield Row(before + (last := line), row_cells)
        except csv.Error as error:
            raise self._line_error(before + error.args[1], error.args[0]) from None

    def _check_quotes(self, row_cells: list[str], line: int, *, is_open: bool) -> None:
        """Raise ValueError if a multi-line cell seems to result from an unclosed quotation mark.

        It does if each of its lines would be a complete row. If the block has an odd number of
        quotation marks (`is_open`), it also does if it runs to the end or its row has the wrong
        width.
        """
        text = self.layout.delimiter.join(row_cells)
        lines = text.removesuffix("\n").split("\n")
        is_whole = [part.count(self.layout.delimiter) == self.width - 1 for part in lines]
        runs_to_end = is_open and text.endswith("\n")
        if "\n" in text and (
            runs_to_end or all(is_whole) or (is_open and len(row_cells) != self.width)
        ):
            raise self._line_error(line - len(lines) + 1, "a quotation mark is not closed")

    def is_data(self, row: Row) -> bool:
        """Return whether a row holds data rather than a comment or padding, and count it if not.

        In a file of one column, a quoted empty string is a missing value.
        """
        if row.is_blank and self.width > 1:
            is_kept = self.keeps_all_missing and len(row.cells) == self.width
            self.counts["kept" if is_kept else "blank"] += len(row.cells) > 1
            return is_kept
        if row.cells[0].startswith("#"):
            has_labels = self.layout.kinds[0] is not Kind.NUMBERS
            if cells.is_comment(row, self.width, has_labels=has_labels):
                self.counts["comment"] += 1
                return False
            self.counts["hashed"] += has_labels
        return True

    def count_padding(self, text: bytes) -> None:
        """Count the rows of empty cells in `text`, the padding after a block's last filled cell."""
        if (mark := self.layout.delimiter.encode()) != b" " and mark in text:
            self.counts["blank"] += sum(mark in line for line in text.split(b"\n")[1:])

    def note_counts(self) -> None:
        """Add notes to the table on skipped or kept rows, and on percent or currency signs."""
        for name, count in (+self.counts).items():
            words = {"rows": counted(count, "row"), "lines": counted(count, "line")}
            self.table.note(_NOTES[name].format(**words))
        signs, names = self.layout.signs, self.layout.names
        signed = [want.column for want in self.wants if signs[want.column] and not want.as_text]
        if signed:
            marks = " and ".join(dict.fromkeys(signs[j] for j in signed))
            columns = listing("column", [repr(names[j]) for j in signed])
            self.table.note(f"read the numbers in {columns} as they stand, without their {marks}")

    def columns(self, block: bytes, before: int) -> list[Column]:
        """Parse a block into the wanted columns. `before` is the number of lines above it."""
        values = []
        for row in filter(self.is_data, self.rows(block, before)):
            self._check_width(row)
            values.append([self._value(want, row) for want in self.wants])
        return self.as_columns(values)

    def as_columns(self, rows: list[list[object]]) -> list[Column]:
        found = zip(*rows, strict=True) if rows else [()] * len(self.wants)
        return [
            coded_values(np.array(values, object)) if want.as_text else np.array(values, float)
            for want, values in zip(self.wants, found, strict=True)
        ]

    def leniently(self, row: Row) -> tuple[list[object], str | None]:
        """Return a row's values, with invalid cells as missing, and its first error or None."""
        values, errors = list[object](), []
        self._check_width(row)
        for want in self.wants:
            try:
                values.append(self._value(want, row))
            except ValueError as error:
                values.append(None if want.as_text else math.nan)
                errors.append(str(error))
        return values, next(iter(errors), None)

    def _check_width(self, row: Row) -> None:
        if len(row.cells) != self.width:
            cause = f"{len(row.cells)} cells, where the other rows have {self.width}"
            raise self._line_error(row.line, cause)

    def _value(self, want: Want, row: Row) -> object:
        """Return the text or the number in one wanted cell of a row, or raise ValueError."""
        cell, layout = row.cells[want.column], self.layout
        if want.as_text:
            word = cells.level(cell)
            if word != DITTO and (word is not None or not want.complete):
                return word
            raise self._bad_cell(want, row, word)
        value, sign = cells.number(cell, layout.decimal), layout.signs[want.column]
        if value is not None and math.isfinite(value):
            # A bare 0.5 among percentages may mean 50%.
            cell_sign = cells.sign_of(cell)
            if cell_sign == sign or (not cell_sign and (sign != "%" or value == 0)):
                return value
            cause = f"{cell!r:.40} has {cell_sign or 'no sign'}, where others have {sign or 'none'}"
            raise self._line_error(row.line, f"in column {layout.names[want.column]!r}, {cause}")
        if (not want.complete) if value != value else (want.unbounded and value is not None):
            return value
        raise self._bad_cell(want, row, None if value != value else cell)

    def _bad_cell(self, want: Want, row: Row, cell: str | None) -> ValueError:
        """Return the error for an invalid cell, with a hint at its cause.

        None is a missing cell.
        """
        layout, hint = self.layout, ""
        if cell is None:
            written = row.cells[want.column].strip() if want.column < len(row.cells) else ""
            if written:
                hint = f", as {written!r:.40} marks a missing value: replace it"
        elif cell.strip() == DITTO:
            hint = ": write out the value that this ditto mark stands for"
        elif cell.startswith("###"):
            hint = ": widen that column in the spreadsheet, and save it again"
        elif cells.number(cell, layout.decimal) is None and cells.is_number(cell):
            hint = f" with the decimal mark {layout.decimal!r} (see --decimal)"
        elif layout.kinds[want.column] is Kind.TEXT:
            hint = ", and the column holds text"
        elif layout.delimiter == ONE_COLUMN and re.search("[,;\t]", cell):
            hint = ", and the first rows have one column"
        elif layout.header is None and layout.body and row.line == layout.body[0].line:
            hint = f": if this line has the names, give --header {row.line}"
        elif cells.is_text(cell):
            hint = " (see --missing)"
        return self.table.bad_entry(f"line {row.line}", want.column, cell, hint)
