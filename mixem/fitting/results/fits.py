"""`Fits`, the results of fitting a mixture to many data sets, held as arrays."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.immutable import read_only
from mixem._support.layout import Layout
from mixem._support.text import family_text
from mixem._support.types import Array, Floats, Indices, Params
from mixem.data.batch import Batch
from mixem.data.conform import categorical_names, conform, only_columns
from mixem.data.label_names import named_components
from mixem.data.sets import DataSets, as_data_sets
from mixem.fitting.options import Options
from mixem.fitting.results.base import Results
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.outcome import Outcome, criterion
from mixem.models.boundaries import find_boundaries
from mixem.models.kinds import model_of
from mixem.models.mixture import Mixture
from mixem.models.prediction import RowError, by_row, empty_results


class Fits(Results[Fit]):
    """The results of `fit_many`, with a Fit for each data set.

    `fits[i]` is the Fit of data set i, and `fits.loc[key]` is the Fit for a key. A slice, a mask or
    an array of positions as the index gives a Fits of only those data sets, and so does a list of
    keys given to `loc`.

    Arrays have the data sets on their first axis, and NaN for a data set without a model.

    Attributes
    ----------
    keys
        The keys of the data sets, or else their positions.
    log_likelihood, converged, approximate, status, n_iter, n_passes, aic, bic, icl
        As in `Fit`, for each data set.
    weights, params
        As in `Mixture`, for each data set.

    Examples
    --------
    >>> import mixem
    >>> x = mixem.datasets.faithful()
    >>> fits = mixem.fit_many({"early": x.x[:136], "late": x.x[136:]}, k=2)
    >>> fits.keys.tolist(), fits.status.tolist()
    (['early', 'late'], ['converged', 'converged'])
    >>> fits[1].model.k, fits.params["mean"].shape
    (2, (2, 2, 2))
    >>> [labels.shape for labels in fits.predict()]
    [(136,), (136,)]
    >>> fits.loc["late"].model == fits[1].model, fits[fits.keys == "late"].keys.tolist()
    (True, ['late'])
    """

    __module__ = "mixem"
    _data: DataSets
    _options: Options
    _outcome: Outcome
    _layout: Layout

    def __init__(self) -> None:
        raise TypeError("Fits come from mixem.fit_many")

    @classmethod
    def _of(cls, data: DataSets, options: Options, outcome: Outcome) -> Self:
        fits = object.__new__(cls)
        fits._set(
            keys=data.keys,
            _data=data,
            _options=replace(options, callback=None, comparison=None),  # these may not pickle
            _outcome=outcome,
            _layout=options.specification.layout(data.sample.x.shape[1]),
        )
        return fits

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore from a pickle.

        Earlier releases call the data `_groups`, and have fewer arrays.
        """
        data = state.pop("_groups" if "_groups" in state else "_data")
        outcome = Outcome.restored(
            vars(state["_outcome"]), state["_layout"], data.sample.x.shape[1]
        )
        self._set(**state | {"_data": data, "_outcome": outcome})

    def _fit_of(self, number: int) -> Fit:
        data = self._data
        options = self._options.for_sets(data, np.array([number])).in_memory()
        sample, message = data.sample_of(number), data.faults.get(number)
        return Fit._of(sample, options, self._outcome, number, message)

    def _fitted_data(self) -> DataSets:
        return self._data_to_predict(None, None)

    def _model_of(self, number: int) -> Mixture:
        sample, theta = self._data.sample, self._outcome.theta[number].copy()
        return model_of(self._options.specification, sample.x.shape[1], theta, sample)

    def _take(self, sets: Indices) -> Self:
        return self._with_keys(
            self.keys[sets],
            _data=self._data.take(sets),
            _options=self._options.for_sets(self._data, sets),
            _outcome=self._outcome.take(sets),
        )

    def __repr__(self) -> str:
        specification = self._options.specification
        family = family_text(specification.family, self._data.sample.x.shape[1])
        return f"<Fits of {family}: k={specification.k}, {self._status_counts()}>"

    @property
    def _n_params(self) -> Indices:
        return self._outcome.n_params

    @property
    def icl(self) -> Floats:
        return criterion(self._outcome.classification, self._outcome.n_params, self._outcome.total)

    @property
    def weights(self) -> Floats:
        return read_only(self._layout.weights(self._outcome.theta))

    @property
    def params(self) -> Params:
        return self._layout.params(read_only(self._outcome.theta))

    def _messages(self, sets: Indices) -> list[str]:
        """Return the message of each data set in `sets`, building a Fit only where
        there is a message."""
        outcome = self._outcome
        has_any = ~self.converged | self.approximate | outcome.has_warning(slice(None))
        has_any |= outcome.boundary.any(axis=1)
        return [self._fit_of(i).message if has_any[i] else "" for i in sets.tolist()]

    def _entries(self) -> dict[str, Array]:
        return dict(zip(self._layout.names(), read_only(self._outcome.theta).T, strict=True))

    def boundaries(
        self, *, exposure: ArrayLike | None = None, trials: ArrayLike | None = None
    ) -> Floats:
        """The values at which each data set's most probable component changes.

        See `Mixture.boundaries`.

        Parameters
        ----------
        exposure, trials
            The exposure or the trials of the counts for which the boundaries hold: one number, or
            one for each data set.

        Returns
        -------
        ndarray
            `(data sets, most boundaries)`. Each row is in ascending order, and is padded with NaN.

        Examples
        --------
        >>> import mixem
        >>> counts = {"low": [0, 1, 0, 1, 9, 11], "high": [2, 3, 2, 3, 29, 31]}
        >>> fits = mixem.fit_many(counts, mixem.Poisson(), k=2)
        >>> fits.boundaries().tolist(), fits.boundaries(exposure=2).tolist()
        ([[3.5], [11.5]], [[6.5], [22.5]])
        """
        options, d = self._options, self._data.sample.x.shape[1]
        return find_boundaries(
            options.specification, d, self._outcome.theta, options.threads, exposure=exposure,
            trials=trials,
        )  # fmt: skip

    def logpdf(self, datasets: Any = None, *, by: Any = None) -> Any:
        """Each row's log-density under its data set's model, or NaN if there is no model.

        The arguments and the form of the result are as in `predict`.
        """
        return self._by_row(datasets, by, "log_density")

    def posterior(self, datasets: Any = None, *, by: Any = None) -> Any:
        """Each row's posterior probabilities under its data set's model, or NaN if
        there is no model.

        The arguments and the form of the result are as in `predict`.
        """
        return self._by_row(datasets, by, "posterior")

    def predict(self, datasets: Any = None, *, by: Any = None, labels: bool = False) -> Any:
        """Each row's most probable component under its data set's model, or -1 if
        there is no model.

        `datasets` and `by` are as in `fit_many`, and the default is the fitted data. A dict, a long
        table and `Columns` are matched to the models by key, and anything else by position. The
        result has the form of `datasets`: a list, a stacked array, a value for each row of the
        table, or a matrix. With `labels`, it has the text labels that were fitted, and None where
        there is no model.
        """
        return self._named(self._by_row(datasets, by, "label"), labels, self._layout.k)

    def _named(self, components: Any, labels: bool, k: int) -> Any:
        """Replace component numbers by the fitted text labels, if `labels` is True."""
        if not checks.flag("labels", labels):
            return components
        names = named_components(np.append(np.arange(k), -1), self._data.sample.label_names, k)
        return [*map(names.take, components)] if isinstance(components, list) else names[components]

    def _data_to_predict(self, datasets: Any, by: Any) -> DataSets:
        """Convert and validate `datasets` for prediction, or return the fitted data
        sets for None."""
        if datasets is None:
            if by is not None:
                raise ValueError("by needs datasets: pass both, or neither for the fitted data")
            if self._data.form == "remote":
                raise ValueError("the fitted data are on Dask's workers: pass datasets in memory")
            return self._data
        fitted = self._data.sample
        data = as_data_sets(
            datasets, by, named=categorical_names(fitted), keep=only_columns(fitted)
        )
        if data.faults:
            number, cause = min(data.faults.items())
            raise ValueError(f"in data set {data.keys[number]}: {cause}")
        return data

    def _by_row(self, datasets: Any, by: Any, output: str) -> Any:
        """Compute `output` ("log_density", "posterior" or "label") for every row, under its data
        set's model. The result is arranged as the data were given."""
        data, theta = self._data_to_predict(datasets, by), self._outcome.theta
        if datasets is not None:
            theta = theta[data.places_among(self.keys)]
        if 0 < len(data) <= data.block_size:
            return data.as_given(self._block_by_row(data.in_memory(), theta, output))
        values = empty_results(data.bounds[-1], self._layout.k, output)
        for first, block in data.blocks():
            stop = first + len(block)
            rows = slice(data.bounds[first], data.bounds[stop])
            values[rows] = self._block_by_row(block, theta[first:stop], output)
        return data.as_given(values)

    def _block_by_row(self, data: DataSets, theta: Floats, output: str) -> Array:
        """Compute `output` for the concatenated rows of one block of data sets in memory.

        Each data set uses the parameters in its row of `theta`.
        """
        fitted, model = self._data.sample, self._options.specification
        sample = conform(data.sample, fitted.x.shape[1], fitted)
        batch, modelled = Batch(sample, self._options.threads, data.bounds), ~np.isnan(theta[:, 0])
        sets = modelled.nonzero()[0]
        try:
            values = by_row(
                model.family, model.latent.declared, self._layout, batch, sets, theta[sets], output
            )
        except RowError as error:
            raise ValueError(f"in data set {data.keys[error.index]}: {error}") from None
        if not modelled.all():
            values[(~modelled).repeat(batch.rows)] = -1 if output == "label" else np.nan
        return values
