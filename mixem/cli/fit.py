"""Fit a mixture or a state space to a file, or to an example.

examples:
  mixem fit --example faithful -k 2
  mixem fit data.csv -k 3 --columns height,mass --covariance diag -o model.json
  mixem fit data.csv -k 1-9 --standard-errors --plot fit.png
  mixem fit data.csv -k 2 --by site --json
  mixem fit data.csv -k 1-4 --by site,year --save-models sites.json
  mixem fit counts.mtx.gz --each-column -k 2 --family poisson --given cells.csv --exposure depth
  mixem fit huge.parquet -k 8 --chunked --checkpoint fit.state
  mixem fit tracks.csv -k 3 --markov --sequence animal --family gamma
  mixem fit counts.csv --family point-mass:0,poisson
  mixem fit lifetimes.csv -k 2 --family weibull --columns days --event died
  mixem fit tones.csv -k 2 --family regression --columns tuned --covariates stretch
  mixem fit visits.csv -k 2 --family regression:poisson --covariates age,site --concomitants sex
  mixem fit stars.csv -k 3 --columns u,g --error-variance var_u,var_g
  mixem fit survey.xlsx -k 3 --part age,income=normal --part region=categorical
  mixem fit survey.xlsx -k 1-6 --family auto
  mixem fit trial.csv -k 2 --formula 'y~dose+C(site)' --concomitants '~age'
  mixem fit trial.csv -k 2 --formula 'y~dose' --estimates table.csv --residuals residuals.csv
  mixem fit --example nile --states 1-3
  mixem fit sales.csv --trend linear --season 12
"""

import argparse
import sys
from dataclasses import replace
from functools import partial
from typing import Any

from mixem._support.text import listing
from mixem.cli import data
from mixem.cli.batch_data import (
    add_batch_arguments,
    input_files,
    is_batch,
    models_for,
    read_columns,
)
from mixem.cli.batch_output import write_batch
from mixem.cli.batch_predict import example_of
from mixem.cli.families import add_family_arguments, chosen_columns, chosen_family
from mixem.cli.fit_output import write_fit, write_tables
from mixem.cli.formula import has_formula, read_formula
from mixem.cli.output import (
    check_outputs,
    note,
)
from mixem.cli.states import check_state_flags, state_space_call, wants_states
from mixem.data.files import open_table
from mixem.data.sets import as_data_sets
from mixem.fitting.automatic import resolved, resolved_sets
from mixem.fitting.fit import DEFAULT_FAMILY, fit
from mixem.fitting.many import fit_many
from mixem.fitting.options import STRATEGIES
from mixem.inference.chosen import Selection, Selections
from mixem.inference.selection import CRITERIA, select, select_many
from mixem.latent.markov import Markov
from mixem.models.mixture import Mixture
from mixem.models.structural import TRENDS
from mixem.solvers import _METHODS
from mixem.storage import load


