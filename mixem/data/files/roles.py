"""Assignment of a file's columns to roles, and reading of them as x and the fields of a Sample."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Array, Floats
from mixem.data.convert.keys import records
from mixem.data.convert.levels import Coded, Names, as_levels, words_of
from mixem.data.convert.tables import Matrix
from mixem.data.fields import fields_where
from mixem.data.files.base import Column, Kind, TableFile, Want, join, values_of
from mixem.data.files.spelling import Spellings
from mixem.data.files.surprises import checked_chunks, note_codes, note_labels
from mixem.data.sample import Sample


@dataclass(frozen=True)
class Roles:
    """The role of each column of a file. Every string is a column name."""

    # The columns of x; None for all usable ones without another role.
    columns: Sequence[str] | None = None
    categorical: Sequence[str] | bool = ()  # columns whose text is read as levels; True for all
    weight: str | None = None
    label: str | None = None
    stratified: str | bool = False
    upper: str | None = None
    event: str | None = None  # 1 for an exact value, 0 for a right-censored one
    window: tuple[float | str, float | str] | None = None
    trials: str | float | None = None
    exposure: str | float | None = None
    covariates: Sequence[str] = ()
    concomitants: Sequence[str] = ()
    error_variance: Sequence[str] = ()
    group: str | None = None
    factors: Sequence[str] = ()  # several grouping factors, in place of `group`
    sequence: str | None = None
    by: str | None = None  # one key column, or several separated by commas
    by_several: Sequence[str] = ()  # the Reader moves several key columns from `by` to here
    # The columns that a formula reads. They may have missing values, and other roles too.
    variables: Sequence[str] = ()
    extra: str | None = None  # a further column, which is returned to the caller separately
    # Whether x is absent from the file, so that every row's response is missing.
    is_unobserved: bool = False

    def spelt(self, table: TableFile) -> "Roles":
        """Return the roles with each column name spelt as in the file."""
        given = {role: v if isinstance(v, list | tuple) else [v] for role, v in vars(self).items()}
        names = [name for values in given.values() for name in values if isinstance(name, str)]
        spelling: dict[Any, Any] = dict(zip(names, table.spelt(names), strict=True))
        roles: dict[str, Any] = {}
        for role, value in vars(self).items():
            found = [spelling.get(name, name) for name in given[role]]
            roles[role] = type(value)(found) if isinstance(value, list | tuple) else found[0]
        return Roles(**roles)


class Reading(NamedTuple):
    """The result of reading a file: the Sample, the keys of `by`, and the `extra` column."""

    sample: Sample
    keys: Array | None = None
    extra: Floats | None = None


SEVERAL = ("covariates", "concomitants", "error_variance")  # roles that take a list of columns
_KEYS = (*(name for name in fields_where(cut="key") if hasattr(Roles, name)), "by")
_TRUTHS = ("stratified", "event")
_SINGLE = ("weight", "label", "stratified", "upper", "event", "trials", "exposure", *_KEYS, "extra")


@contextmanager
def counting_from(row: int) -> Iterator[None]:
    """Prefix a ValueError with the first `row` of the chunk, from which its row numbers count."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"counting from row {row:,}: " * (row > 0) + str(error)) from None


