"""The reader of xlsx workbooks.

A sheet is converted to CSV, so that its titles and stray words are treated as in a text file.
"""

import csv
import io
import warnings
from itertools import islice
from typing import Any

from mixem._support.text import listing
from mixem.data.files.base import Format, library, reading_as
from mixem.data.files.streams import Source
from mixem.data.files.text import TextFile


def open_sheet(source: Source, given: Format) -> TextFile:
    """Return one sheet of a workbook as a TextFile."""
    rows = _rows(source, given.sheet)
    # Numeric cells fix the decimal mark, so that text cells cannot make it a thousands separator.
    has_fractions = any(isinstance(cell, float) for row in rows for cell in row)
    decimal = given.decimal or ("." if has_fractions else None)
    text = Source(source.path, _as_csv(rows, decimal or "."))
    return TextFile(text, given._replace(delimiter=",", decimal=decimal))


def _rows(source: Source, sheet: str | None) -> list[list[Any]]:
    """Return the cell values of the named sheet, or by default of the only likely one."""
    openpyxl, content = library("openpyxl", source.name), source.head(-1)

    def sheets(*, data_only: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for worksheet in book.worksheets:
            worksheet.reset_dimensions()  # some programs record wrong dimensions
        return {worksheet.title: worksheet for worksheet in book.worksheets}

    with reading_as(source.name, "an xlsx workbook"), warnings.catch_warnings(action="ignore"):
        found = sheets(data_only=True)
        names = _likely_sheets(found) if sheet is None else [sheet] * (sheet in found)
        if len(names) == 1:
            rows = [list(row) for row in found[names[0]].values]
            has_missing_values = any(None in row for row in rows)
            uncomputed = has_missing_values and _uncomputed(
                found[names[0]], sheets(data_only=False)[names[0]]
            )
    if len(names) != 1:
        known = listing("sheet", [repr(name) for name in names or found], 12)
        raise ValueError(f"{source.name} has {known}: name one with --sheet")
    if uncomputed:
        raise ValueError(
            f"{source.name} has no value for the formula in {uncomputed}: open it in a "
            "spreadsheet and save it"
        )
    return rows


def _likely_sheets(sheets: dict[str, Any]) -> list[str]:
    """Return the names of the sheets that most likely hold the data.

    Visible sheets are preferred, then sheets with a few numbers, and then sheets with any content.
    """
    ranks = {}
    for name, sheet in sheets.items():
        head = [cell for row in islice(sheet.values, 100) for cell in row if cell is not None]
        has_numbers = sum(isinstance(cell, int | float) for cell in head) > 2
        ranks[name] = (sheet.sheet_state == "visible", has_numbers, bool(head))
    best = max(ranks.values())
    names = [name for name, rank in ranks.items() if rank == best]
    return names if best[2] else names[:1]


def _uncomputed(results: Any, formulas: Any) -> str | None:
    """Return the address of the first formula without a stored result, or None.

    Such a cell would otherwise be mistaken for a missing value.
    """
    for row_results, cells in zip(results.rows, formulas.rows, strict=False):
        for result, cell in zip(row_results, cells, strict=False):
            # A formula that gives empty text also has the value None, but a different type.
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                return str(cell.coordinate)
    return None


def _as_csv(rows: list[list[Any]], decimal: str) -> bytes:
    """Return the rows as CSV with one line for each, omitting columns that are entirely empty."""
    used = sorted({j for row in rows for j, cell in enumerate(row) if cell is not None})
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = [_spelled(row[j], decimal) if j < len(row) else None for j in used]
        is_blank = all(cell is None for cell in cells)
        writer.writerow([] if is_blank else cells)
    return text.getvalue().encode()


def _spelled(cell: Any, decimal: str) -> Any:
    """Prepare a cell for CSV: floats get the decimal mark, and whitespace in text is collapsed."""
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    return " ".join(cell.split()) if isinstance(cell, str) else cell
