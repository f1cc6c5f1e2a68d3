"""Matching of column names and keys that differ only in case or spacing."""

from collections.abc import Iterable, Sequence

from mixem._support.text import listing
from mixem.data.convert.escaping import escaped


def _folded(text: str) -> str:
    return "".join(text.split()).casefold()


def _folded_name(name: str) -> str:
    return _folded(name.replace("_", " "))


def spelt(names: Sequence[str], known: Iterable[str]) -> list[str]:
    """Return each name as it is spelt among `known`, if exactly one of those is a variant of it.

    A variant differs in case, spaces or underscores, or is escaped as in the commands' CSV output.
    An exact match takes precedence, and a name without a match is returned unchanged.
    """
    known = set(known)
    variants: dict[str, list[str]] = {}
    for candidate in known - set(names):
        variants.setdefault(_folded_name(candidate), []).append(candidate)

    def match(name: str) -> str:
        found = variants.get(_folded_name(name)) or variants.get(_folded_name(escaped(name)), [])
        return found[0] if len(found) == 1 else name

    return [name if name in known else match(name) for name in names]


class Spellings:
    """Collects the values of a text column that differ only in case or spacing."""

    def __init__(self, column: str) -> None:
        self.column = column
        self._first: dict[str, str] = {}  # the first spelling of each folded value
        self._others: dict[str, str] = {}  # each other spelling, with the first

    def add(self, values: Iterable[str]) -> None:
        for value in values:
            if (first := self._first.setdefault(_folded(value), value)) != value:
                self._others[value] = first

    def note(self) -> str | None:
        """Return a message that lists the variant spellings, or None if there are none."""
        if not self._others:
            return None
        pairs = [f"({first!r:.40}, {other!r:.40})" for other, first in self._others.items()]
        return (
            f"column {self.column!r} has values that differ only in case or spacing, and are kept "
            f"apart: {listing('pair', pairs, 3)}. If they mean the same, spell them alike"
        )