class Reader:
    """Reads the columns of a TableFile according to their Roles, all at once or in chunks."""

    def __init__(self, table: TableFile, roles: Roles, as_levels: Sequence[str] = ()) -> None:
        """Resolve the roles against the table. The `as_levels` columns are read as categorical."""
        roles = roles.spelt(table)
        if roles.by is not None and roles.by not in table.names:
            names = [name.strip() for name in next(csv.reader([roles.by]), [])]
            if len(names) > 1:
                roles = replace(roles, by=None, by_several=table.spelt(names))
        self.table, self.roles = table, roles
        self.single = {r: name for r in _SINGLE if isinstance(name := getattr(roles, r), str)}
        self.ends = [end for end in roles.window or () if isinstance(end, str)]
        # One column may be both a covariate and a concomitant.
        self.terms = terms = list(dict.fromkeys([*roles.covariates, *roles.concomitants]))
        others = [*self.single.values(), *terms, *roles.error_variance, *self.ends]
        others += [*roles.factors, *roles.by_several]
        self.others = others  # the columns with a role other than x
        self.names = (
            [] if roles.is_unobserved else [*(roles.columns or self._default_columns(others))]
        )
        if len({*map(table.index, [*self.names, *others])}) < len(self.names) + len(others):
            raise ValueError(
                "a column has two roles, but can be only one of fitted, --weight, --by and the like"
            )
        if roles.upper and roles.event:
            raise ValueError("give --upper or --event, not both")
        self.wants, coded = [], set(as_levels)
        for name in self.names:
            as_text = name in coded or self._is_words(name)
            self.wants.append(Want(table.index(name), as_text, unbounded=bool(roles.upper)))
        for name in roles.variables:
            self.wants.append(Want(table.index(name), table.kinds[table.index(name)].names_levels))
        for name in terms:
            as_text = table.kinds[table.index(name)].names_levels or name in coded
            self.wants.append(Want(table.index(name), as_text, complete=True))
        self.wants += [Want(table.index(name)) for name in roles.error_variance]
        self.wants += [Want(table.index(name), False, True, unbounded=True) for name in self.ends]
        self.wants += [
            Want(table.index(name), True, True) for name in [*roles.factors, *roles.by_several]
        ]
        for role, name in self.single.items():
            is_text = table.kinds[table.index(name)] is Kind.TEXT
            as_text = role in _KEYS or (is_text and role in ("label", *_TRUTHS))
            complete = role not in ("label", "upper")
            self.wants.append(Want(table.index(name), as_text, complete, role == "upper"))
        self._has_compared_spellings = False

    def _chunks(self) -> Iterator[list[Column]]:
        """Yield the wanted columns in chunks.

        The first complete pass also adds notes on keys and levels that differ only in case or
        spacing.
        """
        # In these two roles, Yes and yes are read alike.
        truths = [self.table.index(n) for r, n in self.single.items() if r in _TRUTHS]
        texts = {
            j: Spellings(self.table.names[want.column])
            for j, want in enumerate(self.wants)
            if want.as_text and want.column not in truths and not self._has_compared_spellings
        }
        for chunk in checked_chunks(self.table, self.wants):
            for j, spellings in texts.items():
                if isinstance(column := chunk[j], Coded):
                    spellings.add(column.levels)
            yield chunk
        for message in filter(None, map(Spellings.note, texts.values())):
            self.table.note(message)
        self._has_compared_spellings = True

    def _is_words(self, name: str) -> bool:
        """Return whether the column `name` of x is to be read as categorical."""
        allowed = self.roles.categorical
        is_allowed = allowed if isinstance(allowed, bool) else name in allowed
        return is_allowed and self.table.kinds[self.table.index(name)].names_levels

    def _default_columns(self, others: list[str]) -> list[str]:
        """Return the usable columns that are not among `others`, and note which are left out."""
        table, chosen = self.table, []
        left_out: dict[Kind, list[str]] = {}
        last = max((j for j, kind in enumerate(table.kinds) if kind is not Kind.EMPTY), default=-1)
        for j, (name, kind) in enumerate(zip(table.names, table.kinds, strict=True)):
            is_padding = j > last and name == str(j + 1)  # from delimiters at the ends of lines
            if name in others or is_padding:
                continue
            if kind is Kind.NUMBERS or (kind.names_levels and self.roles.categorical is True):
                chosen.append(name)
            else:
                left_out.setdefault(kind, []).append(repr(name))
        found = [f"{listing('column', names)} ({kind.value})" for kind, names in left_out.items()]
        if not chosen:
            but = "".join(f", but {each}" for each in found)
            raise ValueError(f"{table.name} has no column of numbers to fit{but}")
        if found:
            table.note(f"left out {' and '.join(found)}")
        return chosen

    def _all_columns(self) -> list[list[Column]]:
        """Read the whole file, and return each wanted column as a list of its pieces."""
        chunks = list(self._chunks())
        if not chunks:
            raise ValueError(f"{self.table.name} has no rows")
        return [list(pieces) for pieces in zip(*chunks, strict=True)]

    def whole(self) -> Reading:
        """Read the whole file into one Sample, with its keys and its extra column."""
        reading = self._reading(self._all_columns())
        self._note_surprises(reading.sample, is_first=True)
        return reading

    def columns_and_fields(self) -> tuple[Floats, dict[str, Any]]:
        """Read the whole file as a matrix and a dict of fields, to fit each column separately.

        The fields may include "event", which has not yet been converted to `upper`.
        """
        x, fields = self._fields(self._all_columns())
        self._note_surprises(Sample(x, weight=fields.get("weight")), is_first=True)
        return x.values, fields

    def samples(self) -> Iterator[Sample]:
        """Yield the file's rows as Samples, one chunk at a time."""
        first = 0
        for chunk in self._chunks():
            with counting_from(first):
                sample = self._reading([[column] for column in chunk]).sample
            self._note_surprises(sample, is_first=not first)
            first += len(sample)
            yield sample

    def _note_surprises(self, sample: Sample, *, is_first: bool) -> None:
        """Add notes on values that look like missing-value codes, identifiers or dates."""
        if self.roles.is_unobserved:
            return
        note_codes(self.table, self.names, sample.x)
        # The values of a frequency table also count upward, so weighted data are exempt.
        if is_first and self.roles.columns is None and sample.weight is None:
            note_labels(self.table, self.names, sample.x)

    def _matrix(self, names: Sequence[str], columns: list[list[Column]]) -> Matrix:
        """Join the first len(names) of the `columns` into a Matrix.

        They are removed from the list, so that the rows are not held in memory twice.
        """
        values = np.empty((len(names), sum(len(values_of(piece)) for piece in columns[0])))
        whole = [join(columns.pop(0), out) for out in values]
        levels = [column.levels if isinstance(column, Coded) else None for column in whole]
        return Matrix(values.T, tuple(names) if self.table.has_header else None, as_levels(levels))

    def _reading(self, columns: list[list[Column]]) -> Reading:
        """Build a Reading from the pieces of the wanted columns, converting events to `upper`."""
        x, fields = self._fields(columns)
        if self.roles.event:
            fields["upper"] = np.where(fields.pop("event"), 0, np.inf) + x.values[:, 0]
        keys, extra = fields.pop("by", None), fields.pop("extra", None)
        return Reading(Sample(x, **fields), keys, extra)

    def _fields(self, columns: list[list[Column]]) -> tuple[Matrix, dict[str, Any]]:
        """Return x and the values of the other roles, consuming `columns` in order."""
        roles = self.roles
        if roles.is_unobserved:
            n = sum(len(values_of(piece)) for piece in columns[0])
            x = Matrix(np.full((n, 1), np.nan), None, None)
        else:
            x = self._matrix(self.names, columns)
        fields: dict[str, Any] = {
            "stratified": roles.stratified, "trials": roles.trials, "exposure": roles.exposure,
        }  # fmt: skip
        if roles.variables:
            fields["variables"] = {name: join(columns.pop(0)) for name in roles.variables}
        terms = self._matrix(self.terms, columns) if self.terms else None
        for role in ("covariates", "concomitants"):
            if terms is not None and (names := getattr(roles, role)):
                fields[role] = terms.some([self.terms.index(name) for name in names])
        if roles.error_variance:
            fields["error_variance"] = self._matrix(roles.error_variance, columns).values
        if roles.window is not None:
            fields["window"] = [
                self._matrix([end], columns).values[:, 0] if isinstance(end, str) else end
                for end in roles.window
            ]
        if roles.factors:
            codes, _, levels, *_ = self._matrix(roles.factors, columns)
            each = zip(codes.T.astype(np.intp), levels or (), strict=True)
            fields["group"] = np.column_stack(
                [np.array(words, object)[index] for index, words in each]
            )
        if roles.by_several:
            codes, _, levels, *_ = self._matrix(roles.by_several, columns)
            parts = [
                _keys(w or ())[c]
                for c, w in zip(codes.T.astype(np.intp), levels or (), strict=True)
            ]
            fields["by"] = records(dict(zip(roles.by_several, parts, strict=True)))
        for role, name in self.single.items():
            values, _, levels, *_ = self._matrix([name], columns)
            fields[role], words = values[:, 0], levels[0] if levels else None
            if role == "by":
                fields[role] = _keys(words or ())[fields[role].astype(np.intp)]
            elif role in _KEYS:
                fields[role] = np.array(words or (), object)[fields[role].astype(np.intp)]
            elif role in _TRUTHS:
                fields[role] = _truths(fields[role], words, name)
            elif role == "label" and words:
                fields[role] = words_of(Coded(fields[role], words))
        return x, fields


