"""Detection of where a text file's table begins: below any title, preamble, names and units."""

import re
from itertools import pairwise

import numpy as np

from mixem._support.types import Array
from mixem.data.files import cells
from mixem.data.files.cells import SPACES, Row, is_integer, is_name, is_number, is_text
from mixem.data.files.layout.columns import Cells, has_labels, holds_numbers, transposed

_DATE = re.compile(r"\s*\d+([-/.])\d+\1\d+[\d :]*|\s*\d+[-/:]\d+\s*")  # a date, or a range
_HASHED_NAME = re.compile(r"#[^\W\d](?![A-Z/0]*[!?])")  # a header as NumPy writes it; not #DIV/0!
_KEY = re.compile(r"\s*[#\[]?\s*[^\W\d]")
_BRACKETS = re.compile(r"\s*([(\[]\D.*[)\]]|[-=:_]*)\s*")  # a unit in brackets, or a ruled line
_UNIT = re.compile(
    r"(?i)[kmcdnpuh\u00b5\u03bc]?(m|g|s|l|v|a|w|pa|hz|mol|j|n|bar)\^?[23\u00b2\u00b3]?|.*[/%\u00b0].*"
    r"|(sec|second|min|minute|h|hr|hour|day|week|month|yr|year|in|ft|lb|deg|degree|count|unit)s?"
    r"|deg ?[cf]|celsius|[cfk]|pp[mb]|mph|mpg|rpm|bpm|psi|db|mmhg|kcal|kwh|usd|eur|gbp|[$\u20ac]"
)
_COMPARED = 50  # the number of columns and rows against which a numeric first row is compared


