"""The Fit of a mixed model, whose summary has standard deviations and correlations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.text import Section, Table, family_text
from mixem._support.types import Floats
from mixem.fitting.continuous import Estimated
from mixem.fitting.results import summary
from mixem.fitting.results.intervals import Scales, wald_columns
from mixem.fitting.results.provider import Errors
from mixem.fitting.results.summary import printable

# A correlation within this of -1 or 1 is on the boundary: the covariance matrix is singular.
_SINGULAR = 1e-4
# With fewer groups than this, the summary notes that its intervals are optimistic. With 18 groups,
# bench/interval_coverage.py finds that 95% intervals of coefficients cover 91%.
_FEW_GROUPS = 30


class _Quantity(NamedTuple):
    """A reported function of the parameters, such as a correlation, with its
    gradient for the delta method."""

    label: str
    places: list[int]  # the entries that it depends on, beginning with the one that it replaces
    value: float
    gradient: list[float]
    lowest: float = -np.inf
    highest: float = np.inf
    is_tested: bool = False
    variance_power: float = 0

    def error(self, found: Errors | None) -> float:
        """Return the delta-method standard error, sqrt(g' C g), or NaN if it is not available."""
        if found is None or np.isnan(found.errors[self.places]).any():
            return np.nan
        return float(np.linalg.norm(found.root[:, self.places] @ self.gradient))


def _spelt_out(terms: list[str]) -> list[str]:
    """Prefix "covariate" to the numbers of unnamed covariates, which would
    otherwise read as values."""
    return [f"covariate {term}" if term.isdigit() else term for term in terms]


def _deviation(label: str, theta: Floats, place: int) -> _Quantity:
    """Return the standard deviation sqrt(v) for the variance v = theta[place]."""
    value = np.sqrt(theta[place])
    return _Quantity(label, [place], value, [0.5 / value], lowest=0, variance_power=2)


def _correlation(label: str, theta: Floats, places: list[int]) -> _Quantity:
    """Return the correlation c / sqrt(a b), for the covariance and variances (c, a,
    b) = theta[places]."""
    c, a, b = theta[places]
    value = np.clip(c / np.sqrt(a * b), -1, 1)
    gradient = [1 / np.sqrt(a * b), -value / (2 * a), -value / (2 * b)]
    return _Quantity(
        label, places, value, gradient if 1 - abs(value) > _SINGULAR else [np.nan] * 3, -1, 1
    )


class MixedFit(Estimated):
    """The result of `fit_mixed`."""

    _counts: list[int]  # the number of groups of each factor

    def __repr__(self) -> str:
        return (
            f"<Fit of a MixedModel of {family_text(self._model.response, 1)}: "
            f"log_likelihood={self.log_likelihood:.4f}, {self.status}>"
        )

    def _heading(self) -> str:
        groups = " x ".join(f"{count:,}" for count in self._counts)
        response = family_text(self._model.response, 1)
        method = ", by REML" * self._model._is_restricted
        return f"MixedModel of {response}{method}: n = {self._total:,.10g}, groups = {groups}"

    def _sections(self, theta: Floats) -> Iterator[tuple[str, list[_Quantity]]]:
        """Yield the title and the quantities of each section of the summary: the fixed effects,
        each factor's random effects, and the response's dispersion."""
        model = self._model
        at = model._layout.views(np.arange(len(theta)))
        pairs = zip(_spelt_out(model._term_names), at["coef"].tolist(), strict=True)
        coef = [_Quantity(name, [j], theta[j], [1], is_tested=True) for name, j in pairs]
        yield "fixed effects", coef
        for factor, count in enumerate(self._counts):
            names, places = _spelt_out(model._effect_names(factor)), at[model._covariances[factor]]
            found = [_deviation(f"sd {name}", theta, places[i, i]) for i, name in enumerate(names)]
            found += [
                _correlation(f"corr {names[j]}, {names[i]}", theta, [*places[[i, i, j], [j, i, j]]])
                for i, j in zip(*np.tril_indices(len(names), -1), strict=True)
            ]
            yield f"random effects of {model._factor_name(factor)} ({count:,} groups)", found
        for name in model._response_parameters:
            j = int(at[name])
            if name == "variance":
                yield "residual", [_deviation("sd", theta, j)]
            else:
                yield "response", [_Quantity(name, [j], theta[j], [1], lowest=0)]

    def _table(self) -> Table:
        return self._error_table(None).first_columns(2)

    @quietly
    def _error_table(self, found: Errors | None) -> Table:
        theta = summary.at_zero(self._model._theta, None if found is None else found.on_boundary)
        rows: list[list[object]] = []
        names, places = [], []
        for title, quantities in self._sections(theta):
            rows.append([Section(printable(title))])
            labels = [
                printable(each.label) + " (fixed)" * bool(self._held[each.places].all())
                for each in quantities
            ]
            values, *scales = (
                np.array([getattr(each, name) for each in quantities])
                for name in ("value", *Scales._fields)
            )
            errors = np.array([each.error(found) for each in quantities])
            columns = wald_columns(values, errors, Scales(*scales), summary.LEVEL)
            rows += summary.error_rows(labels, columns)
            names += labels
            places += [each.places[0] for each in quantities]
        notes = [] if found is None else summary.missing_errors(names, np.array(places), found)
        if found is not None and (fewest := min(self._counts)) < _FEW_GROUPS:
            notes.append(f"with only {fewest} groups, the intervals and p-values are optimistic")
        return Table(["", *summary.ERROR_HEADER], rows, notes)
