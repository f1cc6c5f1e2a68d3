"""A sheet of an xlsx workbook, as CSV, so that titles and stray words are treated alike."""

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
    rows = _rows(source, given.sheet)
    # The mark of real numbers is known, so that text beside them cannot turn it into thousands.
    has_fractions = any(isinstance(cell, float) for row in rows for cell in row)
    decimal = given.decimal or ("." if has_fractions else None)
    text = Source(source.path, _as_csv(rows, decimal or "."))
    return TextFile(text, given._replace(delimiter=",", decimal=decimal))


def _rows(source: Source, sheet: str | None) -> list[list[Any]]:
    openpyxl, content = library("openpyxl", source.name), source.head(-1)

    def sheets(*, data_only: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for own in book.worksheets:
            own.reset_dimensions()  # which some programs write wrongly
        return {own.title: own for own in book.worksheets}

    with reading_as(source.name, "an xlsx workbook"), warnings.catch_warnings(action="ignore"):
        found = sheets(data_only=True)
        names = _likely_sheets(found) if sheet is None else [sheet] * (sheet in found)
        if len(names) == 1:
            rows = [list(row) for row in found[names[0]].values]
            has_missing_values = any(None in row for row in rows)
            gap = has_missing_values and _uncomputed(
                found[names[0]], sheets(data_only=False)[names[0]]
            )
    if len(names) != 1:
        known = listing("sheet", [repr(name) for name in names or found], 12)
        raise ValueError(f"{source.name} has {known}: name one with --sheet")
    if gap:
        raise ValueError(
            f"{source.name} has no value for the formula in {gap}: open it in a spreadsheet and "
            "save it"
        )
    return rows


def _likely_sheets(sheets: dict[str, Any]) -> list[str]:
    """Those with a few numbers, or failing that with anything."""
    ranks = {}
    for name, sheet in sheets.items():
        head = [cell for row in islice(sheet.values, 100) for cell in row if cell is not None]
        has_numbers = sum(isinstance(cell, int | float) for cell in head) > 2
        ranks[name] = (sheet.sheet_state == "visible", has_numbers, bool(head))
    best = max(ranks.values())
    names = [name for name, rank in ranks.items() if rank == best]
    return names if best[2] else names[:1]


def _uncomputed(results: Any, formulas: Any) -> str | None:
    """A formula without a stored result, which would pass for a missing cell."""
    for own_results, cells in zip(results.rows, formulas.rows, strict=False):
        for result, cell in zip(own_results, cells, strict=False):
            # One that gives empty text has None too, but another type.
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                return str(cell.coordinate)
    return None


def _as_csv(rows: list[list[Any]], decimal: str) -> bytes:
    """With a line for each row."""
    used = sorted({j for row in rows for j, cell in enumerate(row) if cell is not None})
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = [_spelled(row[j], decimal) if j < len(row) else None for j in used]
        is_blank = all(cell is None for cell in cells)
        writer.writerow([] if is_blank else cells)
    return text.getvalue().encode()


def _spelled(cell: Any, decimal: str) -> Any:
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    return " ".join(cell.split()) if isinstance(cell, str) else cell
