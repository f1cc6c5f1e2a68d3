"""The output of `mixem predict` for the models of a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mixem._support.types import Array
from mixem.cli.batch_output import key_columns
from mixem.cli.output import for_every_row, numbered_columns, write_columns, write_table
from mixem.data.label_names import named_components
from mixem.data.sets import DataSets
from mixem.fitting.continuous_batch import ContinuousFits
from mixem.inference.chosen import Selections
from mixem.models.continuous import ContinuousModel
from mixem.models.mixture import Mixture


def example_of(batch: Any) -> Mixture | ContinuousModel:
    """Return one model of a batch, whose columns and covariates are those of all its models.

    A single model is returned unchanged.
    """
    if isinstance(batch, Mixture | ContinuousModel):
        return batch
    fits = batch._winners()[0].fits if isinstance(batch, Selections) else batch
    model: Mixture | ContinuousModel = fits[int(np.isfinite(fits.log_likelihood).argmax())].model
    return model


def _of_continuous(batch: ContinuousFits, sets: DataSets, only: str | None) -> dict[str, Array]:
    """Return the prediction columns for a batch of state spaces or mixed models.

    `only` selects one column by name. Data sets without a model get NaN.
    """
    columns: dict[str, Array] = {}
    for number, fit in enumerate(batch):
        if fit._model is None:
            continue
        try:
            found = fit._model._predictions(sets.sample_of(number))
        except ValueError as error:
            raise ValueError(f"in data set {sets.keys[number]}: {error}") from None
        for name in found if only is None else [_chosen(only, list(found))]:
            if name not in columns:
                columns[name] = np.full(sets.bounds[-1], np.nan)
            columns[name][slice(*sets.bounds[number : number + 2])] = found[name]
    if not columns:
        raise ValueError(
            f"none of these data sets has a model; the first because {batch[0].message}"
        )
    return {name: sets.as_given(values) for name, values in columns.items()}


def _chosen(name: str, known: Sequence[str]) -> str:
    """Return the column `name` after checking that it is `known`. "" selects the first one."""
    if name and name not in known:
        raise ValueError(f"--value must be one of {', '.join(known)}, not {name!r}")
    return name or known[0]


def _predictions(batch: Any, sets: DataSets, k: int, only: str | None) -> dict[str, Array]:
    """Return a batch's prediction columns by name, or `only` the named one.

    They are the columns that `mixem predict` writes for a single model with k components.
    """
    if isinstance(batch, ContinuousFits):
        return _of_continuous(batch, sets, only)
    posteriors = [f"posterior_{c}" for c in range(k)]
    label_names = getattr(example_of(batch), "label_names", None)
    names = ["component", "log_density", *posteriors, *["label"] * bool(label_names)]
    names = names if only is None else [_chosen(only, names)]
    methods = {"component": batch.predict, "log_density": batch.logpdf}
    columns = {name: method(sets) for name, method in methods.items() if name in names}
    if set(names) & set(posteriors):
        found = batch.posterior(sets)
        # The posterior of a component that none of these data sets has.
        absent = np.where(np.isnan(found[..., 0]), np.nan, 0)
        for c, name in enumerate(posteriors):
            if name in names:
                columns[name] = found[..., c] if c < found.shape[-1] else absent
    if "label" in names:
        components = columns["component"] if "component" in columns else batch.predict(sets)
        columns["label"] = named_components(components, label_names, k)
    return columns


def most_components(batch: Any) -> int:
    """Return the largest number of components among a batch's models."""
    return int(batch.k.max()) if isinstance(batch, Selections) else example_of(batch)._layout.k


def _scores(batch: Any, sets: DataSets) -> dict[str, Array]:
    """Return the factor scores of all rows by column, with NaN for a data set without a model."""
    columns: dict[str, Array] = {}
    has_model = batch.k > 0 if isinstance(batch, Selections) else np.isfinite(batch.log_likelihood)
    for number in np.flatnonzero(has_model).tolist():
        fit = batch[number].best if isinstance(batch, Selections) else batch[number]
        found = numbered_columns("score", fit.model.scores(sets.sample_of(number)))
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.full(sets.bounds[-1], np.nan)
            columns[name][slice(*sets.bounds[number : number + 2])] = values
    return {name: sets.as_given(values) for name, values in columns.items()}


def write_rows(
    batch: Any, sets: DataSets, keys: Array, k: int, path: str | None, *, with_scores: bool
) -> None:
    """Write the predictions for a long table, with one line per row that starts with its keys."""
    found = _predictions(batch, sets, k, None) | (_scores(batch, sets) if with_scores else {})
    found = for_every_row(found, sets.sample)
    write_table(path, key_columns(keys, found) | found)


def write_matrix(batch: Any, sets: DataSets, value: str, k: int, path: str | None) -> None:
    """Write the prediction named `value` for each entry of a matrix, headed by the column keys."""
    (matrix,) = _predictions(batch, sets, k, value).values()
    write_columns(path, sets.keys.tolist(), list(matrix.T))
