"""How a text file is laid out, judged from its first lines.

Where two readings would give different numbers, it asks.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

from mixem.data.files import cells
from mixem.data.files.base import Format, Kind, numbered
from mixem.data.files.cells import SPACES, Row, is_integer, is_name, is_number, is_text

LOOK_AHEAD = 1000  # rows
_GLANCE = 60  # rows, to tell the delimiter by
_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # in order of preference
ONE_COLUMN = "\x1f"  # as a delimiter: one that no file has
# Above the row labels of pandas and R. The second kind must also count the rows.
_INDEX = re.compile(r"(Unnamed: 0(\.\d+)?|\.\.\.1|__index_level_\d+__)")
_DATE = re.compile(r"\s*\d+([-/.])\d+\1\d+[\d :]*|\s*\d+[-/:]\d+\s*")  # or a range
_HASHED_NAME = re.compile(r"#[^\W\d](?![A-Z/0]*[!?])")  # as NumPy writes it, but not #DIV/0!
_COUNTER = re.compile(r"X(\.\d+)?|index|level_0|row_?names")


@dataclass
class Dialect:
    delimiter: str
    decimal: str
    is_decimal_sure: bool  # it was given, or a cell is a number with that mark alone
    skipped: int  # lines before the first row of data
    header: Row | None
    names: list[str]
    kinds: list[Kind]
    body: list[Row]  # the first rows
    notes: list[str]


def sniff(text: str, given: Format) -> Dialect:
    """A ValueError's message is to follow the file's name."""
    delimiter, start = given.delimiter, 0
    if announced := re.match(r"(?i)sep=(.)\n", text):  # Excel's
        delimiter, start = delimiter or announced[1], 1
    start = max(start, (given.header or 1) - 1)
    delimiter = delimiter or _delimiter(text, start, given.decimal)
    rows = _rows(text, delimiter, start, LOOK_AHEAD)
    if not rows:
        raise ValueError(f"has no line {given.header}" if given.header else "is empty")
    width = _width(rows)
    if given.header is None:
        header, body = _split(rows, width, text.split("\n", rows[-1].line), delimiter)
    elif given.header and rows[0].line != given.header:
        raise ValueError(f"has no header on line {given.header}, which is empty")
    else:
        header, body = (rows[0], rows[1:]) if given.header else (None, rows)
    first = body[0].line if body else 0
    body = [row for row in body if not cells.is_comment(row, width)]
    if not body:
        raise ValueError("has a header but no rows")
    whole = [row for row in body if len(row.cells) == width]
    columns = [[row.cells[j] for row in whole] for j in range(width)]
    names = numbered(width) if header is None else _names(header, columns)
    kinds = [_kind(name, j, columns[j]) for j, name in enumerate(names)]
    names = [name or str(j + 1) for j, name in enumerate(names)]

    title = [row for row in rows if row.line < first and not (header and row.line == header.line)]
    notes = []
    if len(title) == 1:
        notes.append(f"skipped line {title[0].line}, above the rows")
    elif title:
        notes.append(f"skipped {len(title)} lines above the rows, from line {title[0].line}")
    numeric = [j for j, kind in enumerate(kinds) if kind is Kind.NUMBERS]
    decimal, is_sure = given.decimal, True
    if decimal is None:
        decimal, is_sure = _decimal(whole, numeric, delimiter)
    if delimiter == ONE_COLUMN and decimal == "," and not given.decimal:
        notes.append("read as one column with decimal commas: for two, give --delimiter ,")
    skipped = max([start, *(row.line for row in rows if row.line < first)])
    return Dialect(delimiter, decimal, is_sure, skipped, header, names, kinds, whole, notes)


def _rows(text: str, delimiter: str, start: int, most: int) -> list[Row]:
    rows = (row for row in cells.rows_of(text, delimiter) if row.line > start and not row.is_blank)
    try:
        return list(islice(rows, most))
    except csv.Error as error:
        raise ValueError(f"cannot be read at line {error.args[1]}: {error.args[0]}") from None


def _width(rows: list[Row]) -> int:
    """That of most rows with numbers. Between equals, the first's."""
    plain = [row for row in rows if not row.cells[0].startswith("#")] or rows
    filled = [row for row in plain if any(map(is_number, row.cells))] or plain
    return Counter(len(row.cells) for row in filled).most_common(1)[0][0]


