"""Fit a mixture to a file, or to an example.

examples:
  mixem fit --example faithful -k 2
  mixem fit data.csv -k 3 --columns height,mass --covariance diag -o model.json
  mixem fit data.csv -k 1-9 --standard-errors --plot fit.png
  mixem fit data.csv -k 2 --by site --json
  mixem fit huge.parquet -k 8 --chunked --checkpoint fit.state
  mixem fit tracks.csv -k 3 --markov --sequence animal --family gamma
  mixem fit counts.csv --family point-mass:0,poisson
  mixem fit lifetimes.csv -k 2 --family weibull --columns days --event died
  mixem fit tones.csv -k 2 --family regression --columns tuned --covariates stretch
  mixem fit visits.csv -k 2 --family regression:poisson --covariates age,site --concomitants sex
  mixem fit stars.csv -k 3 --columns u,g --error-variance var_u,var_g
  mixem fit survey.xlsx -k 3 --part age,income=normal --part region=categorical
"""

import argparse
import sys
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from mixem._support.text import table
from mixem.cli import data
from mixem.cli.families import add_family_arguments, chosen_columns, chosen_family
from mixem.cli.output import (
    as_json,
    check_outputs,
    csv_writer,
    json_keys,
    print_json,
    report,
    save_picture,
)
from mixem.families import Normal, StudentT
from mixem.fitting.fit import fit
from mixem.fitting.many import fit_many
from mixem.fitting.options import STRATEGIES
from mixem.fitting.results.fit import Fit
from mixem.inference.chosen import Selection
from mixem.inference.errors import standard_errors
from mixem.inference.selection import CRITERIA, select, select_many
from mixem.latent.markov import Markov
from mixem.models.file import save_model
from mixem.models.hidden_markov import HiddenMarkov
from mixem.solvers import _METHODS


