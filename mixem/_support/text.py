"""Tables and lists, as text."""

import html
from collections.abc import Iterable, Sequence
from typing import Any


def _cell(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def html_table(
    captions: Iterable[str], header: Sequence[str], rows: Iterable[Iterable[object]]
) -> str:
    """For notebooks. All text is escaped."""

    def line(tag: str, cells: Iterable[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(_cell(c))}</{tag}>' for c in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    above = "<br>".join(map(html.escape, captions))
    return f"<p>{above}</p><table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """The first column is aligned left, and the others right."""
    lines = [list(header)]
    lines += [[*map(_cell, row)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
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
