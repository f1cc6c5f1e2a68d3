"""The evaluation of one side of a formula on a table, with the levels and constants it learns."""

import re
import warnings
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mixem._support.types import Array, Floats, Mask
from mixem.data.convert.levels import Coded, Names, as_levels, level_name
from mixem.data.formula import frame
from mixem.data.formula.frame import Categories, Table
from mixem.data.formula.parsing import (
    calls,
    explained,
    factors_of,
    formulaic,
    is_column,
    variables_of,
)
from mixem.data.terms import Terms, check_level_count

_SCOPE = "A formula can use the table's columns, formulaic's transforms and NumPy as np"


@dataclass(frozen=True)
class Design:
    """One side of a model formula, which is evaluated on a table to give a design matrix.

    `role` is "response", "covariates" or "concomitants", and `variables` names the columns that the
    formula reads. `spec` is formulaic's ModelSpec, or None until the design has been `trained`.
    """

    text: str
    role: str
    formula: Any
    variables: tuple[str, ...]
    categories: dict[str, Categories] = field(default_factory=dict)
    spec: Any = None
    is_row_by_row: bool = True  # False if a term such as I(x - x.mean()) depends on other rows

    @classmethod
    def of(cls, text: str, role: str, formula: Any, table: Table) -> "Design":
        """Return an untrained Design for a parsed formula, finding its variables in `table`."""
        with explained(text):
            names = [name for f in factors_of(formula) for name in variables_of(f, table)]
        return cls(text, role, formula, tuple(dict.fromkeys(names)))

    @property
    def has_intercept(self) -> bool:
        return any(term.degree == 0 for term in self.formula)

    @property
    def has_lag(self) -> bool:
        return any(calls(factor, "lag") for factor in factors_of(self.formula))

    def _readers(self, name: str) -> list[Any]:
        """Return the formula's factors that read the column `name`."""
        return [f for f in factors_of(self.formula) if name in variables_of(f, self.variables)]

    def read(self, table: Table) -> dict[str, Array | Coded]:
        """Return the columns of `table` that the formula uses, converted and checked, by name."""
        frame.require_columns(table, self.variables, f"the formula {self.text!r}")
        columns = {}
        for name in self.variables:
            readers = self._readers(name)
            as_levels = name in self.categories or all(calls(f, "C") for f in readers)
            column = columns[name] = frame.read_column(table, name, as_levels=as_levels)
            is_date = not isinstance(column, Coded) and column.dtype.kind == "M"
            if is_date and any(map(is_column, readers)):
                raise ValueError(
                    f"column {name!r} holds dates: convert it to numbers, or use a part of it, "
                    f"such as I({name}.dt.year)"
                )
        return columns

    def missing(self, columns: dict[str, Array | Coded]) -> dict[str, Mask]:
        """Return a mask of missing values for each column, except those used only through lag().

        Missing values must be found before evaluation, since a comparison turns NaN into False.
        """
        return {
            name: frame.is_missing_in(column)
            for name, column in columns.items()
            if not all(re.fullmatch(r"lag\([^()]*\)", f.expr) for f in self._readers(name))
        }

    def trained(self, table: Table, columns: dict[str, Array | Coded], rows: Mask) -> "Design":
        """Return the design with its levels, means and knots learnt from the selected `rows`."""
        known = {
            name: frame.categories_of(table[name], column, rows)
            for name, column in columns.items()
            if isinstance(column, Coded)
        }
        for name, column in columns.items():  # check before an indicator is made for every level
            readers = [f for f in self._readers(name) if is_column(f) and name in known]
            if readers or any(f.expr == f"C({name})" for f in self._readers(name)):
                values = column.codes if isinstance(column, Coded) else column
                if self.role != "response":
                    check_level_count(name, len(np.unique(values[rows])), self.role)
        data = frame.data_frame(columns, known, rows)
        spec = formulaic().ModelSpec(self.formula, output="numpy")
        if not rows.all():  # One NaN would make a mean NaN.
            state = self._evaluated(spec, data[rows].reset_index(drop=True), set()).model_spec
            spec = spec.update(transform_state=state.transform_state)
        # Lags need the rows that are left out, so the columns are evaluated on all rows.
        left_out = set(np.flatnonzero(~rows).tolist())
        matrix = self._evaluated(spec, data, left_out)
        kept = data.drop(index=list(left_out))
        is_row_by_row = self.has_lag or self._is_same_alone(matrix, kept)
        return replace(self, categories=known, spec=matrix.model_spec, is_row_by_row=is_row_by_row)

    def _is_same_alone(self, matrix: Any, data: Any) -> bool:
        """Return whether the first and last rows keep their values when evaluated alone."""
        if not len(data) or all(map(is_column, factors_of(self.formula))):
            return True
        for rows in ([-1], [0]):
            try:
                alone = self._evaluated(matrix.model_spec, data.iloc[rows], set())
            except ValueError:
                return False
            found, expected = np.asarray(alone, float), np.asarray(matrix, float)[rows]
            if found.shape != expected.shape or not np.allclose(found, expected, 1e-9, 1e-12):
                return False
        return True

    def check_reusable(self) -> None:
        """Raise ValueError if a term depends on other rows, and so cannot apply to new data."""
        if not self.is_row_by_row:
            raise ValueError(
                f"a term of the formula {self.text!r} depends on the other rows, and would mean "
                "something else for new ones: use center() or scale(), which keep their constants, "
                "or add the term to the table as a column"
            )

    def _evaluated(self, spec: Any, data: Any, left_out: set[int]) -> Any:
        """Return formulaic's model matrix, and add rows with an undefined term to `left_out`."""
        mismatch = formulaic("errors").DataMismatchWarning
        with warnings.catch_warnings(), np.errstate(all="ignore"), explained(self.text, _SCOPE):
            warnings.simplefilter("error", mismatch)  # otherwise a new level is read as the first
            try:
                return deepcopy(spec).get_model_matrix(data, context={}, drop_rows=left_out)
            except mismatch as warning:
                levels = re.sub(r"np\.\w+\((.*?)\)", r"\1", str(warning))
                found = re.search(r"\{(.*)\}", levels)
                raise ValueError(
                    f"the table has the level {found[1] if found else levels:.80}, which is not "
                    f"among those that the formula {self.text!r} knows"
                ) from None
            except TypeError as error:  # as from np.where(x > 0, "high", "low")
                raise ValueError(
                    f"a term of the formula {self.text!r} gives values that formulaic cannot take "
                    "for numbers or for levels: add it to the table as a column"
                ) from error

    def evaluate(self, columns: dict[str, Array | Coded], rows: Mask) -> tuple[Floats, Terms]:
        """Return the values of the terms for all rows, and the Terms that describe them.

        Values are NaN outside the selected `rows`, and in rows where some term is undefined.
        """
        left_out = set(np.flatnonzero(~rows).tolist())
        data = frame.data_frame(columns, self.categories, rows)
        matrix = np.asarray(self._evaluated(self.spec, data, left_out), float)
        parts, names, learnt = [], [], [*_constants(self.spec.transform_state)]
        levels: list[Names | None] = []
        is_reduced, coded_factors = self.has_intercept, set()
        for term, places in self.spec.term_indices.items():
            if term.degree == 0:
                continue
            if (term_levels := self._plain_levels(term, len(places), is_reduced)) is None:
                parts.append(matrix[:, places])
                names += [self.spec.column_names[j] for j in places]
                levels += [None] * len(places)
                coded_factors |= set(term.factors)
            else:
                codes = np.arange(len(term_levels))[is_reduced:, None]
                parts.append(matrix[:, places] @ codes)
                names.append(term.factors[0].expr)
                levels.append(term_levels)
                is_reduced = True
        for factor, state in sorted(self.spec.factor_contrasts.items(), key=lambda p: p[0].expr):
            learnt += map(level_name, state.levels if factor in coded_factors else ())
        values, kept = np.full((len(rows), len(names)), np.nan), np.ones(len(rows), bool)
        kept[list(left_out)] = False
        values[kept] = np.hstack(parts)
        # Such a design's constants are unknown, so the sums of its values identify them instead.
        if not self.is_row_by_row:
            learnt += _constants(abs(values[kept]).sum(axis=0))
        terms = Terms(len(names), tuple(names), as_levels(levels))
        return values, terms._replace(intercept=self.has_intercept, learnt=tuple(learnt))

    def _plain_levels(self, term: Any, width: int, is_reduced: bool) -> Names | None:
        """Return a term's levels if it is one factor with treatment coding, and otherwise None.

        Its columns are then the indicators that Terms would build. Such a term is stored as a
        single categorical column, so that a model knows its levels by name.
        """
        state = self.spec.factor_contrasts.get(term.factors[0])
        treatment = formulaic("transforms.contrasts").TreatmentContrasts
        if len(term.factors) > 1 or state is None or not isinstance(state.contrasts, treatment):
            return None
        if width != len(state.levels) - is_reduced:
            return None
        shown = state.contrasts.get_coding_column_names(state.levels, reduced_rank=is_reduced)
        reference = [level for level in state.levels if level not in shown]
        return tuple(map(level_name, [*reference, *shown]))


def _constants(state: Any) -> Iterator[float | str]:
    """Yield the finite numbers in the state of formulaic's transforms, in a reproducible order."""
    if isinstance(state, dict):
        for key in sorted(state, key=str):
            yield from _constants(state[key])
    elif isinstance(state, list | tuple) or np.ndim(state):
        for each in np.ravel(state):
            yield from _constants(each)
    elif isinstance(state, float | int | np.number | np.ndarray) and np.isfinite(state):
        yield float(state)
