"""Recipes, which use a formula and its fields to turn a table into the contents of a Sample."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mixem._support.text import counted, listing
from mixem._support.types import Array, Floats, Mask
from mixem._support.warnings import warn
from mixem.data.convert.arrays import key_numbers
from mixem.data.convert.keys import as_keys
from mixem.data.convert.levels import Coded, as_levels, in_rows
from mixem.data.convert.tables import Matrix, table_columns
from mixem.data.formula import frame
from mixem.data.formula.design import Design
from mixem.data.formula.fields import (
    ByRow,
    check_field_names,
    column_names,
    field_values,
    lasting_value,
    references,
    rows_of,
)
from mixem.data.formula.frame import Table
from mixem.data.formula.parsing import factors_of, formulaic, is_column, parsed_sides
from mixem.data.terms import Terms

_NOT_NEEDED_TO_PREDICT = ("weight", "label", "stratified")
_ABOUT_THE_RESPONSE = ("upper", "window", "error_variance")


class Contents(NamedTuple):
    """The result of applying a Recipe to a table: everything needed to construct a Sample."""

    x: Matrix
    fields: dict[str, Any]
    terms: dict[str, Terms]
    origin: "Origin"


@dataclass(frozen=True, eq=False)
class Origin:
    """The recipe and the table from which a Sample's rows came. The table is not pickled."""

    recipe: "Recipe"
    kept: Mask  # which of the table's rows are in the sample
    splits_series: bool  # some row that was left out lies between two rows of one series
    table: Table | None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"table": None}

    def keys(self, by: Any) -> dict[str, Array] | None:
        """Return the key columns that `by` gives, by name and restricted to the kept rows.

        `by` names columns of the table, or has a key for each table row. Otherwise the result is
        None.
        """
        self.recipe.check_lags("by")
        names = column_names(by)
        if names and (isinstance(by, str) or len(names) not in (len(self.kept), self.kept.sum())):
            if self.table is None:
                raise ValueError("a pickled sample has lost its table: give by as the keys")
            frame.require_columns(self.table, names, "by")
            columns = {name: self.table[name] for name in names}
        else:
            columns = table_columns(by) or {"by": by}
            if any(np.shape(column) != self.kept.shape for column in columns.values()):
                return None
        return {str(n): as_keys(rows_of(keys, self.kept), "by") for n, keys in columns.items()}

    def check_series(self, structure: object) -> None:
        """Raise ValueError if rows were dropped within a series, since `structure` links rows."""
        if self.splits_series:
            raise ValueError(
                "the formula left out rows with missing covariates from within a series, and "
                f"{type(structure).__name__} would take their neighbours for adjacent. Keep those "
                "rows, with any value for the covariate and a missing response; or give sequence= "
                "if they lie between two series"
            )


