"""Formatting of tables and lists as plain text or HTML, for summaries and messages."""

import html
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Section(str):
    """A section heading in a table. As the only item of a row, it titles the rows that follow."""

    __slots__ = ()


class Table(NamedTuple):
    """A table to be printed: its header, its rows, and lines of notes to go below it."""

    header: list[str]
    rows: list[list[object]]
    notes: list[str]

    def first_columns(self, count: int) -> "Table":
        return Table(self.header[:count], [row[:count] for row in self.rows], self.notes)


def family_text(family: Any, d: int) -> str:
    """Return the family's repr, without the default covariance structure of a Normal that has one
    column or is a part of another family."""
    found = repr(family)
    is_telling = d > 1 and not family._members
    return found if is_telling else without_default_structure(found)


def without_default_structure(family: str) -> str:
    return family.replace("Normal(covariance='full')", "Normal()")


def _formatted(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def html_table(
    captions: Iterable[str],
    header: Sequence[str],
    rows: Iterable[Iterable[object]],
    notes: Sequence[str] = (),
) -> str:
    """Return an HTML table for notebooks, between its captions and notes. All text is escaped."""

    def line(tag: str, row: Iterable[object]) -> str:
        entries = list(row)
        if entries and isinstance(entries[0], Section):
            heading = html.escape(entries[0])
            return f'<tr><th colspan="{len(header)}" style="text-align: left">{heading}</th></tr>'
        return (
            f"<tr>{''.join(f'<{tag}>{html.escape(_formatted(c))}</{tag}>' for c in entries)}</tr>"
        )

    def paragraph(lines: Iterable[str]) -> str:
        joined = "<br>".join(map(html.escape, lines)).replace("   ", "&emsp;")
        return f"<p>{joined}</p>" if joined else ""

    body = "".join(line("td", row) for row in rows)
    whole = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
    return paragraph(captions) + whole + paragraph(notes)


def table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Format a plain-text table, with the first column aligned left and the others right.

    Rows under a Section are indented.
    """
    lines: list[Section | list[str]] = [list(header)]
    indent = ""
    for first, *others in rows:
        if isinstance(first, Section):
            lines.append(first)
            indent = "  "
        else:
            lines.append([indent + _formatted(first), *map(_formatted, others)])
    table_rows = [line for line in lines if isinstance(line, list)]
    widths = [max(map(len, column)) for column in zip(*table_rows, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        if isinstance(line, list)
        else line
        for line in lines
    )


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the singular or plural, such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listing(noun: str, items: Sequence[object], most: int = 6) -> str:
    """Return a phrase such as "column 2" or "columns 2, 3 and 5", naming at most `most` items."""
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    if len(words) == 1:
        return f"{noun} {words[0]}"
    return f"{noun}s {', '.join(words[:-1])} and {words[-1]}"


def some_sets(keys: Any, sets: Any, finding: str = "") -> str:
    """Return the opening of one warning about several data sets of a batch.

    It says how many data sets have the `finding`, and gives the key of the first. The caller
    appends the message of that first data set.
    """
    share = f"{len(sets):,} of {len(keys):,} data sets {finding}".strip()
    return f"{share}, first set {keys[sets[:1]].tolist()[0]!r}"
