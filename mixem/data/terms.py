"""Covariates and concomitants: tables whose categorical columns are expanded into indicators.

A Sample stores codes for the levels that occur in it, and a model stores the Terms that it was
fitted to. The two are matched by name whenever a design matrix is built, so a sample may contain
any subset of the model's levels.
"""

import re
from collections.abc import Iterable, Sequence
from math import isclose
from typing import Any, NamedTuple

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Floats, Indices, Mask
from mixem.data.convert.arrays import ColumnNames, column_name, place
from mixem.data.convert.labels import as_reference, names_to_match, positions_of
from mixem.data.convert.levels import (
    Coded,
    Levels,
    Names,
    as_levels,
    coded_values,
    common_levels,
    matched,
)
from mixem.data.convert.tables import (
    Matrix,
    as_matrix,
    table_columns,
)

# A column with more levels than this holds group keys, for which indicators are too slow.
_MOST_LEVELS = 500
# A fit holds several dense matrices of terms by terms, which take about 1 GB at 2,000 terms. The
# model of the mixing weights has a stricter limit, on k (terms + 1), which no k meets above 999
# terms.
_MOST_TERMS = {"covariates": 2000, "concomitants": 999}
_SUBSCRIPT = re.compile(r"\[[^][]*\](?=:|$)")
_INTERCEPT_CONFLICTS = {  # keyed by whether the model has an intercept
    True: "the formula has no intercept, but the model has one: use Regression(intercept=False), "
    "or leave the 0 or -1 out of the formula. A mixed model always has an intercept",
    False: 'the formula has an intercept, but the Regression has none: write "y ~ 0 + x", or leave '
    "out intercept=False",
}


class Terms(NamedTuple):
    """A description of the covariate or concomitant columns, from which a design matrix is built.

    A numeric column gives one term. A categorical column gives an indicator for every level except
    the first (treatment coding). Without an intercept, the first categorical column has an
    indicator for its first level too.
    """

    width: int
    names: ColumnNames = None
    levels: Levels = None
    title: str | None = None  # the name of a single series, which is displayed but not matched
    # The columns came with the labels 0, 1, 2 ...
    has_default_labels: bool = False
    intercept: bool | None = None  # whether the sample's formula has one; the model must agree
    # The constants that a formula learnt from its table: means, knots, and the levels in
    # interactions and contrasts.
    learnt: tuple[float | str, ...] = ()

    @property
    def _each(self) -> Sequence[Names | None]:
        """The levels of each column, with None for a numeric column."""
        return self.levels or [None] * self.width

    @property
    def headings(self) -> Names:
        """The display names of the columns: their names, the title, or else their numbers."""
        return self.names or ((self.title,) if self.title else tuple(map(str, range(self.width))))

    def _indicated(self, intercept: bool) -> list[tuple[int, int | None]]:
        """Return (column, level) for each term. The level is None for a numeric column."""
        terms: list[tuple[int, int | None]] = []
        for j, levels in enumerate(self._each):
            terms += (
                [(j, None)] if levels is None else [(j, i) for i in range(len(levels))][intercept:]
            )
            intercept |= levels is not None
        return terms

    def sources(self, intercept: bool = True) -> Indices:
        """Return, for each term, the index of the column from which it comes."""
        return np.array([j for j, _ in self._indicated(intercept)], np.intp)

    def labels(self, intercept: bool = True) -> list[str]:
        """Return the names of the coefficients, such as "intercept", "age" and "site[b]"."""
        return ["intercept"] * intercept + [
            self.headings[j] + ("" if i is None else f"[{(self._each[j] or ())[i]}]")
            for j, i in self._indicated(intercept)
        ]

    def chosen(self, labels: Sequence[int | str], role: str, intercept: bool = True) -> Mask:
        """Return a mask of the terms that come from the columns in `labels`, by name or number.

        A name such as "bs(x)" selects all of the columns "bs(x)[1]", "bs(x)[2]" ...
        """
        known, places = positions_of(labels, self.headings, self.width), []
        for label in labels:
            if label in known:
                places.append(known[label])
                continue
            matches = [
                j for j, name in enumerate(self.headings) if _SUBSCRIPT.sub("", name) == label
            ]
            if not matches:
                raise ValueError(f"{role} has {label!r}, but the covariates are {self.headings}")
            places += matches
        return np.isin(self.sources(intercept), places)

    def _order(self, given: "Terms", role: str) -> list[int]:
        """Return the position in `given` of each of these columns. Raise if they differ."""
        if self.learnt and given.learnt and not _are_close(self.learnt, given.learnt):
            raise ValueError(
                f"the formula of the {role} took its centring, knots or levels from other rows "
                "than the model's: make new rows with like() of the sample that was fitted, or on "
                "the command line with --like"
            )
        if given.width != self.width:
            raise ValueError(f"the model has {self.width} {role}, but the sample has {given.width}")
        names = names_to_match(given.names, given.has_default_labels, self.names, f"the {role}")
        if not (self.names and names) or names == self.names:
            return list(range(self.width))
        if set(self.names) != set(names):
            raise ValueError(f"the model has the {role} {self.names}, but the sample has {names}")
        return [names.index(name) for name in self.names]

    def coded(self, values: Floats, given: "Terms", role: str) -> Floats:
        """Convert `values`, which `given` describes, to this object's column order and codes."""
        order = self._order(given, role)
        if order == sorted(order) and given.levels == self.levels:
            return values
        values = values[:, order]
        for j, (wanted, given_levels) in enumerate(
            zip(self._each, [given._each[j] for j in order], strict=True)
        ):
            if wanted is None and given_levels is not None:
                name = column_name(self.names, j)
                raise ValueError(
                    f"column {name} of the {role} is categorical, but the model has it as numbers"
                )
            if wanted is not None:
                column = (
                    coded_values(values[:, j])
                    if given_levels is None
                    else Coded(values[:, j], given_levels)
                )
                codes = matched(column, wanted)
                for row in np.flatnonzero(codes < 0)[:1]:
                    raise ValueError(
                        f"{place((row, j), self.names)} of the {role} is "
                        f"{column.levels[int(column.codes[row])]!r:.60}, but the model has only "
                        f"{listing('level', [repr(name) for name in wanted])}"
                    )
                values[:, j] = codes
        return values

    def design(self, values: Floats, given: "Terms", role: str, intercept: bool = True) -> Floats:
        """Return the design matrix, with a column for each term except the intercept.

        `given` describes the columns of `values`, which are first matched to this object's columns.
        """
        if given.intercept is not None and given.intercept != intercept:
            raise ValueError(_INTERCEPT_CONFLICTS[intercept])
        values = self.coded(values, given, role)
        if self.levels is None:
            return values
        terms = self._indicated(intercept)
        columns = np.empty((len(terms), len(values)))
        for column, (j, level) in zip(columns, terms, strict=True):
            column[:] = values[:, j] if level is None else values[:, j] == level
        return columns.T

    def checked(self, role: str) -> "Terms":
        """Return the Terms to store in a model, after checking the limits on levels and terms.

        This runs before a fit allocates anything large.
        """
        self._check_levels(role)
        indicators = {
            name: len(levels) - 1
            for name, levels in zip(self.headings, self._each, strict=True)
            if levels is not None
        }
        count = self.width - len(indicators) + sum(indicators.values())
        if count > _MOST_TERMS[role]:
            advice = "use fewer columns, or transpose the table if its columns are the observations"
            if 2 * sum(indicators.values()) > count:
                widest = max(indicators, key=indicators.__getitem__)
                advice = f"merge levels or leave out categorical columns, such as {widest!r}"
            how = " with the indicators of their levels" * bool(indicators)
            raise ValueError(
                f"the {role} make {count:,} terms{how}, and the limit is {_MOST_TERMS[role]:,}: "
                f"{advice}"
            )
        return self if self.intercept is None else self._replace(intercept=None)

    def _check_levels(self, role: str) -> None:
        for name, levels in zip(self.headings, self._each, strict=True):
            if levels is not None:
                check_level_count(name, len(levels), role)