def _floor(text: str) -> Any:
    """Parse --floor as "auto", None, one variance, or a list with a variance for each column."""
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, none or numbers") from None
    return values if len(values) > 1 else values[0]


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that specify the data, the model and the method, which `mixem bench` shares."""
    add = parser.add_argument
    data.add_data_arguments(parser)
    add("-k", type=_counts, help="the number of components, or a range such as 1-9")
    add("--states", type=_counts, metavar="N", help="fit a state space of that size, or a range")
    add("--trend", choices=TRENDS, help="fit a structural time series model with that trend")
    add("--season", type=int, metavar="PERIOD", help="with --trend: add a dummy seasonal term")
    add("--criterion", choices=CRITERIA, help="selects a model from a range (default: bic)")
    add("--markov", action="store_true", help="the rows' components follow a Markov chain")
    add("--stationary", action="store_true", help="start the chain in its stationary distribution")
    add("--init", choices=STRATEGIES, default="auto", metavar="NAME", help=", ".join(STRATEGIES))
    add(
        "--init-from", metavar="PATH", help="start from a saved model, or from a saved batch by key"
    )
    add("--n-init", type=int, metavar="N", help="the number of starts")
    add(
        "--equal", type=lambda text: tuple(text.split(",")), default=(), metavar="NAMES",
        help="parameters that are the same in all components, such as variance or shape",
    )  # fmt: skip
    add("--prior", choices=["default"], help="a weak prior that keeps components from collapsing")
    add(
        "--floor", type=_floor, default="auto", metavar="VARIANCE",
        help="the variance floor: a number, one for each column (0.1,2), auto (default) or none",
    )  # fmt: skip
    add("--method", choices=_METHODS, default="auto", metavar="NAME", help=", ".join(_METHODS))
    add(
        "--tol",
        type=float,
        default=1e-4,
        help="tolerance on the distance to the optimum (default: 1e-4)",
    )
    add("--max-iter", type=int, default=10_000, metavar="N")
    add("--seed", type=int, default=0)
    add("--chunked", action="store_true", help="read the file on every pass, in little memory")
    add_batch_arguments(parser)
    add_family_arguments(parser)
    data.add_field_arguments(parser)
    data.add_format_arguments(parser)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_fit_arguments(parser)
    add = parser.add_argument
    add("--threads", type=int, metavar="N")
    add("--checkpoint", metavar="PATH", help="keep the fit's state there, and resume from it")
    add("--progress", action="store_true", help="show a progress bar, even without a terminal")
    add(
        "--standard-errors",
        action="store_true",
        help="show standard errors from the observed information",
    )
    add(
        "--errors", action=argparse.BooleanOptionalAction,
        help="show standard errors, intervals and p-values (default: for models with coefficients)",
    )  # fmt: skip
    add("--estimates", metavar="PATH", help="save the estimates as CSV, one row per parameter")
    add("--level", type=float, help="the confidence level of --estimates (default: 0.95)")
    add("--residuals", metavar="PATH", help="save the quantile residuals as CSV")
    add("--plot", metavar="PATH", help="save a picture, such as fit.png")
    add("--json", action="store_true", help="print one JSON object for each fit")
    add("-o", "--output", metavar="PATH", help="save the model; for a batch, the table")
    add("--save-models", metavar="PATH", help="save the models of a batch in one file")
    add("--boundaries", action="store_true", help="show where the likeliest component changes")
    add("--at-exposure", type=float, metavar="X", help="the exposure for --boundaries (default: 1)")
    add("--at-trials", type=int, metavar="N", help="the number of trials for --boundaries")


def _counts(words: str) -> int | range:
    """Parse a single count such as 3, or an inclusive range such as 1-9."""
    first, dash, last = words.partition("-")
    try:
        counts = range(int(first), int(last) + 1) if dash and first else int(words)
    except ValueError:
        counts = range(0)
    if isinstance(counts, range) and not 0 < len(counts) <= 10_000:
        raise argparse.ArgumentTypeError(
            f"{words!r} is not a number or an increasing range such as 1-9"
        )
    return counts


def _check_flags(arguments: argparse.Namespace) -> None:
    for name in ("plot", "residuals"):
        if getattr(arguments, name) and arguments.chunked:
            raise ValueError(f"--{name} needs all rows in memory, so it does not go with --chunked")
    if arguments.level is not None and not (arguments.estimates and 0 < arguments.level < 1):
        raise ValueError("--level needs --estimates, and a value between 0 and 1 such as 0.9")
    if arguments.errors is False and arguments.standard_errors:
        raise ValueError("give --standard-errors or --no-errors, not both")
    if not arguments.boundaries and (arguments.at_exposure, arguments.at_trials) != (None, None):
        raise ValueError("--at-exposure and --at-trials need --boundaries")
    if not wants_states(arguments):
        _check_mixture_flags(arguments)
    else:
        check_state_flags(arguments)


def _check_mixture_flags(arguments: argparse.Namespace) -> None:
    is_range, is_list = isinstance(arguments.k, range), len(arguments.family or ()) > 1
    if arguments.k is None and not (arguments.label or is_list or arguments.init_from):
        raise ValueError("-k is needed, unless --label, --init-from or a list of families sets it")
    if arguments.init_from and (is_range or arguments.init != "auto"):
        raise ValueError(
            "--init-from sets k and the start, so it takes no range of k and no --init"
        )
    if arguments.criterion and not is_range:
        raise ValueError("--criterion needs a range, such as -k 1-9")
    needs_chain = arguments.stationary or (arguments.sequence and not arguments.init_from)
    if needs_chain and not arguments.markov:
        raise ValueError("--sequence and --stationary are for a chain, and need --markov")
    if arguments.checkpoint and is_range:
        raise ValueError("--checkpoint needs one k, not a range")
    if is_list and is_range:
        raise ValueError("a list of families sets k, so -k cannot be a range")
    if is_batch(arguments) and arguments.plot:
        raise ValueError("with --by or --each-column there is no --plot")
    if arguments.save_models and not is_batch(arguments):
        raise ValueError("--save-models needs --by or --each-column: -o saves one model")
    is_table = arguments.chunked or arguments.part or arguments.example or not arguments.file
    if arguments.each_column and is_table:
        raise ValueError("--each-column needs a FILE, and takes no --chunked, --part or --example")
    if arguments.boundaries and (arguments.markov or arguments.concomitants):
        raise ValueError("--boundaries needs constant weights, so no --markov or --concomitants")
    if arguments.boundaries and isinstance(arguments.trials, str) and arguments.at_trials is None:
        raise ValueError("the rows differ in their trials, so --boundaries needs --at-trials")


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments for the fitting function that the flags specify."""
    names = ("k", "equal", "prior", "floor", "method", "tol", "max_iter", "seed", "threads")
    options = {name: getattr(arguments, name) for name in names}
    for name in ("n_init", "criterion", "checkpoint"):
        if getattr(arguments, name) is not None:
            options[name] = getattr(arguments, name)
    if arguments.init != "auto":
        options["init"] = arguments.init
    if arguments.markov:
        options["latent"] = Markov(stationary=arguments.stationary)
    return options