@dataclass(frozen=True)
class Recipe:
    """A parsed formula and its fields, which can be applied to a table.

    The designs are untrained until the recipe has been applied to a first table.
    """

    text: str
    responses: dict[str, Design | None]  # None for a column that is used untransformed
    designs: dict[str, Design]  # under the keys "covariates" and "concomitants"
    fields: dict[str, Any] = field(default_factory=dict)
    text_responses: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, text: str, table: Table, fields: dict[str, Any], taken: Collection[str] = ()
    ) -> "Recipe":
        """Parse the formula `text` and its fields against the columns of `table`.

        A dot in the formula excludes the columns that the fields name, and the `taken` columns.
        """
        check_field_names(fields)
        fields = {name: value for name, value in fields.items() if value is not None}
        gate = fields.get("concomitants")
        gate = fields.pop("concomitants") if isinstance(gate, str) and "~" in gate else None
        used = {n for name, value in fields.items() for n in references(name, value, table)}
        if names := references("concomitants", fields.get("concomitants"), table):
            del fields["concomitants"]
            used, gate = used - set(names), "~ " + " + ".join(f"`{name}`" for name in names)
        used |= set(taken)
        left, right = parsed_sides(text, [name for name in table if name not in used])
        if not left:
            raise ValueError(f'the formula {text!r} has no response: write it as in "y ~ x"')
        responses: dict[str, Design | None] = {}
        for term in left:
            if len(term.factors) > 1 or not (factors := factors_of([term])):
                raise ValueError(f"the response {term} must be a column, or a function of columns")
            one = formulaic().SimpleFormula([term])
            design = None if is_column(factors[0]) else Design.of(text, "response", one, table)
            responses[factors[0].expr] = design
            used |= set(design.variables if design else [factors[0].expr])
        free = [name for name in table if name not in used]
        # Parse again, since formulaic's list of the response's columns truncates names at a dot.
        right = parsed_sides(text, free)[1] if "." in text else right
        if not right:
            raise ValueError(f'the formula {text!r} has no terms: write "~ 1" for no covariates')
        designs = {"covariates": Design.of(text, "covariates", right, table)}
        if gate is not None:
            designs["concomitants"] = _gate_design(gate, table, free)
        designs = {
            role: role_design
            for role, role_design in designs.items()
            if factors_of(role_design.formula)
        }
        return cls(text, responses, designs).with_fields(fields)

    def with_fields(self, fields: dict[str, Any]) -> "Recipe":
        for name in fields.keys() & {"group", "sequence"}:
            self.check_lags(name)
        return replace(self, fields=fields)

    def check_lags(self, key: str) -> None:
        """Raise ValueError if the formula uses lag(), which would cross between series.

        `key` names the field or argument that divides the table into several series.
        """
        if any(design.has_lag for design in self.designs.values()):
            raise ValueError(
                f"lag() runs down the whole table, and would cross from one key of {key} to the "
                "next: add the lagged column to the table instead"
            )

    @property
    def response_columns(self) -> list[str]:
        each = (design.variables if design else [name] for name, design in self.responses.items())
        return list(dict.fromkeys(name for names in each for name in names))

    def for_new_rows(self, table: Table, given: dict[str, Any]) -> "Recipe":
        """Return the recipe for a table of new rows, with the `given` fields replacing the old.

        A field that the new rows cannot supply is dropped if prediction does not need it, and is
        otherwise an error.
        """
        check_field_names(given)
        if "concomitants" in given.keys() & self.designs.keys():
            raise TypeError("the concomitants of new rows come from the original formula")
        has_response = any(name in table for name in self.response_columns)
        optional = _NOT_NEEDED_TO_PREDICT + _ABOUT_THE_RESPONSE * (not has_response)
        fields = {}
        for name, value in self.fields.items():
            values = value if name == "window" else [value]
            is_by_row = any(each is ByRow for each in values)
            absent = [n for n in references(name, value, table) if n not in table]
            if name in given or ((is_by_row or absent) and name in optional):
                continue
            if is_by_row or absent:
                why = f"no column {absent[0]!r} for {name}" if absent else f"no values of {name}"
                raise ValueError(f"the new rows have {why}: give {name}= to like, or {name}=None")
            fields[name] = value
        fields |= {name: value for name, value in given.items() if value is not None}
        if "label" not in fields and "stratified" not in given:
            fields.pop("stratified", None)
        return self.with_fields(fields)

    def applied(self, table: Table, *, needs_response: bool) -> Contents:
        """Evaluate the formula and the fields on a table, training any untrained designs.

        Rows with a missing or undefined covariate or concomitant are left out, with a warning.
        """
        n = frame.row_count(table)
        columns = {role: design.read(table) for role, design in self.designs.items()}
        causes: dict[str, Mask] = {}
        for role, design in self.designs.items():
            causes |= design.missing(columns[role])
        complete = ~np.any([np.zeros(n, bool), *causes.values()], axis=0)
        _require_rows(complete, causes)
        designs, values, terms, kept = {}, {}, {}, complete.copy()
        for role, design in self.designs.items():
            design.check_reusable()
            design = design if design.spec else design.trained(table, columns[role], complete)
            designs[role] = design
            values[role], terms[role] = design.evaluate(columns[role], complete)
            kept &= ~np.isnan(values[role]).any(axis=1)
        _require_rows(kept, causes)
        x, responses, texts = self._response(table, kept, needs_response)
        fields = {
            name: field_values(name, value, table, kept) for name, value in self.fields.items()
        }
        for role, role_terms in terms.items():
            fields[role] = Matrix(values[role][kept], role_terms.names, role_terms.levels)
        if not kept.all():
            _note_left_out(kept, complete, causes)
        lasting = {name: lasting_value(name, value, table) for name, value in self.fields.items()}
        recipe = Recipe(self.text, responses, designs, lasting, self.text_responses | texts)
        origin = Origin(recipe, kept, self._splits_series(table, kept), table)
        return Contents(x, fields, terms, origin)

    def _response(
        self, table: Table, kept: Mask, is_needed: bool
    ) -> tuple[Matrix, dict[str, Design | None], frozenset[str]]:
        """Return the response in the kept rows, its trained designs, and its text columns."""
        is_absent = not is_needed and not any(name in table for name in self.response_columns)
        if not is_absent:
            frame.require_columns(table, self.response_columns, f"the formula {self.text!r}")
        parts, levels, designs = [], [], dict(self.responses)
        for name, design in self.responses.items():
            column: Array | Coded
            if is_absent:
                column = np.full(len(kept), np.nan)
            elif design is None:
                column = frame.read_column(table, name, as_levels=name in self.text_responses)
            else:
                designs[name], column = _computed_response(design, table, kept)
            if isinstance(column, Coded):
                column = in_rows(column, kept)
            elif column.dtype.kind == "M":
                raise ValueError(f"the response {name!r} holds dates: convert it to numbers")
            parts.append(column.codes if isinstance(column, Coded) else column[kept])
            levels.append(column.levels if isinstance(column, Coded) else None)
        x = Matrix(np.column_stack(parts).astype(float), tuple(designs), as_levels(levels))
        return x, designs, frozenset(n for n, names in zip(designs, levels, strict=True) if names)

    def _splits_series(self, table: Table, kept: Mask) -> bool:
        """Return whether a dropped row lies between two kept rows of the same series."""
        if kept.all():
            return False
        series = np.zeros(len(kept), np.intp)
        if "sequence" in self.fields:
            keys = field_values(
                "sequence", self.fields["sequence"], table, np.ones(len(kept), bool)
            )
            series = key_numbers(as_keys(keys, "sequence"))
        order = series.argsort(kind="stable")
        places = np.flatnonzero(kept[order])
        return bool(((np.diff(places) > 1) & (np.diff(series[order][places]) == 0)).any())