def check_level_count(name: str, count: int, role: str) -> None:
    if not 1 < count <= _MOST_LEVELS:
        raise ValueError(
            f"column {name!r} of the {role} needs from 2 to {_MOST_LEVELS} levels, and has "
            f"{count:,}"
        )


def _are_close(first: Sequence[float | str], second: Sequence[float | str]) -> bool:
    """Return whether two lists of learnt constants are equal up to rounding error.

    Such error arises when the same rows are summed in a different order.
    """
    return len(first) == len(second) and all(
        a == b if isinstance(a, str) or isinstance(b, str) else isclose(a, b, abs_tol=1e-12)
        for a, b in zip(first, second, strict=True)
    )


def covariate_labels(role: str, given: Any) -> tuple[int | str, ...]:
    """Normalise one or more references to covariates into a tuple of names and numbers."""
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    labels = tuple(label for c in listed if (label := as_reference(c)) is not None)
    if len(labels) < len(listed):
        raise TypeError(f"{role} must list covariates by name or number, not {given!r:.60}")
    return labels


def common_terms(many: Sequence[Terms]) -> Terms:
    """Return Terms that cover several data sets, with the union of their levels.

    The learnt constants are dropped if they differ, since each data set may be centred separately.
    """
    learnt = many[0].learnt if len({terms.learnt for terms in many}) == 1 else ()
    return many[0]._replace(levels=common_levels([terms.levels for terms in many]), learnt=learnt)


def as_terms(values: Any, name: str) -> tuple[Floats, Terms]:
    """Convert the user's covariates or concomitants to a float64 matrix and its Terms."""
    matrix, is_table = as_matrix(values, name), isinstance(values, Matrix) or table_columns(values)
    title = None if is_table else getattr(values, "name", None)
    width = matrix.values.shape[1]
    title = title if isinstance(title, str) and title and width == 1 else None
    terms = Terms(width, matrix.columns, matrix.levels, title, matrix.has_default_labels)
    return matrix.values.astype(float, copy=False), terms


def checked_names(names: Any, entry: str) -> Names | None:
    """Validate a list of distinct names from a model file, and return it as a tuple or None."""
    if names is None:
        return None
    if not (
        isinstance(names, list | tuple)
        and all(isinstance(name, str) for name in names)
        and len(set(names)) == len(names) > 0
    ):
        raise ValueError(f"its {entry} must be null or different names")
    return tuple(names)


def with_learnt(terms: Terms, learnt: Any) -> Terms:
    """Validate the formula constants `learnt` from a model file, and add them to `terms`."""
    if not isinstance(learnt, list) or not {*map(type, learnt)} <= {int, float, str}:
        raise ValueError("its learnt constants must be a list of numbers and texts")
    return terms._replace(learnt=tuple(learnt))


def restored_terms(names: Any, levels: Any, role: str, width: int = 0) -> Terms:
    """Rebuild Terms from the column names and levels in a model file, after validating them.

    `width` gives the number of columns if the file has neither names nor levels.
    """
    names = checked_names(names, role)
    if levels is None:
        return Terms(len(names) if names else width, names)
    if not isinstance(levels, list | tuple) or not levels or len(levels) != len(names or levels):
        raise ValueError(f"its levels must have an entry for each of the {role}")
    found = as_levels([checked_names(entry, "levels") for entry in levels])
    terms = Terms(len(levels), names, found)
    terms._check_levels(role)
    return terms
