"""Detection of the delimiter between the cells of a text file."""

import csv
import re
from collections import Counter
from itertools import islice

from mixem.data.files import cells
from mixem.data.files.base import Format
from mixem.data.files.cells import ONE_COLUMN, SPACES, Row, is_integer, is_name, is_number, is_text
from mixem.data.files.layout.columns import counts_rows

# The approximate number of characters examined, which is enough to get past a long preamble.
_GLANCE = 1 << 14
_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # in order of preference
_DEBRIS = re.compile(r"#?[\d.'eE+-]+(\s*[ \t;|]\s*[\d.'eE+-]+)+")


def first_rows(text: str, delimiter: str, start: int, most: int, given: Format) -> list[Row]:
    """Return at most `most` non-blank rows from below line `start`."""
    every = cells.rows_of(text, delimiter, given.missing or ())
    rows = (row for row in every if row.line > start and not row.is_blank)
    try:
        return list(islice(rows, most))
    except csv.Error as error:
        raise ValueError(f"cannot be read at line {error.args[1]}: {error.args[0]}") from None


def usual_width(rows: list[Row]) -> int:
    """Return the most common cell count among the rows with numbers. Ties go to the earliest."""
    plain = [row for row in rows if not row.cells[0].startswith("#")] or rows
    filled = [row for row in plain if any(map(is_number, row.cells))]
    filled = filled or [row for row in rows if any(map(is_number, row.cells[1:]))] or plain
    return Counter(len(row.cells) for row in filled).most_common(1)[0][0]


def find_delimiter(text: str, start: int, given: Format) -> str:
    """Return the delimiter that best splits the text into rows of numbers with a constant width."""
    scores: dict[str, tuple[bool, ...]] = {}
    glance = max(_GLANCE * text.count("\n") // max(len(text), 1), 20)
    may_be_one = '",' not in text  # a comma after a quote is not a decimal mark
    for delimiter in (*_DELIMITERS, *[ONE_COLUMN] * may_be_one):
        try:
            rows = first_rows(text, delimiter, start, glance, given)
        except ValueError:
            continue
        if not rows or ((width := usual_width(rows)) > 1) == (delimiter == ONE_COLUMN):
            continue
        rows = [row for row in rows if not cells.is_comment(row, width)] or rows
        later = rows[len(rows) // 2 :]  # below any title
        whole = [row for row in later if len(row.cells) == width]
        is_steady = len(whole) >= 0.8 * len(later)
        has_numbers = 2 * sum(any(map(is_number, row.cells)) for row in whole) > len(whole)
        if delimiter == ONE_COLUMN:  # some pairs look like one number with thousands
            has_numbers &= 10 * sum(is_text(row.cells[0]) for row in whole) < len(whole)
        if delimiter == "," and may_be_one and _is_one_column(rows, given.decimal):
            return ONE_COLUMN
        has_debris = 2 * sum(any(map(_is_debris, row.cells[:50])) for row in whole) > len(whole)
        fits_header = any(
            len(row.cells) == width and all(map(is_name, filter(None, row.cells)))
            for row in rows[: max(len(rows) // 2, 1)]
        )
        is_table = is_steady and has_numbers
        scores[delimiter] = (is_table, is_table and not has_debris, is_steady, fits_header)
    return max(scores, key=scores.__getitem__, default=",")


def _is_debris(cell: str) -> bool:
    """Return whether a cell, such as "5;2", seems to come from splitting at decimal commas."""
    return is_text(cell) and _DEBRIS.fullmatch(cells.SIGN.sub("", cell[:200]).strip()) is not None


def _is_pair(row: Row) -> bool:
    """Return whether a row could be one number that was split at its decimal comma."""
    return len(row.cells) == 2 and is_integer(row.cells[0])


def _is_one_column(rows: list[Row], decimal: str | None) -> bool:
    """Return whether the commas that split these rows are the decimal marks of a single column."""
    rows = [
        Row(line, [cells.SIGN.sub("", cell).strip() for cell in parts[:3]]) for line, parts in rows
    ]
    pairs = [row.cells for row in rows if _is_pair(row)]
    others = [row for row in rows if len(row.cells) > 1 and not _is_pair(row)]
    if decimal == "." or not pairs or (others and others[-1].line > rows[len(rows) // 2].line):
        return False
    if not all(re.fullmatch(r"\d+([eE][+-]?\d+)?", digits) for _, digits in pairs):
        return False
    if decimal == ",":
        return True
    if any(len(row.cells) == 2 for row in others) or counts_rows([whole for whole, _ in pairs]):
        return False
    alone = [row for row in rows if len(row.cells) == 1 and not row.cells[0].startswith("#")]
    has_zeros = any(re.match(r"0\d", digits) for _, digits in pairs)
    if alone and not has_zeros and not any(is_number(row.cells[0]) for row in alone):
        ends_in_zero = [digits.endswith("0") for _, digits in pairs]
        if any(ends_in_zero) and len({len(digits) for _, digits in pairs}) > 1:
            return False  # no program writes both 1,50 and 1,5
    return bool(alone) or has_zeros
