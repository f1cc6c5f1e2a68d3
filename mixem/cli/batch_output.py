"""The output of `mixem fit` for a batch: a CSV table, or a line of JSON for each data set."""

import argparse
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from mixem._support.types import Array, Floats, Indices
from mixem.cli.output import as_json, csv_writer, json_keys, print_json, report
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.inference.chosen import Selections
from mixem.inference.errors import standard_errors
from mixem.storage import save


def key_columns(keys: Array, others: Collection[str]) -> dict[str, list[Any]]:
    """Return the keys as output columns: one called "key", or one for each named key field.

    A name that clashes with one of the `others` gets the prefix "key_".
    """
    if keys.dtype.names is None:
        return {"key": keys.tolist()}
    return {"key_" * (name in others) + name: keys[name].tolist() for name in keys.dtype.names}


def boundary_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the exposure and the trials at which to compute classification boundaries.

    They come from --at-exposure and --at-trials, or else from a constant value used in the fit.
    """
    options = {}
    for name in ("exposure", "trials"):
        fitted, asked = getattr(arguments, name), getattr(arguments, f"at_{name}")
        options[name] = fitted if asked is None and not isinstance(fitted, str) else asked
    return options


def _groups(batch: Fits | Selections) -> Iterator[tuple[Indices, Fits]]:
    """Yield the indices and the Fits of each group of data sets whose models have the same form."""
    if isinstance(batch, Selections):
        yield from ((sets, fits._take(places)) for _, sets, fits, places in batch._winners())
    else:
        yield np.arange(len(batch)), batch


def _results(batch: Fits | Selections) -> Iterator[Fit]:
    """Iterate over the fit of each data set, which for a selection is the chosen one.

    If no model could be chosen for a data set, its fit of the first candidate is used.
    """
    if not isinstance(batch, Selections):
        return iter(batch)
    return (batch[i].best if k else batch._fits[0][0][i] for i, k in enumerate(batch.k))


def _table(batch: Fits | Selections) -> dict[str, Any]:
    """Return the columns of the batch's result table, without the keys.

    Columns from earlier releases keep their positions, so newer ones come after "message".
    """
    columns: dict[str, Any] = batch.table
    del columns["key"]
    if not isinstance(batch, Selections):
        return columns | {"message": batch._messages(np.arange(len(batch)))}
    del columns["family"]  # the command fits only one family
    names = ("status", "log_likelihood", "bic", "message")
    rows = [[getattr(fit, name) for name in names] for fit in _results(batch)]
    first = {"k": columns["k"], **dict(zip(names, zip(*rows, strict=True), strict=True))}
    return first | {name: values for name, values in columns.items() if name not in first}


def write_batch(batch: Fits | Selections, arguments: argparse.Namespace) -> None:
    """Save a batch's models and write its results, as the flags request."""
    if arguments.save_models:
        save(batch, arguments.save_models)
    has_errors = arguments.standard_errors or arguments.errors
    groups = _groups(batch) if has_errors else ()
    errors = [(sets, fits, standard_errors(fits)) for sets, fits in groups]
    boundaries = batch.boundaries(**boundary_options(arguments)) if arguments.boundaries else None
    if arguments.json:
        places = {n: (found, i) for sets, _, found in errors for i, n in enumerate(sets.tolist())}
        by_column = [json_keys(column) for column in key_columns(batch.keys, ()).values()]
        keys = by_column[0] if batch.keys.dtype.names is None else zip(*by_column, strict=True)
        for number, (key, fit) in enumerate(zip(keys, _results(batch), strict=True)):
            document = {"key": key, **report(fit)}
            if has_errors:
                found, i = places.get(number, ({}, 0)) if fit._model is not None else ({}, 0)
                document["standard_errors"] = {n: as_json(v[i]) for n, v in found.items()} or None
            if boundaries is not None:
                document["boundaries"] = boundaries[number][~np.isnan(boundaries[number])].tolist()
            print_json(document)
    if arguments.output or not arguments.json:
        columns = _table(batch)
        more: dict[str, Floats] = {}
        for sets, fits, found in errors:
            flat = fits._layout.join(found["weights"], found)
            for name, values in zip(fits._layout.names(), flat.T, strict=True):
                more.setdefault(name, np.full(len(batch), np.nan))[sets] = values
        columns |= {f"se_{name}": more[name] for name in list(columns) if name in more}
        if boundaries is not None:
            columns |= {f"boundary[{j}]": values for j, values in enumerate(boundaries.T)}
        columns = key_columns(batch.keys, columns) | columns
        with csv_writer(arguments.output, list(columns)) as write:
            write(list(columns.values()))