def find_header(
    rows: list[Row], width: int, lines: list[str], delimiter: str, notes: list[str]
) -> tuple[Row | None, list[Row]]:
    """Return the header row, or None if there is none, and the rows of data below it."""
    rows, labelled = rows[_preamble(rows, width) :], has_labels(rows[len(rows) // 2 :], width)

    def is_plain(row: Row) -> bool:
        return len(row.cells) == width and not cells.is_comment(row, width, has_labels=labelled)

    plain = list(filter(is_plain, rows))
    begun = next((i for i, row in enumerate(plain) if any(map(is_number, row.cells))), 1)
    columns = transposed(plain[begun + 1 :] or plain[begun:], width)
    numeric = [j for j, column in enumerate(columns) if holds_numbers(column)]

    def is_data(row: Row) -> bool:
        numeric_cells = [row.cells[j] for j in numeric] if is_plain(row) else []
        return any(map(is_number, numeric_cells)) and not any(map(is_text, numeric_cells))

    if not numeric:
        first = rows.index(plain[0]) if plain else 0
        return rows[first], rows[first + 1 :]
    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    headers = {
        i: header
        for i, row in enumerate(rows[:first])
        if (header := _as_header(row, columns, numeric, lines[row.line - 1], delimiter))
    }
    if headers:
        last = max(headers)
        while last - 1 in headers and _may_be_data(rows[last], rows[last - 1], numeric):
            last -= 1
        top, body = last, rows[last + 1 :]
        while top - 1 in headers and _are_units([headers[top].cells[j] for j in numeric]):
            top -= 1
        if (
            top == last
            and body
            and is_plain(body[0])
            and all(map(_BRACKETS.fullmatch, body[0].cells))
        ):
            body = body[1:]
        return headers[top], body
    # A row that might be invalid data is treated as data, so that it is rejected and not skipped.
    first = next(i for i, row in enumerate(rows) if is_plain(row) or all(map(is_number, row.cells)))
    if is_plain(rows[first]) and _holds_names(rows[first], columns, numeric, notes):
        return rows[first], rows[first + 1 :]
    return None, rows[first:]


def _preamble(rows: list[Row], width: int) -> int:
    """Return the number of leading rows that hold keys and values, as a data logger writes them.

    Such rows may look like data, so two of three signs must separate them from what follows: an
    empty line, a header, and rows of a different shape.
    """

    def is_setting(row: Row) -> bool:
        return bool(_KEY.match(row.cells[0])) and (row.filled <= 2 or len(row.cells) != width)

    later, end, has_value = rows[len(rows) // 2 :], 0, False
    shapes_differ = 2 * sum(map(is_setting, later)) < len(later)
    for count, (row, below) in enumerate(pairwise(rows[:-1]), 1):
        if not is_setting(row):
            break
        has_value |= len(row.cells) == width and any(map(is_number, row.cells))
        is_header = len(below.cells) == width and all(map(is_name, below.cells))
        if has_value and (below.line > row.line + 1) + is_header + shapes_differ >= 2:
            end = count if shapes_differ or not end else end
    # The last of those rows may be the header of two columns.
    is_header = end > 0 and rows[end - 1].filled == width and all(map(is_name, rows[end - 1].cells))
    return end - (is_header and not all(map(is_name, rows[end].cells)))


def _are_units(labels: list[str]) -> bool:
    """Return whether labels are units rather than names: most are known units, or some repeat."""
    known = sum(
        bool(_BRACKETS.fullmatch(label) or _UNIT.fullmatch(label.strip())) for label in labels
    )
    return 2 * known > len(labels) or len(set(labels)) < len(labels)


def _may_be_data(row: Row, above: Row, numeric: list[int]) -> bool:
    """Return whether a possible header right below another may be a data row with a stray word."""
    numeric_cells = [row.cells[j] for j in numeric if j < len(row.cells)]
    has_number = any(
        is_number(cell) or re.search(r"(?<![^\W\d])\d[.,]\d", cell) for cell in numeric_cells
    )
    return has_number and row.line == above.line + 1


def _as_header(
    row: Row, columns: list[Cells], numeric: list[int], line: str, delimiter: str
) -> Row | None:
    """Return the row as a header with one cell per column, or None if it cannot be a header.

    Among the numeric columns, some heading must be a name or a date, and none may be a non-integer.
    """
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
        labels[:0] = [""] * (0 not in numeric or all(map(is_integer, columns[0])))
    if len(labels) != width:
        return None
    named = [labels[j] for j in numeric if j or labels[0].strip() or width == 1]
    is_title = width > 2 and not "".join(labels[1:]).strip()
    if is_title or not any(is_name(label) or _DATE.fullmatch(label) for label in named):
        return None
    if any(is_number(label) and not is_integer(label) for label in named):
        return None
    return Row(row.line, labels)


def _holds_names(row: Row, columns: list[Cells], numeric: list[int], notes: list[str]) -> bool:
    """Return whether a first row that could be data is a header: years, wavelengths or "Na".

    "Na" may mean sodium or a missing value. A doubtful case adds a note, or raises ValueError.
    """
    flags = f"give --header {row.line} if they are names, or --header 0 if they are data"
    words = [row.cells[j].strip() for j in numeric]
    if all(cells.is_missing(word) and word.isalpha() for word in words):
        if any(word.istitle() and word != "None" for word in words):
            return True
        notes.append(f"line {row.line} was read as missing cells: {flags}")
    places = [j for j in numeric if is_number(row.cells[j])][:_COMPARED]
    labels = _values([row.cells[j] for j in places])
    if not places or len(set(labels)) < len(places):
        return False
    below = np.array([_values(columns[j][:_COMPARED]) for j in places])
    is_whole = bool((labels % 1 == 0).all())
    # Fractions are recognised by spelling, since 79.0 is an integer written as a float.
    spelt = [cell for j in places for cell in columns[j] if is_number(cell)]
    has_fractions = (
        len(spelt) >= 5 * len(places) and sum(map(is_integer, spelt)) <= len(spelt) / 1e3
    )
    stands_out = is_whole and has_fractions and all(is_integer(row.cells[j]) for j in places)
    corner = row.cells[0].strip() if 0 not in places else None
    if [*labels] == [*range(len(places))] and (stands_out or corner == ""):
        return True  # pandas's names for the columns of an array
    are_years = (
        is_whole and (abs(labels - 2000) < 200).all() and not (abs(below - 2000) < 200).any()
    )
    is_scale = _is_scale(labels, below)
    # "sample" above "s1", or above numbers
    has_corner = corner is not None and not re.search(r"\d", corner)
    has_corner = has_corner and all(re.search(r"\d" if corner else ".", c) for c in columns[0])
    if is_scale and has_corner and not are_years:
        notes.append(f"the numbers on line {row.line} were read as the header: {flags}")
        return True
    if (are_years or stands_out or is_scale) if len(places) > 1 else (are_years and stands_out):
        raise ValueError(f"has numbers on line {row.line} that may be names: {flags}")
    if is_scale:
        notes.append(f"line {row.line} lies far from the other rows, and may be a header: {flags}")
    return False


def _values(words: Cells) -> Array:
    """Parse cells as numbers, with NaN for any that is text, missing or infinite."""
    values = np.array(list(map(cells.either_number, words)))
    return np.where(np.isinf(values), np.nan, values)


def _is_scale(labels: Array, below: Array) -> bool:
    """Return whether the numbers in a first row look like a scale, such as wavelengths.

    They must be monotonic, and either far from the values `below` them or the only monotonic row.
    """

    def runs(values: Array) -> Array:
        return np.asarray(abs(np.sign(np.diff(values, axis=0)).sum(axis=0)) == len(values) - 1)

    if below.shape[1] < 5 or not runs(labels):
        return False
    low, high = np.fmin.reduce(below, axis=1), np.fmax.reduce(below, axis=1)
    is_far = np.maximum(low - labels, labels - high) > high - low
    is_even = len(labels) > 4 and np.ptp(np.diff(labels)) < 1e-6 * np.ptp(labels)
    is_rare = (len(labels) > 8 or (is_even and np.ptp(labels) > np.ptp(high))) and not runs(
        below
    ).any()
    return bool(is_far.mean() > 0.75 or is_rare)
