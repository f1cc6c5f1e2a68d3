"""The fits of many data sets, as arrays."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from mixem._support.immutable import read_only
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Params
from mixem.data.batch import Batch
from mixem.data.conform import categorical_names, conform
from mixem.data.convert.keys import places_among
from mixem.data.sets import DataSets, as_data_sets
from mixem.fitting.options import Options
from mixem.fitting.results.base import Results
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.outcome import Outcome, criterion
from mixem.models.prediction import RowError, by_row


class Fits(Results[Fit]):
    """What `fit_many` found. `fits[i]` is the Fit of set i.

    Arrays have the data sets on their first axis, and NaN for a set without a model.

    Attributes
    ----------
    keys
        The keys of the sets, or else their numbers.
    log_likelihood, converged, approximate, status, n_iter, n_passes, aic, bic, icl
        As a Fit's.
    weights, params
        As a Mixture's.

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
            _options=replace(options, callback=None, comparison=None),  # which may not pickle
            _outcome=outcome,
            _layout=options.specification.layout(data.sample.x.shape[1]),
        )
        return fits

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A released pickle has another name for the data, and fewer arrays."""
        data = state.pop("_groups" if "_groups" in state else "_data")
        outcome = Outcome.restored(
            vars(state["_outcome"]), state["_layout"], data.sample.x.shape[1]
        )
        self._set(**state | {"_data": data, "_outcome": outcome})

    def _fit_of(self, number: int) -> Fit:
        data = self._data
        options = self._options.for_rows(slice(*data.bounds[number : number + 2]))
        fit = Fit._of(data.sample_of(number), options, self._outcome, number)
        if number in data.faults:
            fit._set(message=data.faults[number])
        return fit

    def __repr__(self) -> str:
        specification = self._options.specification
        return f"<Fits of {specification.family!r}: k={specification.k}, {self._status_counts()}>"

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

    def _messages(self) -> list[str]:
        """Without making a Fit of the sets that have none."""
        outcome = self._outcome
        has_any = ~self.converged | self.approximate | outcome.has_warning(slice(None))
        has_any |= outcome.boundary.any(axis=1)
        return [self[i].message if has else "" for i, has in enumerate(has_any.tolist())]

    def _entries(self) -> dict[str, Array]:
        return dict(zip(self._layout.names(), read_only(self._outcome.theta).T, strict=True))

    def logpdf(self, datasets: Any = None, *, by: Any = None) -> Any:
        """Like `predict`, with NaN for a set without a model."""
        return self._by_row(datasets, by, "log_density")

    def posterior(self, datasets: Any = None, *, by: Any = None) -> Any:
        """Like `predict`, with NaN for a set without a model."""
        return self._by_row(datasets, by, "posterior")

    def predict(self, datasets: Any = None, *, by: Any = None) -> Any:
        """Each row's likeliest component under its own set's model, or -1 without one.

        `datasets` is as in `fit_many`, and by default the fitted data. A dict or a long table is
        matched to the models by key, and anything else by position. The result has its form: a
        list, a stacked array, or a value for each row of the table.
        """
        return self._by_row(datasets, by, "label")

    def _models_for(self, data: DataSets) -> Indices:
        if data.form != "long" and data.keys.dtype != object:
            if len(data) != len(self):
                raise ValueError(f"there are {len(self)} models, but {len(data)} data sets")
            return np.arange(len(self))
        keys, names = data.keys, self.keys.dtype.names
        if names and set(names) == set(keys.dtype.names or ()):
            keys = keys[list(names)]
        try:
            return places_among(keys, self.keys)
        except KeyError as error:
            raise ValueError(f"no model was fitted for the key {error}") from None

    def _by_row(self, datasets: Any, by: Any, output: str) -> Any:
        fitted, model = self._data, self._options.specification
        if datasets is None and by is not None:
            raise ValueError("by needs datasets")
        if datasets is None and fitted.form == "remote":
            raise ValueError("the fitted data are on Dask's workers: pass datasets in memory")
        named = categorical_names(fitted.sample)
        data = fitted if datasets is None else as_data_sets(datasets, by, named=named)
        if data.faults and datasets is not None:
            number, fault = min(data.faults.items())
            raise ValueError(f"in data set {data.keys[number]}: {fault}")
        sample = conform(data.sample, fitted.sample.x.shape[1], fitted.sample)
        theta = self._outcome.theta
        if data is not fitted:
            theta = theta[self._models_for(data)]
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
        return data.as_given(values)
