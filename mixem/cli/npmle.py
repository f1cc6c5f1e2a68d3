"""Estimate a mixing distribution with any number of components, for one column.

examples:
  mixem npmle counts.csv --family poisson
  mixem npmle --example galaxies --family normal --sd 0.95
  mixem npmle effects.csv --family normal --columns estimate --sd error --means shrunk.csv
"""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixem.cli import data
from mixem.cli.output import check_outputs, csv_writer, print_json, report, save_picture
from mixem.families import FAMILIES
from mixem.models.file import save_model
from mixem.nonparametric.npmle import npmle

# For each family, the flag that gives the precision or the size of each observation.
_SIZES = {"normal": "sd", "poisson": "exposure", "binomial": "trials", "exponential": None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    data.add_data_arguments(parser)
    add("--family", choices=_SIZES, required=True)
    add("--sd", type=data.number_or_column, metavar="X|COL", help="known standard deviation")
    data.add_condition_arguments(parser)
    add("--no-refine", action="store_true", help="keep the support points on the grid")
    add("--tol", type=float, default=1e-6, help="gradient function tolerance (default: 1e-6)")
    add("--json", action="store_true", help="print one JSON object")
    add("--means", metavar="PATH", help="save each row's posterior mean, as CSV")
    add("--plot", metavar="PATH", help="save a picture of the gradient function")
    add("-o", "--output", metavar="PATH", help="save the model")
    data.add_format_arguments(parser)


def _check_flags(arguments: argparse.Namespace) -> None:
    family_flag = _SIZES[arguments.family]
    for name, flag in _SIZES.items():
        if flag not in (None, family_flag) and getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag} is for --family {name}")
    if family_flag in ("sd", "trials") and getattr(arguments, family_flag) is None:
        raise ValueError(f"--family {arguments.family} needs --{family_flag}")


def run(arguments: argparse.Namespace) -> None:
    outputs = {"-o": arguments.output, "--means": arguments.means, "--plot": arguments.plot}
    check_outputs(outputs, arguments.file)
    _check_flags(arguments)
    settings = {}
    known: dict[str, Any] = {}
    roles = data.roles_of(arguments, extra=arguments.sd if isinstance(arguments.sd, str) else None)
    if isinstance(roles.trials, float) and roles.trials.is_integer():
        settings["trials"], roles = int(roles.trials), replace(roles, trials=None)
    sample, _, column = data.read_data(arguments, roles)
    if arguments.sd is not None:
        sd = arguments.sd if column is None else column
        if not np.min(sd) > 0:
            raise ValueError("--sd must be positive")
        known["covariance"] = sd * sd
    family = FAMILIES[arguments.family](**settings)
    fit = npmle(sample, family, refine=not arguments.no_refine, tol=arguments.tol, **known)
    if arguments.output:
        save_model(fit.model, arguments.output)
    if arguments.means:
        with csv_writer(arguments.means, ["posterior_mean"]) as write:
            write([fit.posterior_mean()])
    if arguments.json:
        print_json(report(fit) | {"gap": fit.gap})
    else:
        print(fit.summary())
    if arguments.plot:
        from mixem import plot

        save_picture(arguments.plot, [partial(plot.gradient, fit)])
