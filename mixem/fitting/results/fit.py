"""`Fit`, the result of fitting a mixture to one data set."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mixem._support.text import Table, family_text
from mixem._support.types import Array, Mask
from mixem.data.sample import Sample
from mixem.families.base import users_families
from mixem.fitting.options import Options
from mixem.fitting.results.base import Result
from mixem.fitting.results.classification import Classification, classification
from mixem.fitting.results.diagnosis import diagnose
from mixem.fitting.results.outcome import Outcome, criterion
from mixem.fitting.results.provider import Errors
from mixem.models.kinds import model_of
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification
from mixem.solvers.iterate import STATUSES

if TYPE_CHECKING:  # The modules for tables are imported at first use, for a fast import.
    from mixem.fitting.results.entries import Entries

_COMPONENTS_SHOWN = 12


class Fit(Result[Mixture]):
    """The result of `fit`: the model, its fit statistics, and how the iterations ended.

    It keeps a reference to its data, for later inference.

    Attributes
    ----------
    log_likelihood
        The total log-likelihood of `model`, with all constants and without the prior.
    status
        "converged", "max_iter", "degenerate", "stopped" or "failed".
    message
        Why the status is not "converged". For a converged fit, the message is empty, or says that
        the fit is approximate, or names the parameters that are on the boundary or not identified.
    approximate
        Whether the method fitted a summary of the rows. `status` and `trace` then refer to that
        summary, but a fit that is found to lie far below the optimum on the rows themselves is
        "stopped". The fit of a `Potts` field is approximate too.
    monte_carlo_error
        For a mixed model fitted by simulation, the Monte Carlo standard errors, as a dict like
        `params` that also has "log_likelihood". Otherwise None.
    floor
        The variance floor of each column, if some component is at the floor. Otherwise None.
    n_iter, n_passes
        The numbers of iterations and of passes over the data, in the run from the best start.
    trace
        The objective at that start and after each iteration. It includes the log prior.
    n_params
        The number of free parameters.
    aic, bic, icl
        Information criteria, for which lower is better. ICL is BIC with each row counted only in
        its most probable component.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.faithful(), k=2)
    >>> fit
    <Fit of Normal(covariance='full'): k=2, log_likelihood=-1130.2640, converged>
    >>> fit.n_params, round(fit.bic, 1)
    (11, 2322.2)
    """

    __module__ = "mixem"
    _falls_short = False  # whether an approximate fit is far below the optimum on the rows
    # These three are as in an Outcome. The pickles of earlier releases lack them.
    _condition: Array | None = None
    _boundary: Mask | None = None
    _has_warning = False
    _specification: Specification
    _procedure: Mapping[str, Any] = MappingProxyType({"tol": 1e-4})  # see Options.procedure
    _row_variances = False  # whether the rows have individual variances, which `model` cannot hold

    def __init__(self) -> None:
        raise TypeError("a Fit comes from mixem.fit")

    @classmethod
    def _of(
        cls,
        sample: Sample,
        options: Options,
        outcome: Outcome,
        index: int,
        message: str | None = None,
    ) -> Self:
        """Build the Fit from row `index` of a batch's results.

        Without a `message`, one is derived from the results and the rows.
        """
        specification, d = options.specification, sample.x.shape[1]
        n_params = outcome.n_params[index]
        log_likelihood, total = outcome.log_likelihood[index], outcome.total[index]
        model = None
        if np.isfinite(log_likelihood):
            model = model_of(specification, d, outcome.theta[index].copy(), sample)
        fit = object.__new__(cls)
        fit._set(
            log_likelihood=float(log_likelihood),
            status=STATUSES[outcome.status[index]],
            message=diagnose(sample, options, outcome, index) if message is None else message,
            n_iter=max(int(outcome.trace_size[index]) - 1, 0),
            n_passes=int(outcome.n_passes[index]),
            trace=outcome.trace(index).copy(),
            n_params=int(n_params),
            aic=float(criterion(log_likelihood, n_params, None)),
            bic=float(criterion(log_likelihood, n_params, total)),
            icl=float(criterion(outcome.classification[index], n_params, total)),
            _model=model,
            approximate=bool(outcome.approximate[index]),
            floor=None if np.isnan(outcome.floor[index, 0]) else outcome.floor[index].copy(),
            _falls_short=bool(outcome.shortfall[index]),
            _condition=outcome.condition[index].copy(),
            _boundary=outcome.boundary[index].copy(),
            _has_warning=bool(outcome.has_warning(index)),
            _data=specification.latent.keyed(sample),
            _specification=specification,
            _procedure=options.procedure,
            _total=float(total),
        )
        return fit

    @property
    def _sample(self) -> Sample:
        """The fitted rows. It raises a ValueError if they were read in chunks."""
        if self._data._source is not None:
            raise ValueError("this needs all rows in memory, and these data were read in chunks")
        return self._data

    def __repr__(self) -> str:
        specification = self._specification
        return (
            f"<Fit of {family_text(specification.family, self._width)}: k={specification.k}, "
            f"log_likelihood={self.log_likelihood:.4f}, {self.status}>"
        )

    def classification(self) -> Classification:
        """Measure how clearly the rows, or the groups, belong to their most probable components.

        Returns
        -------
        Classification
            A named tuple. `relative_entropy` ranges from 0, if the posterior probabilities are
            uniform, to 1, if every row's component is certain. Row c of `table` is the mean
            posterior of the rows assigned to component c.

        Examples
        --------
        >>> import mixem
        >>> entropy, table = mixem.fit(mixem.datasets.faithful().x[:, 1], k=2).classification()
        >>> round(entropy, 2), table.round(2).tolist()
        (0.94, [[0.98, 0.02], [0.01, 0.99]])
        """
        return classification(self.model, self._rows_as_given)

    @property
    def _rows_as_given(self) -> Sample:
        if self._row_variances:
            raise ValueError(
                "the fit's rows have their own variances, which its model does not hold"
            )
        return self._data

    def _entries(self) -> "Entries":
        from mixem.fitting.results.entries import entries_of_mixture

        return entries_of_mixture(self.model, self._specification)

    def _boundaries(self) -> list[str]:
        """Return the summary's line on the values where the most probable component changes.

        The list is empty unless the model has one column, a few built-in components, and the same
        class boundaries for every row.
        """
        model, fields = self.model, {"exposure", "error_variance", "group"} & {*self._data._given}
        is_few = 1 < model.k <= _COMPONENTS_SHOWN and "levels" not in model.family._traits
        is_built_in = not users_families(model.family)
        if model._d > 1 or fields or self._row_variances or not (is_few and is_built_in):
            return []
        try:
            values = model.boundaries()
        except ValueError:  # this model has no class boundaries
            return []
        shown = ", ".join(f"{value:.6g}" for value in values[: 2 * _COMPONENTS_SHOWN]) or "none"
        return [f"boundaries, where the likeliest component changes: {shown}"]

    @property
    def _has_coefficients(self) -> bool:
        has_concomitants = any(name.endswith("coef") for name in self.model._layout.latent)
        return has_concomitants or self.model.family._covariates is not None

    def _table(self) -> Table:
        from mixem.fitting.results.summary import component_table

        table = component_table(self.model, self._boundary, _COMPONENTS_SHOWN)
        return table._replace(notes=table.notes + self._boundaries())

    def _error_table(self, found: Errors) -> Table:
        from mixem.fitting.results.summary import component_titles, estimate_table

        table = estimate_table(self._entries(), found, component_titles(self.model))
        return table._replace(notes=table.notes + self._boundaries())

    def _goodness_of_fit(self) -> list[str]:
        """Return the summary's lines on G-squared and chi-squared, for a latent class model."""
        from mixem.fitting.results.latent_classes import goodness_of_fit, is_latent_class

        if not is_latent_class(self.model):
            return []
        try:
            sample = self._data
        except ValueError:  # it was loaded from a file
            return ["no G-squared or chi-squared, as a saved batch does not keep the rows"]
        return goodness_of_fit(self.model, sample, self.n_params)

    @property
    def _width(self) -> int:
        """The number of columns.

        It also works for a loaded fit, which keeps only its data's shape.
        """
        return int(vars(self)["_data"].x.shape[1])

    def _account(self) -> list[str]:
        specification, d = self._specification, self._width
        kind = "Mixture" if self._model is None else type(self._model).__name__
        lines = [
            f"{kind} of {family_text(specification.family, d)}: k = {specification.k}, "
            f"n = {self._total:,.10g}, d = {d}",
            self._ending(),
        ]
        if self._model is None:
            return lines
        lines.append(
            f"log-likelihood {self.log_likelihood:.3f}   parameters {self.n_params:,}   "
            f"AIC {self.aic:.2f}   BIC {self.bic:.2f}   ICL {self.icl:.2f}"
        )
        lines += self._goodness_of_fit()
        if (held := specification.held(d)) is not None:
            names = self.model._layout.names_with(held)
            lines.append(f"fixed: {', '.join(names)}")
        if specification.constraints is not None and specification.constraints.given:
            lines.append(f"equal: {', '.join(specification.constraints.given)}")
        if self.floor is not None and self.converged:
            lines.append("a component rests on the floor")
        if specification.prior is not None:
            lines.append(f"prior: {specification.prior!r}")
        return lines
