"""Fit a mixture to a file, or to an example.

examples:
  mixem fit --example faithful -k 2
  mixem fit data.csv -k 3 --columns height,mass --covariance diag -o model.json
  mixem fit data.csv -k 2 --by site --json
"""

import argparse
import csv
import sys

from mixem.cli.data import add_data_arguments, read_data
from mixem.cli.output import as_text_cell, check_destination, destination, print_json, report
from mixem.families import FAMILIES, Family, Normal
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.fitting.fit import fit
from mixem.fitting.fits import Fits
from mixem.fitting.many import fit_many
from mixem.fitting.options import STRATEGIES
from mixem.model_file import save
from mixem.solvers import _METHODS

_NEED_MORE = ("factor-analyzer", "regression", "binomial", "point-mass", "uniform", "independent")
_FAMILIES = [name for name in FAMILIES if name not in _NEED_MORE]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_data_arguments(parser)
    add("-k", type=int, required=True, help="the number of components")
    add("--family", choices=_FAMILIES, default="normal", metavar="NAME", help=", ".join(_FAMILIES))
    add("--covariance", choices=STRUCTURES, metavar="NAME", help=", ".join(STRUCTURES))
    add("--by", metavar="COL", help="fit each group of rows by itself, and print a table")
    add("--init", choices=STRATEGIES, default="auto", metavar="NAME", help=", ".join(STRATEGIES))
    add("--n-init", type=int, metavar="N", help="the number of starts")
    add("--prior", choices=["default"], help="a weak prior that keeps components from collapsing")
    add("--method", choices=_METHODS, default="auto", metavar="NAME", help=", ".join(_METHODS))
    add("--tol", type=float, default=1e-4, help="on the distance to the optimum (default: 1e-4)")
    add("--max-iter", type=int, default=10_000, metavar="N")
    add("--seed", type=int, default=0)
    add("--threads", type=int, metavar="N")
    add("--progress", action="store_true", help="show a progress bar, also off a terminal")
    add("--json", action="store_true", help="print one JSON object for each fit")
    add("-o", "--output", metavar="PATH", help="save the model; with --by, the table")


def _family(arguments: argparse.Namespace) -> Family:
    if arguments.covariance is None:
        return FAMILIES[arguments.family]()
    if arguments.family != "normal":
        raise ValueError(f"--covariance is for the normal family, not {arguments.family}")
    return Normal(arguments.covariance)


def _write_table(fits: Fits, path: str | None) -> None:
    columns = {name: values.tolist() for name, values in fits.table.items()}
    columns["key"] = [as_text_cell(key) for key in columns["key"]]
    columns["message"] = ["" if ok else fits[i].message for i, ok in enumerate(fits.converged)]
    with destination(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))


def run(arguments: argparse.Namespace) -> None:
    check_destination(arguments.output, arguments.file)
    sample, keys, _ = read_data(arguments, arguments.by)
    names = "k init prior method tol max_iter seed threads"
    options = {name: getattr(arguments, name) for name in names.split()}
    options["family"] = _family(arguments)
    options["n_init"] = "auto" if arguments.n_init is None else arguments.n_init
    is_long = keys is not None or sample.x.size > 1_000_000
    options["progress"] = arguments.progress or (is_long and sys.stderr.isatty())

    if keys is not None:
        fits = fit_many(sample, by=keys, **options)
        if arguments.output or not arguments.json:
            _write_table(fits, arguments.output)
        if arguments.json:
            for key, result in zip(fits.keys.tolist(), fits, strict=True):
                print_json({"key": key, **report(result)})
        return
    result = fit(sample, **options)
    if arguments.output:
        save(result.model, arguments.output)
    if arguments.json:
        print_json(report(result))
    else:
        print(result.summary())
