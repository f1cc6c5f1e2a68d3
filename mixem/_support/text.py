"""Tables and lists, as text."""

import html
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Section(str):
    """As the only cell of a row, it is a heading over the rows that follow."""

    __slots__ = ()


class Table(NamedTuple):
    """The arguments of `table`, and the lines that follow it."""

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


def _cell(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def html_table(
    captions: Iterable[str],
    header: Sequence[str],
    rows: Iterable[Iterable[object]],
    notes: Sequence[str] = (),
) -> str:
    """For notebooks. All text is escaped."""

    def line(tag: str, row: Iterable[object]) -> str:
        cells = list(row)
        if cells and isinstance(cells[0], Section):
            heading = html.escape(cells[0])
            return f'<tr><th colspan="{len(header)}" style="text-align: left">{heading}</th></tr>'
        return f"<tr>{''.join(f'<{tag}>{html.escape(_cell(c))}</{tag}>' for c in cells)}</tr>"

    def paragraph(lines: Iterable[str]) -> str:
        joined = "<br>".join(map(html.escape, lines)).replace("   ", "&emsp;")
        return f"<p>{joined}</p>" if joined else ""

    body = "".join(line("td", row) for row in rows)
    whole = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
    return paragraph(captions) + whole + paragraph(notes)


def table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """The first column is aligned left, and the others right. Rows under a Section are indented."""
    lines: list[Section | list[str]] = [list(header)]
    indent = ""
    for first, *others in rows:
        if isinstance(first, Section):
            lines.append(first)
            indent = "  "
        else:
            lines.append([indent + _cell(first), *map(_cell, others)])
    cells = [line for line in lines if isinstance(line, list)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        if isinstance(line, list)
        else line
        for line in lines
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listing(noun: str, items: Sequence[object], most: int = 6) -> str:
    """Such as "column 2" or "columns 2, 3 and 5"."""
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    if len(words) == 1:
        return f"{noun} {words[0]}"
    return f"{noun}s {', '.join(words[:-1])} and {words[-1]}"


def some_sets(keys: Any, sets: Any, finding: str = "") -> str:
    """For one warning about several data sets, which goes on to tell of the first."""
    share = f"{len(sets):,} of {len(keys):,} data sets {finding}".strip()
    return f"{share}, first set {keys[sets[:1]].tolist()[0]!r}"
