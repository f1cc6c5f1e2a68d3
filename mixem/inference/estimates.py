"""The table of estimates, with standard errors, confidence intervals and tests."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.conditions import ON_BOUNDARY
from mixem._support.types import Array, Floats, Indices
from mixem._support.warnings import DegenerateWarning, warn
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.continuous_batch import ContinuousFits
from mixem.fitting.results.base import Result
from mixem.fitting.results.entries import Entries
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.fitting.results.intervals import wald_columns
from mixem.fitting.results.provider import Errors, Information
from mixem.inference.batch_errors import errors_of_fit
from mixem.inference.chosen import Selections
from mixem.inference.error_cost import is_quick as is_quick  # a member of the Provider
from mixem.inference.errors import METHODS, batch_errors, fit_errors
from mixem.inference.uncertainty import IS_DEGENERATE

Table = dict[str, Array]
_NAMES = {"parameter": object, "term": object, "component": np.intp}
_NUMBERS = ("estimate", "standard_error", "low", "high", "z", "p_value")


def _table(entries: Entries, thetas: Floats, errors: Floats, level: float) -> tuple[Indices, Table]:
    """Build the table of estimates of some fits. Return each row's fit number, and the columns."""
    rows = entries.rows()
    sets, at = np.nonzero(entries.are_estimated(thetas, errors, rows))
    index = sets, rows.places[at]
    numbers = wald_columns(thetas[index], errors[index], entries.scales.take(index[1]), level)
    return sets, {name: getattr(rows, name)[at] for name in _NAMES} | numbers


def _of_fits(
    result: Fit | ContinuousFit | Fits | ContinuousFits, example: Any, level: float, method: str
) -> tuple[Indices, Table]:
    """Compute the standard errors of a fit or a batch, and return the result of `_table`.

    `example` is one of the fits, and must have a model.
    """
    model = example.model
    _ = example._data  # a loaded fit raises here, as it has neither its rows nor its constraints
    is_one = isinstance(result, Result)
    given: Any = result
    thetas = model._theta[None] if is_one else given._outcome.theta
    try:
        if is_one:
            errors = fit_errors(given, method).errors
        else:
            errors = batch_errors(given, model._layout, method)
    except ValueError as error:
        if method != "observed":
            raise
        warn(f"the estimates have no standard errors: {error}", DegenerateWarning)
        errors = np.full(thetas.shape, np.nan)
    return _table(example._entries(), thetas, errors, level)


def _of_batch(batch: Fits | ContinuousFits | Selections, level: float, method: str) -> Table:
    """Return the table of estimates of a batch, sorted by data set and with a column of keys."""
    parts: list[tuple[Indices, Fits | ContinuousFits]]
    if isinstance(batch, Selections):
        parts = [(sets, fits._take(places)) for _, sets, fits, places in batch._winners()]
    else:
        parts = [(np.arange(len(batch)), batch)]
    kinds = {"set": np.intp} | _NAMES | dict.fromkeys(_NUMBERS, float)
    tables: list[Table] = [{name: np.zeros(0, kind) for name, kind in kinds.items()}]
    for numbers, fits in parts:
        for first in np.flatnonzero(np.isfinite(fits.log_likelihood))[:1].tolist():
            sets, table = _of_fits(fits, fits[first], level, method)
            tables.append({"set": numbers[sets]} | table)
    order = np.concatenate([table["set"] for table in tables]).argsort(kind="stable")
    whole = {name: np.concatenate([table.pop(name) for table in tables])[order] for name in kinds}
    return {"key": batch._key_column()[whole.pop("set")]} | whole


def estimates(result: Any, level: float, method: Information) -> Table:
    """Implement the method `estimates` of a fit, of a batch and of the result of `select_many`."""
    checks.one_of("method", method, METHODS)
    if (level := checks.number("level", level, 0, strict=True)) >= 1:
        raise ValueError(f"level must be below 1, such as 0.95 for 95% intervals, not {level:g}")
    if isinstance(result, Fit | ContinuousFit):
        return _of_fits(result, result, level, method)[1]
    return _of_batch(result, level, method)


def observed_errors(fit: Fit | ContinuousFit) -> Errors:
    """Return the observed-information standard errors for a summary, without warnings.

    The reasons for missing errors leave out the fit's message, which the summary shows already.
    """
    found = errors_of_fit(fit, "observed", keeps_root=True)
    missing, on_boundary = [], np.zeros(found.errors.shape[1], bool)
    for note in found.notes:
        if note.entries is not None:
            why = "the fit is degenerate" if note.text == IS_DEGENERATE else note.text
            missing.append((note.entries[0], why))
            on_boundary |= note.entries[0] & (why == ON_BOUNDARY)
    return Errors(found.errors[0], found.root, missing, on_boundary)
