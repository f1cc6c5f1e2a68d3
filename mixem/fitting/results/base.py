"""Base classes for the results of every kind of model: Result for one data set,
Results for a batch."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Generic, Literal, Protocol, TypeVar

import numpy as np

from mixem._support import checks, text
from mixem._support.immutable import Immutable, read_only
from mixem._support.text import Table
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.sample import Sample
from mixem.data.sets import DataSets
from mixem.fitting.results.keyed import Keyed, One
from mixem.fitting.results.outcome import criterion
from mixem.fitting.results.provider import Errors, Information, inference
from mixem.solvers.iterate import CONVERGED, STATUSES

if TYPE_CHECKING:
    from mixem.fitting.results.entries import Entries

Model = TypeVar("Model")


def _quantile_residuals(model: Any, sample: Sample, seed: checks.Seed) -> Floats:
    # Imported late to keep `import mixem` fast.
    from mixem.models.residuals import quantile_residuals

    return quantile_residuals(model, sample, seed)


class Result(Immutable, ABC, Generic[Model]):
    """The base class for the fit of any kind of model to one data set.

    `Fit` documents the attributes, and adds those that only a mixture has.
    """

    log_likelihood: float
    status: str
    message: str
    n_iter: int
    n_passes: int
    trace: Floats
    n_params: int
    aic: float
    bic: float
    icl: float
    approximate = False
    monte_carlo_error: dict[str, Any] | None = None
    floor: Floats | None = None
    _model: Model | None
    _data: Sample  # for data read in chunks, only a preview
    _total: float  # the sum of the weights

    @property
    def model(self) -> Model:
        """The fitted model. For a data set that could not be fitted, a ValueError says why."""
        if self._model is None:
            raise ValueError(f"this data set has no model: {self.message}")
        return self._model

    @property
    def converged(self) -> bool:
        """Whether the fit is within `tol` of an optimum that is not degenerate."""
        return self.status == "converged"

    @abstractmethod
    def _entries(self) -> "Entries":
        """Return the names of the entries of the parameter vector, and which were estimated."""

    def estimates(
        self, level: float = 0.95, *, method: Information = "observed"
    ) -> dict[str, Array]:
        """The estimates with their standard errors, confidence intervals and Wald tests.

        There is a row for each free parameter and weight. Fixed entries, levels that do not occur
        and forbidden transitions have none, and entries that are shared or equal have one together.

        Parameters
        ----------
        level
            The confidence level of the intervals, between 0 and 1.
        method
            How the standard errors are found, as in `standard_errors`.

        Returns
        -------
        dict
            A dict of columns, as a data frame's constructor takes it. `parameter` is the name in
            `params`, `term` names the column, covariate or entry, and `component` is -1 for a
            parameter that belongs to no single component. Then come `estimate`, `standard_error`,
            and the interval's `low` and `high`, which stay within the parameter's range. `z` and
            the two-sided `p_value` test a value of zero, and are NaN where that is not a sensible
            hypothesis.

        Raises
        ------
        ValueError
            If the fit has no model or was loaded from a file, or if a `method` other than the
            default does not suit the model.

        Warns
        -----
        DegenerateWarning
            If an estimate has no standard error. The error is then NaN, and the warning says why.

        Examples
        --------
        >>> import mixem
        >>> table = mixem.fit_mixed(mixem.datasets.sleep()).estimates()
        >>> table["parameter"].tolist()
        ['coef', 'coef', 'covariance', 'variance']
        >>> [round(float(table[name][1]), 1) for name in ("estimate", "low", "high")]
        [10.5, 8.9, 12.0]
        """
        return inference().estimates(self, level, method)

    @property
    def _rows_as_given(self) -> Sample:
        """The fitted data, including any rows that the fit dropped as uninformative."""
        return self._data

    def residuals(self, seed: checks.Seed = 0) -> Floats:
        """Quantile residuals, which are independent and standard normal if the model is right.

        Each residual is Phi^-1(F(x)), where Phi is the standard normal distribution function. F is
        the predictive distribution function of the value x, given the earlier columns of its row
        and the earlier rows of its series or group. For a count or a censored value, F(x) is drawn
        uniformly from the range that the value covers. The residuals of a mixed model are
        conditional on one draw of the random effects.

        Parameters
        ----------
        seed
            The seed of those draws: an integer, a NumPy Generator, or None for fresh entropy.

        Returns
        -------
        ndarray
            `(n,)` for one column, and otherwise `(n, d)`. It is NaN for a missing value, for a row
            with zero weight, and for a value that had probability one.

        Raises
        ------
        ValueError
            If the fit has no model, or its rows are not in memory.

        Examples
        --------
        >>> import mixem
        >>> residuals = mixem.fit(mixem.datasets.faithful(), k=2).residuals()
        >>> residuals.shape, residuals.std(axis=0).round(1).tolist()
        ((272, 2), [1.0, 1.0])
        """
        return _quantile_residuals(self.model, self._rows_as_given, seed)

    @abstractmethod
    def _account(self) -> list[str]:
        """Return the lines above the summary's table: the model, the status and the
        fit statistics."""

    @abstractmethod
    def _table(self) -> tuple[list[str], list[list[object]], list[str]]:
        """Return the header, rows and notes of a table of the parameters without
        standard errors."""

    @abstractmethod
    def _error_table(self, found: Errors) -> Table:
        """Return the table of estimates, with the standard errors in `found`."""

    @property
    def _has_coefficients(self) -> bool:
        """Whether the model has regression coefficients, so that its summary shows
        standard errors by default."""
        return True

    def _shown(self, errors: bool | Literal["auto"]) -> Table:
        """Return the summary's table, with standard errors if they are wanted and available.

        If they are wanted but left out, a note says why.
        """
        if errors is False or (errors == "auto" and not self._has_coefficients):
            return Table(*self._table())
        is_at_optimum = self.status in ("converged", "degenerate")
        why, remedy = "the fit has not converged", "summary(errors=True) computes them anyway"
        try:
            if errors is True or (is_at_optimum and inference().is_quick(self)):
                table = self._error_table(inference().observed_errors(self))
                doubt = [f"the standard errors may be wrong, as {why}"] * (not is_at_optimum)
                return table._replace(notes=table.notes + doubt)
            why = f"{'they would take long' if is_at_optimum else why}; {remedy}"
        except ValueError as error:
            why = str(error)
        table = Table(*self._table())
        return table._replace(notes=[*table.notes, f"no standard errors: {why}"])

    def summary(self, errors: bool | Literal["auto"] = "auto") -> str:
        """Describe the fit and its parameters as text. A notebook shows the same as an HTML table.

        Parameters
        ----------
        errors
            True shows the rows of `estimates`, with standard errors, 95% confidence intervals and
            p-values. False shows only the parameters. "auto" shows standard errors for regressions,
            concomitants, mixed models and state spaces, if the fit has converged and they take no
            more than a second or two. If they are not available, the summary says why.

        Returns
        -------
        str

        Examples
        --------
        >>> import mixem
        >>> fit = mixem.fit([5, 8, 9, 14], mixem.Poisson(), k=1)
        >>> print(*fit.summary(errors=True).splitlines()[-2:], sep="\\n")
                estimate  std. error  2.5%  97.5%
        rate x      9.00        1.50  6.49  12.48
        """
        if not (
            isinstance(errors, bool | np.bool_) or (isinstance(errors, str) and errors == "auto")
        ):
            raise ValueError(f'errors must be True, False or "auto", not {errors!r:.60}')
        if self._model is None:
            return "\n".join(self._account())
        header, rows, notes = self._shown("auto" if isinstance(errors, str) else bool(errors))
        return "\n".join([*self._account(), "", text.table(header, rows), *notes])

    def _repr_html_(self) -> str:
        table = Table([], [], []) if self._model is None else self._shown("auto")
        return text.html_table(self._account(), *table)

    def _ending(self) -> str:
        """Return the summary's line with the status, the iterations, the passes and any message."""
        line = f"{self.status} after {self.n_iter:,} iterations and {self.n_passes:,} passes"
        return line + (f": {self.message}" if self.message else "")


