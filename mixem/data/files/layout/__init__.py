"""Detection of a text file's layout from its first lines: where the table is, and its types.

If two interpretations would give different numbers, an error asks the user to choose.
"""

import re
from dataclasses import dataclass

from mixem.data.files.base import Format, Kind, numbered
from mixem.data.files.cells import ONE_COLUMN, Row, is_comment
from mixem.data.files.layout import columns
from mixem.data.files.layout.delimiter import find_delimiter, first_rows, usual_width
from mixem.data.files.layout.header import find_header

_LOOK_AHEAD = 1000  # the number of rows from which the layout is inferred


@dataclass
class Layout:
    """The delimiter, decimal mark, header and column types of a text file."""

    delimiter: str
    decimal: str
    is_decimal_sure: bool  # the mark was given, or some cell is a number only with that mark
    skipped: int  # the number of lines before the first row of data
    header: Row | None
    names: list[str]
    kinds: list[Kind]
    signs: list[str]  # the percent or currency sign on each column's numbers, or ""
    body: list[Row]  # the first rows of data
    notes: list[str]

    @property
    def numeric(self) -> list[int]:
        return [j for j, kind in enumerate(self.kinds) if kind is Kind.NUMBERS]


def sniff(text: str, given: Format) -> Layout:
    """Infer the Layout from the start of a file's text, respecting the `given` settings.

    The message of a ValueError is worded to follow the file's name, which the caller prepends.
    """
    delimiter, start = given.delimiter, 0
    if announced := re.match(r"(?i)sep=(.)\n", text):  # Excel's declaration of the delimiter
        delimiter, start = delimiter or announced[1], 1
    start = max(start, (given.header or 1) - 1)
    delimiter = delimiter or find_delimiter(text, start, given)
    rows, notes = first_rows(text, delimiter, start, _LOOK_AHEAD, given), list[str]()
    if not rows:
        raise ValueError(f"has no line {given.header}" if given.header else "is empty")
    width = usual_width(rows)
    if given.header is None:
        header, body = find_header(rows, width, text.split("\n", rows[-1].line), delimiter, notes)
    elif given.header and rows[0].line != given.header:
        raise ValueError(f"has no header on line {given.header}, which is empty")
    else:
        header, body = (rows[0], rows[1:]) if given.header else (None, rows)
    first = body[0].line if body else 0
    above = [row.line for row in rows if row.line < first]
    if title := [line for line in above if not (header and line == header.line)]:
        many = f"{len(title)} lines above the rows, from line {title[0]}"
        notes.append(f"skipped {many if title[1:] else f'line {title[0]}, above the rows'}")

    has_labels = columns.has_labels(body, width)
    if not (body := [row for row in body if not is_comment(row, width, has_labels=has_labels)]):
        raise ValueError("has a header but no rows")
    whole = [row for row in body if len(row.cells) == width]
    cells = columns.transposed(whole, width)
    names = numbered(width) if header is None else columns.names_of(header, cells)
    kinds = [columns.kind_of(name, j, cells[j]) for j, name in enumerate(names)]
    layout = Layout(
        delimiter, given.decimal or ".", True, max([start, *above]), header,
        [name or str(j + 1) for j, name in enumerate(names)], kinds,
        list(map(columns.sign_of, cells)), whole, notes,
    )  # fmt: skip
    if given.decimal is None:
        layout.decimal, layout.is_decimal_sure = columns.decimal_of(
            whole, layout.numeric, delimiter
        )
        if delimiter == ONE_COLUMN and layout.decimal == ",":
            notes.append("read as one column with decimal commas: for two, give --delimiter ,")
    return layout