def _delimiter(text: str, start: int, decimal: str | None) -> str:
    """The one that leaves numbers in rows of one width."""
    scores: dict[str, tuple[bool, ...]] = {}
    may_be_one = '",' not in text  # that comma is no decimal mark
    for delimiter in (*_DELIMITERS, *[ONE_COLUMN] * may_be_one):
        try:
            rows = _rows(text, delimiter, start, _GLANCE)
        except ValueError:
            continue
        if not rows or ((width := _width(rows)) > 1) == (delimiter == ONE_COLUMN):
            continue
        rows = [row for row in rows if not cells.is_comment(row, width)] or rows
        later = rows[len(rows) // 2 :]  # below any title
        whole = [row for row in later if len(row.cells) == width]
        is_steady = len(whole) >= 0.8 * len(later)
        has_numbers = 2 * sum(any(map(is_number, row.cells)) for row in whole) > len(whole)
        if delimiter == ONE_COLUMN:  # some pairs look like one number with thousands
            has_numbers &= 10 * sum(is_text(row.cells[0]) for row in whole) < len(whole)
        if delimiter == "," and may_be_one and _is_one_column(rows, decimal):
            return ONE_COLUMN
        has_debris = 2 * sum(any(map(_is_debris, row.cells)) for row in whole) > len(whole)
        fits_header = any(
            len(row.cells) == width and all(map(is_name, filter(None, row.cells)))
            for row in rows[: max(len(rows) // 2, 1)]
        )
        is_table = is_steady and has_numbers
        scores[delimiter] = (is_table, is_table and not has_debris, is_steady, fits_header)
    return max(scores, key=scores.__getitem__, default=",")


def _is_debris(cell: str) -> bool:
    """What a decimal comma leaves when it is taken for the delimiter."""
    return is_text(cell) and re.fullmatch(r"[\d.eE+-]+(\s*[ \t;|]\s*[\d.eE+-]+)+", cell) is not None


def _is_one_column(rows: list[Row], decimal: str | None) -> bool:
    """Whether the commas that split these rows are the decimal marks of a single column."""
    pairs = [row.cells for row in rows if len(row.cells) == 2 and is_integer(row.cells[0])]
    others = [row for row in rows if len(row.cells) > 1 and row.cells not in pairs]
    if decimal == "." or not pairs or (others and others[-1].line > rows[len(rows) // 2].line):
        return False
    if not all(re.fullmatch(r"\d+([eE][+-]?\d+)?", digits) for _, digits in pairs):
        return False
    if decimal == ",":
        return True
    if any(len(row.cells) == 2 for row in others) or _counts_rows([whole for whole, _ in pairs]):
        return False
    alone = [row for row in rows if len(row.cells) == 1 and not row.cells[0].startswith("#")]
    has_zeros = any(re.match(r"0\d", digits) for _, digits in pairs)
    if alone and not has_zeros and not any(is_number(row.cells[0]) for row in alone):
        ends_in_zero = [digits.endswith("0") for _, digits in pairs]
        if any(ends_in_zero) and len({len(digits) for _, digits in pairs}) > 1:
            return False  # no program writes both 1,50 and 1,5
    return bool(alone) or has_zeros


def _counts_rows(column: list[str], *, gaps: bool = False) -> bool:
    if not all(map(is_integer, column)):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(column)}
    return min(steps, default=1) > 0 if gaps else steps == {1} and int(column[0]) in (0, 1)


def _holds_numbers(column: list[str]) -> bool:
    numbers = sum(map(is_number, column))
    return numbers > 0 and numbers >= sum(map(is_text, column))


def _split(
    rows: list[Row], width: int, lines: list[str], delimiter: str
) -> tuple[Row | None, list[Row]]:
    """The header and the rows of data. A title above them, and units between, are dropped."""
    plain = [row for row in rows if len(row.cells) == width and not cells.is_comment(row, width)]
    begun = next((i for i, row in enumerate(plain) if any(map(is_number, row.cells))), 1)
    later = plain[begun + 1 :] or plain[begun:]
    numeric = [j for j in range(width) if _holds_numbers([row.cells[j] for row in later])]

    def is_data(row: Row) -> bool:
        return row in plain and not any(is_text(row.cells[j]) for j in numeric)

    def has_numbers(row: Row) -> bool:
        return any(is_number(row.cells[j]) for j in numeric)

    if not numeric:
        first = rows.index(plain[0]) if plain else 0
        return rows[first], rows[first + 1 :]
    first = next((i for i, r in enumerate(rows) if is_data(r) and has_numbers(r)), len(rows))
    columns = [[row.cells[j] for row in later] for j in range(width)]
    headers = {
        i: header
        for i, row in enumerate(rows[:first])
        if (header := _as_header(row, columns, numeric, lines[row.line - 1], delimiter))
    }
    if headers:
        last = max(headers)
        while last - 1 in headers and _may_be_data(rows[last], rows[last - 1], numeric):
            last -= 1
        labels = [headers[last].cells[j] for j in numeric]
        is_below = last - 1 in headers and (_are_units(labels) or len(set(labels)) < len(labels))
        header, body = headers[last - is_below], rows[last + 1 :]
        if body and not is_below and width == len(body[0].cells) and _are_units(body[0].cells):
            body = body[1:]
        return header, body
    # Whatever might be a faulty row of data is taken for one, so that it is refused.
    first = next(i for i, row in enumerate(rows) if row in plain or all(map(is_number, row.cells)))
    if is_data(rows[first]) and _has_numbers_for_names(rows[first], columns, numeric):
        return rows[first], rows[first + 1 :]
    return None, rows[first:]


def _are_units(labels: list[str]) -> bool:
    """In brackets, or else a rule under the header."""
    return all(re.fullmatch(r"\s*([(\[]\D.*[)\]]|[-=:_]*)\s*", label) for label in labels)


def _may_be_data(row: Row, above: Row, numeric: list[int]) -> bool:
    """Of a possible header right below another: it may be a first row with a stray word."""
    own = [row.cells[j] for j in numeric if j < len(row.cells)]
    has_number = any(is_number(cell) or re.search(r"(?<![^\W\d])\d[.,]\d", cell) for cell in own)
    return has_number and row.line == above.line + 1


def _as_header(
    row: Row, columns: list[list[str]], numeric: list[int], line: str, delimiter: str
) -> Row | None:
    """With a cell for each column, if it has a name for each column of numbers."""
    labels, width = list(row.cells), len(columns)
    if cells.is_comment(row, width) or _HASHED_NAME.match(line):
        labels[0] = labels[0].lstrip("# ")
        labels = labels[1:] if delimiter == SPACES and not labels[0] else labels
    is_aligned = delimiter == SPACES and re.search(r"^\s|\s\s|\t", line)
    if is_aligned and len(labels) > width:  # names with spaces
        labels = re.split(r"\s{2,}|\t", line.lstrip("#").strip())
    while len(labels) > width and not labels[-1].strip():
        labels.pop()
    if len(labels) == width - 1 and not "".join(columns[-1]).strip():
        labels.append("")
    elif len(labels) == width - 1 and len(set(columns[0])) == len(columns[0]):  # as R writes it
        is_quoted = line.startswith('"') and all(map(is_integer, columns[0]))
        if 0 not in numeric or is_quoted or _counts_rows(columns[0], gaps=True):
            labels.insert(0, "")
    if len(labels) != width:
        return None
    named = [labels[j] for j in numeric if j or labels[0].strip() or width == 1]
    is_title = width > 2 and not "".join(labels[1:]).strip()
    if is_title or not any(is_name(label) or _DATE.fullmatch(label) for label in named):
        return None
    if any(is_number(label) and not is_integer(label) for label in named):
        return None
    return Row(row.line, labels)


def _has_numbers_for_names(row: Row, columns: list[list[str]], numeric: list[int]) -> bool:
    places = [j for j in numeric if j or row.cells[0].strip()]
    if not places or not all(is_integer(row.cells[j]) for j in places):
        return False
    labels = [int(row.cells[j]) for j in places]
    below = [cell for j in places for cell in columns[j] if is_number(cell)]
    stands_out = len(below) >= 5 * len(places) and sum(map(is_integer, below)) <= len(below) / 1e3
    if labels == list(range(len(labels))) and (stands_out or not row.cells[0].strip()):
        return True  # pandas's names for the columns of an array
    are_years = all(1800 < label < 2200 for label in labels) and not any(
        1800 < (cells.number(cell, ".") or 0) < 2200 for cell in below
    )
    are_suspect = (are_years or stands_out) if len(labels) > 1 else (are_years and stands_out)
    if are_suspect and len(set(labels)) == len(labels):
        raise ValueError(
            f"has whole numbers on line {row.line} that may be names: "
            f"give --header {row.line} if they are, or --header 0 if they are data"
        )
    return False


def _names(header: Row, columns: list[list[str]]) -> list[str]:
    names = [" ".join(cell.split()) for cell in header.cells]
    if len(names) == len(columns) - 1:
        names.insert(0 if "".join(columns[-1]).strip() else len(names), "")
    if len(names) != len(columns):
        raise ValueError(
            f"has {len(names)} names on line {header.line}, but rows of {len(columns)} cells"
        )
    return names


def is_index(name: str, first_cells: list[str]) -> bool:
    return bool(_INDEX.fullmatch(name) or (_COUNTER.fullmatch(name) and _counts_rows(first_cells)))


def _kind(name: str, place: int, column: list[str]) -> Kind:
    if all(map(cells.is_missing, column)):
        return Kind.EMPTY
    if (place == 0 and not name) or is_index(name, column):
        return Kind.INDEX
    return Kind.NUMBERS if _holds_numbers(column) else Kind.TEXT


def _decimal(rows: list[Row], numeric: list[int], delimiter: str) -> tuple[str, bool]:
    """The mark, and whether it is sure."""
    sure: dict[str, tuple[int, str]] = {}  # a cell that is a number with this mark alone
    unsure: dict[str, tuple[int, str]] = {}  # one that has it, but may have thousands
    for row in rows:
        for cell in (row.cells[j] for j in numeric):
            marks = [mark for mark in ".," if cells.number(cell, mark) is not None]
            if len(marks) == 1:
                sure.setdefault(marks[0], (row.line, cell))
            elif marks and not cells.is_missing(cell):
                unsure |= {m: (row.line, cell) for m in marks if m in cell and m not in unsure}
    if len(sure) == 2:
        (line, cell), (other_line, other) = sorted(sure.values())
        raise ValueError(
            f"mixes decimal marks: {cell!r} on line {line}, but {other!r} on line {other_line}"
        )
    if sure:
        return next(iter(sure)), True
    usual = "," if delimiter == ";" else "."
    for mark, (line, cell) in unsure.items():
        if mark != usual:
            raise ValueError(unsure_mark(cell, f"line {line}", mark))
    return (usual if unsure else "."), False


def unsure_mark(cell: str, where: str, mark: str) -> str:
    return (
        f"has {cell!r} on {where}, where {mark!r} may mark decimals or thousands: "
        "give the decimal mark, as --decimal . or --decimal ,"
    )