def _floor(text: str) -> Any:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, none or numbers") from None
    return values if len(values) > 1 else values[0]


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that say what is fitted, and how. `mixem bench` takes them too."""
    add = parser.add_argument
    data.add_data_arguments(parser)
    add("-k", type=_counts, help="the number of components, or a range such as 1-9")
    add("--criterion", choices=CRITERIA, help="to choose within a range (default: bic)")
    add("--by", metavar="COL", help="fit each group of rows by itself, and print a table")
    add("--markov", action="store_true", help="the rows' components follow a Markov chain")
    add("--stationary", action="store_true", help="and its first state has the long-run shares")
    add("--init", choices=STRATEGIES, default="auto", metavar="NAME", help=", ".join(STRATEGIES))
    add("--n-init", type=int, metavar="N", help="the number of starts")
    add("--prior", choices=["default"], help="a weak prior that keeps components from collapsing")
    add(
        "--floor", type=_floor, default="auto", metavar="VARIANCE",
        help="the least variance: a number, one for each column (0.1,2), auto (default) or none",
    )  # fmt: skip
    add("--method", choices=_METHODS, default="auto", metavar="NAME", help=", ".join(_METHODS))
    add("--tol", type=float, default=1e-4, help="on the distance to the optimum (default: 1e-4)")
    add("--max-iter", type=int, default=10_000, metavar="N")
    add("--seed", type=int, default=0)
    add("--chunked", action="store_true", help="read the file on every pass, in little memory")
    add_family_arguments(parser)
    data.add_field_arguments(parser)
    data.add_format_arguments(parser)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_fit_arguments(parser)
    add = parser.add_argument
    add("--threads", type=int, metavar="N")
    add("--checkpoint", metavar="PATH", help="keep the fit's state there, and resume from it")
    add("--progress", action="store_true", help="show a progress bar, also off a terminal")
    add("--standard-errors", action="store_true", help="from the observed information")
    add("--plot", metavar="PATH", help="save a picture, such as fit.png")
    add("--json", action="store_true", help="print one JSON object for each fit")
    add("-o", "--output", metavar="PATH", help="save the model; with --by, the table")


def _counts(words: str) -> int | range:
    first, dash, last = words.partition("-")
    try:
        counts = range(int(first), int(last) + 1) if dash and first else int(words)
    except ValueError:
        counts = range(0)
    if isinstance(counts, range) and not 0 < len(counts) <= 10_000:
        raise argparse.ArgumentTypeError(f"{words!r} is no number, and no rising range such as 1-9")
    return counts


def _report(result: Fit, arguments: argparse.Namespace) -> dict[str, Any]:
    if not arguments.standard_errors:
        return report(result)
    errors = {} if result._model is None else standard_errors(result)
    return report(result) | {"standard_errors": {n: as_json(v) for n, v in errors.items()} or None}


def _print_groups(chosen: Any, arguments: argparse.Namespace) -> None:
    results: Iterable[Fit]
    if isinstance(arguments.k, range):
        results = [chosen[i].best if k else chosen._fits[0][0][i] for i, k in enumerate(chosen.k)]
        columns = {"key": chosen.keys.tolist(), "k": chosen.k.tolist()}
        for name in ("status", "log_likelihood", "bic", "message"):
            columns[name] = [getattr(result, name) for result in results]
    else:
        results = fits = chosen
        columns = {name: values.tolist() for name, values in fits.table.items()}
        columns["message"] = fits._messages(np.arange(len(fits)))
    if arguments.json:
        for key, result in zip(json_keys(columns["key"]), results, strict=True):
            print_json({"key": key, **_report(result, arguments)})
    if arguments.output or not arguments.json:
        with csv_writer(arguments.output, list(columns)) as write:
            write(list(columns.values()))


def _error_table(result: Fit) -> str:
    errors = np.concatenate([values.ravel() for values in standard_errors(result).values()])
    model = result.model
    rows = zip(model._layout.names(), model._theta.tolist(), errors.tolist(), strict=True)
    return table(["parameter", "estimate", "standard error"], rows)


def _draw(result: Fit, selection: Selection | None, path: str) -> None:
    from mixem import plot

    has_ellipses = result.model._d > 1 and isinstance(result.model.family, Normal | StudentT)
    first: Any = plot.ellipses if has_ellipses else plot.components
    panels = [partial(plot.series if isinstance(result.model, HiddenMarkov) else first, result)]
    save_picture(path, panels + ([] if selection is None else [partial(plot.selection, selection)]))


def _print(result: Fit, selection: Selection | None, arguments: argparse.Namespace) -> None:
    if arguments.json:
        document = _report(result, arguments)
        if selection is not None:
            document["selection"] = {name: as_json(v) for name, v in selection.table.items()}
        print_json(document)
        return
    if selection is not None:
        print(f"{selection.summary(rows=None)}\n")
    print(result.summary())
    if arguments.standard_errors:
        print(f"\n{_error_table(result)}")


def _check_flags(arguments: argparse.Namespace) -> None:
    is_range, is_list = isinstance(arguments.k, range), len(arguments.family or ()) > 1
    if arguments.plot and arguments.chunked:
        raise ValueError("--plot needs all rows in memory, so it does not go with --chunked")
    if arguments.k is None and not (arguments.label or is_list):
        raise ValueError("-k is needed, unless --label or a list of families sets it")
    if arguments.criterion and not is_range:
        raise ValueError("--criterion needs a range, such as -k 1-9")
    if (arguments.sequence or arguments.stationary) and not arguments.markov:
        raise ValueError("--sequence and --stationary are for a chain, and need --markov")
    if arguments.checkpoint and is_range:
        raise ValueError("--checkpoint needs one k, not a range")
    if is_list and is_range:
        raise ValueError("a list of families sets k, so -k cannot be a range")
    if arguments.by and (arguments.plot or (arguments.standard_errors and not arguments.json)):
        raise ValueError("with --by there is no --plot, and --standard-errors needs --json")


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("k", "prior", "floor", "method", "tol", "max_iter", "seed", "threads")
    options = {name: getattr(arguments, name) for name in names}
    for name in ("n_init", "criterion", "checkpoint"):
        if getattr(arguments, name) is not None:
            options[name] = getattr(arguments, name)
    if arguments.init != "auto":
        options["init"] = arguments.init
    if arguments.markov:
        options["latent"] = Markov(stationary=arguments.stationary)
    return options


def prepared_call(arguments: argparse.Namespace) -> "partial[Any]":
    """Read the data, and return the call that fits them. `mixem bench` times that call."""
    _check_flags(arguments)
    roles = data.roles_of(arguments, **chosen_columns(arguments))
    sample: Any
    if arguments.chunked:
        sample, keys = data.chunked_data(arguments, roles), None
        head = sample._source().first()
    else:
        sample, keys, _ = data.read_data(arguments, roles)
        head = sample
    options, family = _options(arguments), chosen_family(arguments, head)
    is_long = keys is not None or arguments.chunked or head.x.size > 1_000_000
    options["progress"] = arguments.progress or (is_long and sys.stderr.isatty())
    is_range = isinstance(arguments.k, range)
    if keys is not None:
        return partial(select_many if is_range else fit_many, sample, family, by=keys, **options)
    return partial(select if is_range else fit, sample, family, **options)


def run(arguments: argparse.Namespace) -> None:
    outputs = {"-o": arguments.output, "--checkpoint": arguments.checkpoint}
    check_outputs(outputs | {"--plot": arguments.plot}, arguments.file)
    found = prepared_call(arguments)()
    if arguments.by:
        return _print_groups(found, arguments)
    selection = found if isinstance(found, Selection) else None
    result = found if selection is None else selection.best
    if arguments.output:
        save_model(result.model, arguments.output)
    _print(result, selection, arguments)
    if arguments.plot:
        _draw(result, selection, arguments.plot)
