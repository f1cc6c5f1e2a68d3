"""The output of `mixem fit` for one fit, and the tables of estimates and residuals."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from mixem._support.text import table
from mixem._support.types import Floats
from mixem.cli.batch_output import boundary_options, key_columns
from mixem.cli.output import (
    as_json,
    for_every_row,
    print_json,
    report,
    save_picture,
    write_columns,
    write_table,
)
from mixem.data.sample import Sample
from mixem.data.sets import DataSets
from mixem.families import Normal, StudentT
from mixem.fitting.results.fit import Fit
from mixem.inference.chosen import Selection, Selections
from mixem.inference.errors import standard_errors
from mixem.models.file import save_model
from mixem.models.hidden_markov import HiddenMarkov
from mixem.models.mixture import Mixture


def _error_table(result: Fit) -> str:
    errors = np.concatenate([values.ravel() for values in standard_errors(result).values()])
    model = result.model
    rows = zip(model._layout.names(), model._theta.tolist(), errors.tolist(), strict=True)
    return table(["parameter", "estimate", "standard error"], rows)


def _draw(result: Fit, selection: Selection | None, path: str) -> None:
    """Save a plot that suits the fitted model, with a second panel for any model selection."""
    from mixem import plot

    model: Any = result.model
    first: Any = plot.series
    if not isinstance(model, Mixture):
        first = getattr(plot, model._picture)
    elif not isinstance(model, HiddenMarkov):
        has_ellipses = model._d > 1 and isinstance(model.family, Normal | StudentT)
        first = plot.ellipses if has_ellipses else plot.components
    panels = [partial(first, result)]
    save_picture(path, panels + ([] if selection is None else [partial(plot.selection, selection)]))


def _print(result: Fit, selection: Selection | None, arguments: argparse.Namespace) -> None:
    boundaries = None
    if arguments.boundaries:
        boundaries = result.model.boundaries(**boundary_options(arguments)).tolist()
    if arguments.json:
        document = report(result)
        if arguments.standard_errors or arguments.errors:
            errors = standard_errors(result)
            document["standard_errors"] = {name: as_json(v) for name, v in errors.items()}
        if boundaries is not None:
            document["boundaries"] = boundaries
        if selection is not None:
            document["selection"] = {name: as_json(v) for name, v in selection.table.items()}
        print_json(document)
        return
    if selection is not None:
        print(f"{selection.summary(rows=None)}\n")
    errors_shown: Any = "auto" if arguments.errors is None else arguments.errors
    is_mixture = isinstance(result.model, Mixture)
    print(result.summary(errors_shown if is_mixture or not arguments.standard_errors else True))
    if arguments.standard_errors and is_mixture:
        print(f"\n{_error_table(result)}")
    if boundaries is not None:
        print(f"\nboundaries: {', '.join(f'{value:.6g}' for value in boundaries) or 'none'}")


def write_fit(found: Fit | Selection, arguments: argparse.Namespace) -> None:
    """Save, print and plot one fit or the best fit of a selection, as the flags request."""
    result, selection = (found.best, found) if isinstance(found, Selection) else (found, None)
    if arguments.output:
        save_model(result.model, arguments.output)
    _print(result, selection, arguments)
    if arguments.plot:
        _draw(result, selection, arguments.plot)


def _residuals(result: Any, data: Sample | DataSets, seed: int) -> Floats:
    """Return the quantile residuals of a fit or a batch, in the order of the input rows."""
    if not isinstance(result, Selections):
        return np.asarray(result.residuals(seed))
    assert isinstance(data, DataSets)
    rng, d = np.random.default_rng(seed), data.sample.x.shape[1]
    values = np.full((data.bounds[-1], d), np.nan)
    for number in np.flatnonzero(result.k).tolist():
        rows = slice(*data.bounds[number : number + 2])
        values[rows] = result[number].best.residuals(rng).reshape(-1, d)
    return np.asarray(data.as_given(values))


def _write_residuals(result: Any, data: Sample | DataSets, arguments: argparse.Namespace) -> None:
    values = _residuals(result, data, arguments.seed)
    columns = list(values.reshape(len(values), -1).T)
    if isinstance(data, DataSets) and arguments.each_column:
        return write_columns(arguments.residuals, data.keys.tolist(), columns)
    sample = data.sample if isinstance(data, DataSets) else data
    names = sample.columns or [f"x{j}" for j in range(len(columns))]
    write_table(arguments.residuals, for_every_row(dict(zip(names, columns, strict=True)), sample))


def write_tables(result: Any, data: Sample | DataSets, arguments: argparse.Namespace) -> None:
    """Write the --estimates and --residuals files for a fit or a batch, given its `data`."""
    if arguments.estimates:
        columns = result.estimates(0.95 if arguments.level is None else arguments.level)
        if (keys := columns.pop("key", None)) is not None:
            if (kind := result.keys.dtype).names is not None:  # a tuple of several key columns
                keys = np.array(keys.tolist(), kind)
            columns = key_columns(keys, columns) | columns
        write_table(arguments.estimates, columns)
    if arguments.residuals:
        _write_residuals(result, data, arguments)
