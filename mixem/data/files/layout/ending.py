"""Detection of where a text file's table ends: above any footnotes and summary rows."""

import re

from mixem.data.files import cells
from mixem.data.files.base import Kind
from mixem.data.files.cells import Row
from mixem.data.files.layout import Layout

_LAST_LINES = 30  # the number of final lines that are examined for footnotes and summaries
_SUMMARY = re.compile(
    r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|mean|average|median|sd|st\.?d\.? ?(d?ev)?\.?):?\s*"
)


def start_of_last_lines(block: bytes) -> int:
    """Return the byte offset at which the last _LAST_LINES lines of a block begin.

    Fewer lines are taken if one may end a quoted cell, or is too long for Python's CSV parser.
    """
    start = len(block)
    for _ in range(_LAST_LINES):
        before = block.rfind(b"\n", 0, max(start - 1, 0)) + 1
        if block.count(b'"', before, start) % 2 or len(block) - before > 100_000:
            break
        start = before
    return start


def count_footnotes(rows: list[Row], layout: Layout) -> int:
    """Return the number of trailing rows that are footnotes rather than data.

    A footnote is prose: it has no numbers, and more words than a row label. A single word could be
    a mistyped or short row, so it counts only if it stands apart from the table.
    """
    count, first = 0, layout.kinds[0]
    rows = rows * bool(layout.numeric)
    labels = [row.cells[0] for row in layout.body[: len(layout.body) // 2 + 1]]
    longest = max(len(label.split()) for label in labels) if labels and first is Kind.TEXT else 1
    for row, above in zip(rows[::-1], [*rows[-2::-1], *rows[:1]], strict=False):
        if row.is_blank:
            continue
        is_whole = len(row.cells) == len(layout.names)
        has_numbers = any(map(cells.is_number, row.cells))
        is_prose = layout.delimiter == cells.SPACES and all(map(cells.is_text, row.cells))
        if is_whole and (has_numbers or (row.filled > 1 and not (is_prose and row.filled > 2))):
            break
        text = " ".join(row.cells).strip()
        if not cells.is_name(row.cells[0]) or (has_numbers and len(row.cells[0].split()) < 3):
            break
        is_apart = (above.is_blank or above.line < row.line - 1) and len(layout.names) > 1
        if len(text.split()) > longest or is_apart or text.endswith(":"):
            count = len(rows) - rows.index(row)
    return count


def summary_name(row: Row, layout: Layout) -> str | None:
    """Return a cell of the row such as "Total", unless it also occurs higher in its column."""
    for j, cell in enumerate(row.cells[: len(layout.names)]):
        above = (other.cells[j] for other in layout.body if other.line < row.line)
        if _SUMMARY.fullmatch(cell) and cell not in above:
            return cell
    return None


def lacks_label(row: Row, layout: Layout) -> bool:
    """Return whether the row's first cell is empty although all rows above it have a label."""
    if layout.kinds[0] is Kind.NUMBERS or row.cells[0].strip():
        return False
    return all(other.cells[0].strip() for other in layout.body if other.line < row.line)