def passes_over(
    readers: Sequence[Reader], report: Callable[[str], None]
) -> Callable[[], Iterator[Sample]]:
    """Return a function that starts a new pass over the readers' files and yields Samples.

    Each note is passed to `report` once, as soon as it arises.
    """
    reported: set[str] = set()

    def report_new(reader: Reader) -> None:
        for message in reader.table.notes:
            if message not in reported:
                reported.add(message)
                report(message)

    def samples() -> Iterator[Sample]:
        for reader in readers:
            for sample in reader.samples():
                report_new(reader)
                yield sample
            report_new(reader)

    for reader in readers:
        report_new(reader)
    return samples


def _keys(words: Names) -> Array:
    """Return keys as integers if all spell plain non-negative integers, and else as strings."""
    if all(word.isdecimal() and len(word) < 18 and str(int(word)) == word for word in words):
        return np.array(words, np.int64)  # so that 10 sorts after 9
    return np.array(words, object)


def _truths(values: Floats, words: Names | None, name: str) -> Array:
    """Convert a column of 1 and 0, true and false, or yes and no to booleans."""
    if words is not None:
        meanings = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}
        by_code = np.array([meanings.get(word.lower(), -1) for word in words])
        values = by_code[values.astype(np.intp)]
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"column {name!r} must hold only 1 and 0, true and false, or yes and no")
    truths: Array = values == 1
    return truths