def _start(arguments: argparse.Namespace) -> Any:
    """Load the Mixture or the Fits that --init-from names, or return None without that flag."""
    if (path := arguments.init_from) is None:
        return None
    if isinstance(start := load(path), Selections):
        raise ValueError(
            f"the models of {path} were chosen from a range of k, so they cannot be used as a "
            "start: save models that were fitted with a single k"
        )
    if not isinstance(model := example_of(start), Mixture):
        raise ValueError(f"{path} holds {model._kind}, which can be fitted only from Python")
    if start is not model and not is_batch(arguments):
        raise ValueError(f"{path} holds a batch, which needs --by or --each-column")
    return start


def prepared_call(arguments: argparse.Namespace) -> "partial[Any]":
    """Read the data, and return the call that fits them. `mixem bench` times that call."""
    _check_flags(arguments)
    roles = data.roles_of(arguments, **chosen_columns(arguments))
    start = _start(arguments)
    if start is not None and not (arguments.family or arguments.part):
        roles = replace(roles, categorical=example_of(start).levels is not None)
    sample: Any
    if has_formula(arguments):
        file = open_table(arguments.file, data.format_of(arguments))
        head, keys, _ = read_formula(arguments, roles, file, needs_response=True)
        sample = head if keys is None else as_data_sets(head, keys)
    elif arguments.chunked:
        sample = data.chunked_data(arguments, roles)
        head = sample._source().first()
    elif arguments.each_column:
        sample = as_data_sets(read_columns(arguments, roles), None)
        head = sample.sample
    else:
        head, keys, _ = data.read_data(arguments, roles)
        sample = head if keys is None else as_data_sets(head, keys)
    if wants_states(arguments) and not is_batch(arguments):
        return state_space_call(head, arguments)
    if arguments.boundaries and head.x.shape[1] > 1:
        raise ValueError("--boundaries needs one column: see --columns or --each-column")
    if head.label_names and not arguments.chunked:
        numbers = [f"{c} is {word!r}" for c, word in enumerate(head.label_names)]
        note("note", f"of the labels, {listing('component', numbers, 20)}")
    options, family = _options(arguments), chosen_family(arguments, head)
    if is_batch(arguments):
        sample, _, family = resolved_sets(sample, None, family)
    else:
        sample, family = resolved(sample, family)
    if start is not None:
        is_one = isinstance(start, Mixture)
        options["init"] = start if is_one else models_for(start, sample, arguments.init_from)
        if not (arguments.family or arguments.covariance or arguments.part):
            family = DEFAULT_FAMILY  # this default means to use the family of the start
    is_long = is_batch(arguments) or arguments.chunked or head.x.size > 1_000_000
    options["progress"] = arguments.progress or (is_long and sys.stderr.isatty())
    is_range = isinstance(arguments.k, range)
    if is_batch(arguments):
        return partial(select_many if is_range else fit_many, sample, family, **options)
    return partial(select if is_range else fit, sample, family, **options)


def run(arguments: argparse.Namespace) -> None:
    outputs = {
        "-o": arguments.output, "--checkpoint": arguments.checkpoint, "--plot": arguments.plot,
        "--save-models": arguments.save_models, "--estimates": arguments.estimates,
        "--residuals": arguments.residuals,
    }  # fmt: skip
    check_outputs(outputs, *input_files(arguments))
    tables = {flag: outputs[flag] for flag in ("--estimates", "--residuals")}
    check_outputs(tables, arguments.init_from)
    # New models may overwrite the --init-from file, but a result table may not.
    if is_batch(arguments):
        check_outputs({"-o": arguments.output}, arguments.init_from)
    call = prepared_call(arguments)
    found, data_fitted = call(), call.args[0]
    if is_batch(arguments):
        write_batch(found, arguments)
    else:
        write_fit(found, arguments)
    write_tables(found.best if isinstance(found, Selection) else found, data_fitted, arguments)