class BySet(Protocol):
    """The arrays, with one entry per data set, that the results of any kind of batch provide."""

    log_likelihood: Floats
    status: Array
    approximate: Mask
    total: Floats
    n_passes: Indices
    trace_size: Indices


class Results(Keyed[One]):
    """The base class for the fits of any kind of model to a batch of data sets.

    `Fits` documents the attributes, and adds those that only mixtures have.
    """

    _outcome: BySet

    @abstractmethod
    def _entries(self) -> dict[str, Array]:
        """Return a dict from the name of each parameter entry to its values in all data sets."""

    @property
    @abstractmethod
    def _n_params(self) -> Indices:
        """The number of free parameters for each data set."""

    @abstractmethod
    def _fitted_data(self) -> DataSets:
        """Return the fitted data sets, or raise a ValueError if their rows are not available."""

    @abstractmethod
    def _model_of(self, number: int) -> Any:
        """Return the model of the data set at index `number`, which must have been fitted."""

    def residuals(self, seed: checks.Seed = 0) -> Any:
        """The quantile residuals of every data set under its own model, as in `Fit.residuals`.

        Parameters
        ----------
        seed
            The seed of the random draws. The data sets draw in turn from one generator, so their
            residuals are independent of each other.

        Returns
        -------
        list or ndarray
            In the form in which the data were given: a list, a stacked array, a value for each row
            of a long table, or a matrix for `Columns`. A data set without a model has NaN.

        Raises
        ------
        ValueError
            If the batch was loaded from a file, or its data are on Dask's workers.

        Examples
        --------
        >>> import mixem
        >>> counts = [[2, 30], [3, 25], [7, 28], [4, 33]]
        >>> mixem.fit_many(mixem.Columns(counts), mixem.Poisson(), k=1).residuals().shape
        (4, 2)
        """
        rng, data = np.random.default_rng(checks.checked_seed(seed)), self._fitted_data()
        d, has_model = data.sample.x.shape[1], np.isfinite(self.log_likelihood)
        values = np.full((data.bounds[-1], *[d] * (d > 1)), np.nan)
        for first, block in data.blocks():
            for i in np.flatnonzero(has_model[first : first + len(block)]).tolist():
                model, rows = self._model_of(first + i), slice(*data.bounds[first + i :][:2])
                values[rows] = _quantile_residuals(model, block.sample_of(i), rng)
        return data.as_given(values)

    def _status_counts(self) -> str:
        counts = np.bincount(self._outcome.status, minlength=len(STATUSES))
        found = [f"{n:,} {name}" for n, name in zip(counts, STATUSES, strict=True) if n]
        return ", ".join(found) or "no sets"

    @property
    def log_likelihood(self) -> Floats:
        return read_only(self._outcome.log_likelihood)

    @property
    def converged(self) -> Mask:
        converged: Mask = self._outcome.status == CONVERGED
        return converged

    @property
    def approximate(self) -> Mask:
        return read_only(self._outcome.approximate)

    @property
    def status(self) -> Array:
        return np.array(STATUSES)[self._outcome.status]

    @property
    def n_iter(self) -> Indices:
        return np.maximum(self._outcome.trace_size - 1, 0)

    @property
    def n_passes(self) -> Indices:
        return read_only(self._outcome.n_passes)

    @property
    def n_params(self) -> int:
        """The number of free parameters of one model, or the largest if the data sets differ."""
        return int(self._n_params.max(initial=0))

    @property
    def aic(self) -> Floats:
        return criterion(self.log_likelihood, self._n_params, None)

    @property
    def bic(self) -> Floats:
        return criterion(self.log_likelihood, self._n_params, self._outcome.total)

    @property
    def table(self) -> dict[str, Array]:
        """The results as a dict of columns for a data frame, with a row for each data set."""
        columns = {
            "key": self._key_column(),
            "n": self._outcome.total.copy(),
            "status": self.status,
            "log_likelihood": self.log_likelihood,
            "bic": self.bic,
            "n_iter": self.n_iter,
        }
        return columns | self._entries()

    def summary(self, *, rows: int = 20) -> str:
        """Return a text table of the statuses and fit statistics of the first `rows` data sets."""
        shown = {name: values[:rows].tolist() for name, values in self.table.items()}
        names = ["key", "n", "status", "log_likelihood", "bic", "n_iter"]
        lines = text.table(names, zip(*(shown[name] for name in names), strict=True))
        return lines + (f"\n(and {len(self) - rows:,} more)" if len(self) > rows else "")
