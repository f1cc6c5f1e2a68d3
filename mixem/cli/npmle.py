"""Estimate a mixing distribution with any number of components, for one column.

examples:
  mixem npmle counts.csv --family poisson
  mixem npmle --example galaxies --family normal --sd 0.95
  mixem npmle effects.csv --family normal --columns estimate --sd error --means shrunk.csv
"""

import argparse
from functools import partial
from typing import Any

from mixem.cli.data import add_data_arguments, read_data
from mixem.cli.output import (
    check_destination,
    check_picture,
    destination,
    print_json,
    report,
    save_picture,
)
from mixem.data.sample import Sample
from mixem.families import FAMILIES
from mixem.model_file import save
from mixem.nonparametric.npmle import npmle

# The flag that says for how much each row stands.
_SIZES = {"normal": "sd", "poisson": "exposure", "binomial": "trials", "exponential": None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_data_arguments(parser)
    add("--family", choices=_SIZES, required=True)
    add("--sd", metavar="X|COL", help="for normal: the known standard deviation")
    add("--trials", metavar="N|COL", help="for binomial")
    add("--exposure", metavar="X|COL", help="for poisson")
    add("--no-refine", action="store_true", help="keep the support points on the grid")
    add("--tol", type=float, default=1e-6, help="on the gradient function (default: 1e-6)")
    add("--json", action="store_true", help="print one JSON object")
    add("--means", metavar="PATH", help="save each row's posterior mean, as CSV")
    add("--plot", metavar="PATH", help="save a picture of the gradient function")
    add("-o", "--output", metavar="PATH", help="save the model")


def _size(arguments: argparse.Namespace) -> float | str | None:
    """A number, or the name of a column."""
    own = _SIZES[arguments.family]
    for name, flag in _SIZES.items():
        if flag not in (None, own) and getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag} is for --family {name}")
    given = None if own is None else getattr(arguments, own)
    if given is None and own in ("sd", "trials"):
        raise ValueError(f"--family {arguments.family} needs --{own}")
    try:
        return None if given is None else float(given)
    except ValueError:
        return str(given)


def run(arguments: argparse.Namespace) -> None:
    for path in (arguments.output, arguments.means):
        check_destination(path, arguments.file)
    if arguments.means is not None and arguments.means == arguments.output:
        raise ValueError("--means and -o name the same file")
    check_picture(arguments.plot, arguments.file, arguments.output, arguments.means)
    size: Any = _size(arguments)
    sample, _, columns = read_data(arguments, extras=[size] if isinstance(size, str) else [])
    size, flag, known = columns[0] if columns else size, _SIZES[arguments.family], {}
    settings = {}
    if flag == "sd":
        if not (size.min() if columns else size) > 0:
            raise ValueError("--sd must be positive")
        known["covariance"] = size * size
    elif flag == "trials" and not columns and size.is_integer():
        settings["trials"] = int(size)
    elif flag is not None and size is not None:
        sample = Sample(sample.x, weight=sample.weight, **{flag: size})._with(
            columns=sample.columns
        )
    family = FAMILIES[arguments.family](**settings)
    fit = npmle(sample, family, refine=not arguments.no_refine, tol=arguments.tol, **known)
    if arguments.output:
        save(fit.model, arguments.output)
    if arguments.means:
        with destination(arguments.means) as file:
            file.write("posterior_mean\n")
            file.writelines(f"{mean!r}\n" for mean in fit.posterior_mean().tolist())
    if arguments.json:
        print_json(report(fit) | {"gap": fit.gap})
    else:
        print(fit.summary())
    if arguments.plot:
        from mixem import plot

        save_picture(arguments.plot, [partial(plot.gradient, fit)])
