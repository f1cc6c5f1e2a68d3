"""The reader of delimited text files, which works one block at a time.

A block goes to Arrow's parser, or else to NumPy's. Both round correctly, so they agree bit for bit.
A block that they reject is read cell by cell, which accepts every supported spelling and can name
the line of an error.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from mixem._support.text import counted
from mixem.data.convert.levels import Coded, coded, coded_values
from mixem.data.convert.tables import arrow_categories
from mixem.data.files import cells
from mixem.data.files.base import Column, Format, Mark, TableFile, Want, length, values_of
from mixem.data.files.careful import CarefulParser
from mixem.data.files.cells import SPACES, Row
from mixem.data.files.layout import ending, sniff
from mixem.data.files.layout.columns import decimal_of, unsure_mark
from mixem.data.files.streams import Lines, Source, decoded, is_utf8

_BLOCK = 1 << 23  # bytes
_HEAD = 1 << 18  # bytes read at a time to detect the layout
# For fewer bytes than this, importing Arrow takes longer than parsing with NumPy.
_WORTH_ARROW = 1 << 20
_WIDE = 2000  # from this many columns on, Arrow is also slower than NumPy
# A file may have _MOST_EMPTY lines without a row, plus _EMPTY_PER_ROW for each row. A spreadsheet
# may write a million of them.
_MOST_EMPTY, _EMPTY_PER_ROW = 2_000_000, 4
_THOUSANDS = rb"[%b]\d{3}(?![\d.])(?<=\d....)"


def _count_lines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _length_without(block: bytes, padding: bytes) -> int:
    """Return the length of `block` without trailing `padding` bytes, usually without copying it."""
    start = max(len(block) - 1000, 0)
    return (
        start + len(end) if (end := block[start:].rstrip(padding)) else len(block.rstrip(padding))
    )


class TextFile(TableFile):
    """A delimited or space-aligned text file, whose layout is detected from its first lines."""

    def __init__(self, source: Source, given: Format) -> None:
        self.name, self.lines = source.name, Lines(source, given.encoding)
        head = b""
        for block in self.lines.blocks(_HEAD):
            lines = _count_lines(head := head + block) - (given.header or 0)
            if lines > 100 or (lines > 10 and len(head) > _BLOCK):
                break
        try:
            self.layout = layout = sniff(decoded(head), given)
        except ValueError as error:
            raise ValueError(f"{self.name} {error}") from None
        self.names, self.kinds, self.notes = layout.names, layout.kinds, layout.notes
        self.has_header = layout.header is not None
        if not is_utf8(head):
            self.note("read as Windows-1252: if names look wrong, give --encoding")

    def _blocks(self) -> Iterator[tuple[bytes, int, int]]:
        """Yield blocks of text, skipping the lines above the first row of data.

        Each block comes with the number of lines before it, and the number up to its end.
        """
        before = 0
        for block in self.lines.blocks(_BLOCK):
            start = 0
            while before < self.layout.skipped and (end := block.find(b"\n", start)) >= 0:
                start, before = end + 1, before + 1
            if before >= self.layout.skipped:
                yield (block := block[start:]), before, (before := before + _count_lines(block))

    def chunks(self, wants: list[Want]) -> Iterator[list[Column]]:
        """Yield the wanted columns, one block of text at a time.

        The last lines of each block are held until the next block, since the table may end among
        them.
        """
        parser, rows, spare = CarefulParser(self, self.layout, wants), 0, 0
        mark = self.layout.delimiter.encode()
        padding = b" \t\r\n".replace(mark, b"") + mark * (not parser.keeps_all_missing)
        last, first_line, self.ending = b"", self.layout.skipped, ()
        for block, before, after in self._blocks():
            filled = _length_without(block, padding)
            spare += (len(block) - filled) // 16  # long lines of padding count for more
            if filled:
                self._check_marks(block, before, parser)
                gap = b"\n" * (before - first_line - _count_lines(last)) if last else b""
                end = block.find(b"\n", filled) + 1 or len(block)
                body, first_line = (
                    b"".join([last, gap, memoryview(block)[:end]]),
                    first_line if last else before,
                )
                body, last = body[: (start := ending.start_of_last_lines(body))], body[start:]
                if body and not body.isspace():
                    columns = self._quickly(body, wants) or parser.columns(body, first_line)
                    if count := length(columns):
                        rows += count
                        yield columns
                first_line = after - _count_lines(block[end:]) - _count_lines(last)
            parser.count_padding(block[filled:])
            if before + spare + _count_lines(block[filled:]) > _MOST_EMPTY + _EMPTY_PER_ROW * rows:
                raise ValueError(f"{self.name} has over {_MOST_EMPTY:,} lines without a row")
        yield from self._last_rows(list(parser.rows(last, first_line)), parser)
        parser.note_counts()

    def _last_rows(self, rows: list[Row], parser: CarefulParser) -> Iterator[list[Column]]:
        """Yield the file's last rows without footnotes, and describe them in `ending`.

        Errors in these rows are deferred, because the rows may turn out to be summaries.
        """
        if footnotes := ending.count_footnotes(rows, self.layout):
            self.note(f"skipped {counted(footnotes, 'line')} of text below the rows")
        marks, values = [], []
        for row in filter(parser.is_data, rows[: len(rows) - footnotes]):
            found, error = parser.leniently(row)
            if name := ending.summary_name(row, self.layout):
                error = f"{self.name}, line {row.line}: remove this row, which is the {name!r}"
            marks.append(Mark(row.line, bool(error) or ending.lacks_label(row, self.layout), error))
            values.append(found)
        self.ending = marks
        if values:
            yield parser.as_columns(values)

    def _check_marks(self, block: bytes, before: int, parser: CarefulParser) -> None:
        """Check a block's decimal marks, if the first rows left the mark uncertain.

        In that case a later cell such as 1.200 may contain a thousands separator.
        """
        layout = self.layout
        if layout.is_decimal_sure:
            return
        seen = "".join(row.cells[j] for row in layout.body for j in layout.numeric)
        marks = {mark for mark in ".," if mark not in seen and mark.encode() in block}
        marks -= {layout.delimiter} if b'"' not in block else set()
        if not any(re.search(_THOUSANDS % mark.encode(), block) for mark in marks):
            return
        lines = [line if b"." in line or b"," in line else b"" for line in block.split(b"\n")]
        rows = parser.rows(b"\n".join(lines), before)
        try:
            marked = [row for row in rows if len(row.cells) == len(self.names)]
        except ValueError:  # the parser will report the error
            return
        try:
            mark, is_sure = decimal_of(layout.body + marked, layout.numeric, layout.delimiter)
            for row in marked if mark != layout.decimal else []:
                for cell in (row.cells[j] for j in layout.numeric if mark in row.cells[j]):
                    raise ValueError(unsure_mark(cell, row.line))
        except ValueError as error:
            raise ValueError(f"{self.name} {error}") from None
        layout.is_decimal_sure = is_sure

    def _quickly(self, block: bytes, wants: list[Want]) -> list[Column] | None:
        """Parse a block with Arrow or NumPy, or return None if it needs the careful parser."""
        has_comment = b"#" in block and re.search(rb"(?m)^[ \t]*#", block)
        has_quotes = b'"' in block
        if has_comment or (has_quotes and block.count(b'"') % 2):
            return None
        has_words = any(want.as_text for want in wants)
        if has_quotes and has_words and self.layout.delimiter != SPACES and b' "' in block:
            return None  # these parsers keep the quotation marks of a word after a space
        if any(self.layout.signs[want.column] for want in wants):
            return None
        parsers = [self._by_numpy]
        if len(block) >= _WORTH_ARROW and len(self.names) < _WIDE:
            if find_spec("pyarrow"):
                parsers.insert(0, self._by_arrow)
            elif len(block) >= _BLOCK // 2:
                self.note("large files are read ten times faster with pyarrow installed")
        for parser in parsers:
            with suppress(ValueError):
                columns = parser(block, wants)
                # Stray quotation marks can join rows, and an empty line can be a missing cell.
                counts_lines = has_quotes or (self.keeps_all_missing and len(self.names) == 1)
                if counts_lines and length(columns) < _count_lines(block):
                    return None
                return columns if self._are_valid(block, wants, columns) else None
        return None

    def _are_valid(self, block: bytes, wants: list[Want], columns: list[Column]) -> bool:
        """Return whether a fast parser's result has no forbidden value and no empty row."""
        values = [values_of(column) for column in columns]
        with np.errstate(all="ignore"):
            suspects = [j for j, numbers in enumerate(values) if not np.isfinite(numbers.sum())]
        if any(wants[j].refused(values[j]).any() for j in suspects):
            return False
        may_be_blank = len(suspects) == len(wants) and len(self.names) > 1
        return not (may_be_blank and re.search(rb'(?m)^[ \t",;|]+\r?$', block))

    def _by_arrow(self, block: bytes, wants: list[Want]) -> list[Column]:
        pyarrow, reader = import_module("pyarrow"), import_module("pyarrow.csv")
        if self.layout.delimiter == SPACES and (b"  " in block or b"\t" in block):
            raise ValueError("Arrow takes no runs of spaces")
        words = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
        types = {str(want.column): words if want.as_text else pyarrow.float64() for want in wants}
        table = reader.read_csv(
            pyarrow.py_buffer(block),
            reader.ReadOptions(column_names=[str(j) for j in range(len(self.names))]),
            reader.ParseOptions(delimiter=self.layout.delimiter, newlines_in_values=b'"' in block),
            reader.ConvertOptions(
                column_types=types, include_columns=list(types), decimal_point=self.layout.decimal,
                null_values=[*cells.MISSING, "nan", "null", "n/a"],
            ),
        )  # fmt: skip
        return [
            _as_levels(arrow_categories(column)) if want.as_text else column.to_numpy()
            for want, column in zip(wants, table.columns, strict=True)
        ]

    def _by_numpy(self, block: bytes, wants: list[Want]) -> list[Column]:
        text, delimiter = decoded(block), self.layout.delimiter
        if self.layout.decimal == ",":
            if "." in text or delimiter == "," or any(want.as_text for want in wants):
                raise ValueError("NumPy takes no decimal commas")
            text = text.replace(",", ".")
        # With a field for every column, NumPy checks the length of each row.
        fields = dict.fromkeys(range(len(self.names)), "U1")
        fields |= {want.column: "O" if want.as_text else "f8" for want in wants}
        with warnings.catch_warnings(action="ignore"):  # NumPy warns about an empty line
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


def _as_levels(words: Coded) -> Coded:
    """Strip whitespace from the levels of a text column, and recognise its missing values."""
    places = np.where(np.isnan(words.codes), -1, words.codes).astype(np.intp)
    return coded(places, [cells.level(word) for word in words.levels])