def _gate_design(text: str, table: Table, free: list[str]) -> Design:
    """Return the Design of the concomitants, from a one-sided formula with an intercept."""
    left, right = parsed_sides(text, free)
    if left is not None:
        raise ValueError(f'concomitants must be a one-sided formula such as "~ age", not {text!r}')
    if not (design := Design.of(text, "concomitants", right, table)).has_intercept:
        raise ValueError(
            f"the model of the weights always has an intercept, which {text!r} removes: leave out "
            "the 0 or -1"
        )
    return design


def _computed_response(design: Design, table: Table, kept: Mask) -> tuple[Design, Floats | Coded]:
    """Evaluate a transformed response such as log(y), and return its trained design and values."""
    columns = design.read(table)
    rows = kept & ~np.any([~kept, *map(frame.is_missing_in, columns.values())], axis=0)
    if not rows.any():
        return design, np.full(len(kept), np.nan)
    design.check_reusable()
    design = design if design.spec else design.trained(table, columns, rows)
    values, terms = design.evaluate(columns, rows)
    if terms.width != 1:
        raise ValueError(f"the response {design.formula} has {terms.width} columns, and needs one")
    for row in np.flatnonzero(rows & np.isnan(values[:, 0]))[:1]:
        raise ValueError(f"the response {design.formula} is undefined in row {row}")
    levels = terms.levels and terms.levels[0]
    return design, Coded(values[:, 0], levels) if levels else values[:, 0]


def _require_rows(kept: Mask, causes: dict[str, Mask]) -> None:
    """Raise ValueError if no row is kept. `causes` has each column's mask of missing values."""
    if not kept.any():
        empty = [repr(name) for name, missing in causes.items() if missing.all()]
        cause = f": {listing('column', empty)} has no value" if empty and len(kept) else ""
        raise ValueError(f"the table has no row in which all covariates are defined{cause}")


def _note_left_out(kept: Mask, complete: Mask, causes: dict[str, Mask]) -> None:
    """Warn which rows were left out, and whether for missing values or undefined terms."""
    names = [repr(name) for name, missing in causes.items() if missing.any()]
    reasons = [f"a value is missing in {listing('column', names)}"] if names else []
    if undefined := int((complete & ~kept).sum()):
        reasons.append(f"a term of the formula is undefined in {counted(undefined, 'row')}")
    rows = np.flatnonzero(~kept).tolist()
    warn(
        f"left out {len(rows):,} of {len(kept):,} rows, since {' and '.join(reasons)}: "
        f"{listing('row', rows)}",
        UserWarning,
    )
