"""The tables of a fit's summary, and how their numbers are rounded."""

import math
from collections.abc import Sequence

import numpy as np

from mixem._support.text import Section, Table, listing
from mixem._support.types import Array, Floats, Mask
from mixem.families.contracts.presentation import Heading
from mixem.fitting.results.entries import NO_COMPONENT, Entries, Rows, component_names
from mixem.fitting.results.intervals import wald_columns
from mixem.fitting.results.provider import Errors
from mixem.models.hidden_markov import HiddenMarkov
from mixem.models.mixture import Mixture

_QUANTITIES_SHOWN, _VALUES_SHOWN, _ESTIMATES_SHOWN = 41, 60, 200
ERROR_HEADER = ["estimate", "std. error", "2.5%", "97.5%", "z", "p-value"]
LEVEL = 0.95
_CUT = "(cut short: model.params has everything)"
_PLAIN = 1e-4  # a smaller number is printed with an exponent
_NEGLIGIBLE = 1e-12  # a smaller probability is lost in the rounding of a sum of one


def printable(name: str) -> str:
    """Quote a user's name if it has a line break or another control character."""
    return name if name.isprintable() else repr(name)


def p_value_text(p_value: float) -> str:
    """Format a p-value with four decimals, or as "<0.0001"."""
    return f"<{_PLAIN:g}" if p_value < _PLAIN else f"{p_value:.4f}"


def at_zero(values: Floats, on_boundary: Mask | None) -> Floats:
    """Return the values for display, with exact zeros for tiny ones that are on the boundary.

    How far above zero such an estimate ends depends only on where the iterations stopped.
    """
    if on_boundary is None:
        return values
    return np.where(on_boundary & (abs(values) < _PLAIN), 0.0, values)


def _formatted_estimate(
    estimate: float, error: float, low: float, high: float, z: float, p_value: float
) -> list[object]:
    """Format one row of a table of estimates.

    The estimate, its standard error and its interval are rounded to the same decimal place, at
    which the standard error has three significant digits.
    """
    if not 0 < error < math.inf:
        return ["undefined" if math.isnan(estimate) else estimate, *[""] * 5]
    decimals = 2 - math.floor(math.log10(error))

    def rounded(value: float) -> str:
        if decimals > 9 or abs(value) >= 1e9:
            digits = math.log10(max(abs(value) / error, 1)) + 3
            return f"{value:.{int(min(digits, 6))}g}"
        return f"{value:z.{max(decimals, 0)}f}"

    test = (
        ["", ""] if math.isnan(z) else [f"{z:z.2f}" if abs(z) < 1e6 else z, p_value_text(p_value)]
    )
    return [*map(rounded, (estimate, error, low, high)), *test]


def error_rows(labels: list[str], columns: dict[str, Array]) -> list[list[object]]:
    """Return formatted table rows, from their labels and the columns that
    `wald_columns` returns."""
    numbers = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [[label, *_formatted_estimate(*row)] for label, row in zip(labels, numbers, strict=True)]


def labels_of(rows: Rows) -> list[str]:
    """Return the printed label of each table row: its parameter's name, followed by its term."""
    names = ["weight" if name == "weights" else name for name in rows.parameter]
    return [printable(f"{a} {b}".rstrip()) for a, b in zip(names, rows.term, strict=True)]


def missing_errors(labels: list[str], places: Array, found: Errors) -> list[str]:
    """Return a note for each reason that some table rows have no standard error.

    The rows have the given `labels`, and `places` in the parameter vector.
    """
    notes = []
    for entries, why in found.missing:
        names = [*dict.fromkeys(labels[i] for i in np.flatnonzero(entries[places]))]
        if names:
            notes.append(
                f"no standard error for {listing('parameter', [*map(repr, names)])}: {why}"
            )
    return notes


def estimate_table(entries: Entries, found: Errors, titles: Sequence[str] = ()) -> Table:
    """Return the summary's table of estimates, with standard errors, intervals and tests.

    With `titles`, each component has a section of its own.
    """
    rows = entries.rows()
    kept = np.flatnonzero(entries.are_estimated(entries.theta[None], found.errors[None], rows)[0])
    if titles:  # what belongs to no single component comes last
        kept = kept[rows.component[kept].astype(np.uintp).argsort(kind="stable")]
    rows = Rows._make(values[kept[:_ESTIMATES_SHOWN]] for values in rows)
    is_probability = (entries.lowest == 0) & (entries.highest <= 1)
    is_zero = is_probability & (entries.theta < _NEGLIGIBLE) & np.isnan(found.errors)
    theta, labels = at_zero(entries.theta, found.on_boundary | is_zero), labels_of(rows)
    scales = entries.scales.take(rows.places)
    columns = wald_columns(theta[rows.places], found.errors[rows.places], scales, LEVEL)
    lines: list[list[object]] = []
    for i, (line, c) in enumerate(zip(error_rows(labels, columns), rows.component, strict=True)):
        if titles and (i == 0 or c != rows.component[i - 1]):
            lines.append([Section("shared" if c == NO_COMPONENT else printable(titles[c]))])
        lines.append(line)
    cut = ["(cut short: estimates() has everything)"] * (len(kept) > _ESTIMATES_SHOWN)
    table = Table(["", *ERROR_HEADER], lines, cut + missing_errors(labels, rows.places, found))
    return table if scales.is_tested.any() else table.first_columns(5)


def value_table(entries: Entries) -> Table:
    """Return a table of the free parameters of a model without components, with no
    standard errors."""
    rows = entries.rows(most=_VALUES_SHOWN + 1)
    pairs = zip(labels_of(rows), entries.theta[rows.places].tolist(), strict=True)
    lines: list[list[object]] = [[*pair] for pair in pairs]
    notes = [_CUT] * (len(lines) > _VALUES_SHOWN)
    return Table(["free parameter", "estimate"], lines[:_VALUES_SHOWN], notes)


def _component_noun(model: Mixture) -> str:
    return "state" if isinstance(model, HiddenMarkov) else "component"


def component_titles(model: Mixture) -> list[str]:
    """Return a section title for each component, such as "state 0", or none if k is 1."""
    return [f"{_component_noun(model)} {name}" for name in component_names(model) if model.k > 1]


def component_table(model: Mixture, on_boundary: Mask | None, most: int) -> Table:
    """Return the summary's table of a mixture's parameters without standard errors.

    It has a column for each of the first `most` components, and a row for each quantity.
    """
    shown, layout, theta = min(model.k, most), model._layout, model._theta
    is_zero = layout.places(model.family._probabilities) & (theta < _NEGLIGIBLE)
    model = model._with(_theta=at_zero(np.where(is_zero, 0.0, theta), on_boundary))
    names = [""] if model.columns is None and model._d == 1 else model._names
    headings = [
        Heading(printable(name), tuple(map(printable, levels or ())))
        for name, levels in zip(names, model.levels or [None] * len(names), strict=True)
    ]
    described = model._latent_rows() | model.family._describe(model.params, model.k, headings)
    rows: list[list[object]] = [
        [printable(label), *("" if np.isnan(value) else value for value in values[:shown].tolist())]
        for label, values in list(described.items())[:_QUANTITIES_SHOWN]
    ]
    is_cut = model.k > shown or len(described) > _QUANTITIES_SHOWN
    header = [_component_noun(model), *map(printable, component_names(model)[:shown])]
    return Table(header, rows, [_CUT] * is_cut)
