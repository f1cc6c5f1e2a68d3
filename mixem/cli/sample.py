"""Draw rows from a model, as CSV.

examples:
  mixem sample model.json -n 1000
  mixem sample model.json -n 1000 --seed 7 --labels -o draws.csv
  mixem sample regression.json --given covariates.csv
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.types import Array, Floats
from mixem.cli import data
from mixem.cli.output import check_outputs, csv_writer
from mixem.data.convert.levels import Names
from mixem.data.files import open_table
from mixem.data.files.roles import Reader, Roles
from mixem.models.file import load
from mixem.models.mixture import Mixture

_NUMBERS_AT_ONCE = 1 << 18


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from mixem fit -o, or from mixem.save")
    count = parser.add_mutually_exclusive_group(required=True).add_argument
    count("-n", type=int, help="the number of rows")
    count("--given", metavar="FILE", help="draw a row for each of its rows, and repeat them")
    add("--seed", type=int, default=0)
    add("--labels", action="store_true", help="add a column with each row's component")
    data.add_condition_arguments(parser)
    add("--covariates", type=data.column_list, default=(), metavar="A,B", help="of a regression")
    add("-o", "--output", metavar="PATH", help="in place of standard output")
    data.add_format_arguments(parser)


def _condition_names(roles: Roles) -> list[str]:
    sizes = [name for name in (roles.trials, roles.exposure) if isinstance(name, str)]
    return [*roles.covariates, *sizes]


def _given(model: Mixture, arguments: argparse.Namespace) -> tuple[Roles, Floats]:
    """The columns that the draws are conditional on."""
    roles, given = data.roles_of(arguments), data.format_of(arguments)
    if arguments.given is None:
        given.allow("the model file")
        if _condition_names(roles) or "covariates" in model.family._takes:
            raise ValueError("covariates, and trials or exposure by row, need --given FILE")
        return roles, np.empty((checks.integer("-n", arguments.n, 0), 0))
    table = open_table(arguments.given, given)
    roles = data.covariates_of(model, table, roles)
    if not (names := _condition_names(roles)):
        raise ValueError("--given needs a regression, or a column for --trials or --exposure")
    values = Reader(table, Roles(columns=names)).whole().sample.x
    data.print_notes(table)
    return roles, values


def _cells(values: Floats, levels: Names | None) -> Array:
    if levels is not None:
        return np.array(levels, object)[values.astype(np.intp)]
    are_counts = bool((values == np.floor(values)).all() and (abs(values) < 2**53).all())
    return values.astype(np.int64) if are_counts else values


def _draws(model: Mixture, roles: Roles, given: Floats, seed: int) -> Iterator[list[Array]]:
    rng, names = np.random.default_rng(checks.checked_seed(seed)), _condition_names(roles)
    step = max(1, _NUMBERS_AT_ONCE // model._d if model._declared is None else len(given))
    for first in range(0, len(given), step):
        rows = given[first : first + step]
        conditions: dict[str, Any] = {
            name: rows[:, names.index(size)] if isinstance(size, str) else size
            for name, size in [("trials", roles.trials), ("exposure", roles.exposure)]
        }
        if roles.covariates:
            known = model.family._covariate_names or ()
            order = known if set(known) == set(roles.covariates) else roles.covariates
            conditions["covariates"] = rows[:, [names.index(name) for name in order]]
        x, labels = model.sample(len(rows), rng, **conditions)
        levels = model.levels or [None] * model._d
        yield [*map(_cells, x.T, levels), *(_cells(column, None) for column in rows.T), labels]


def run(arguments: argparse.Namespace) -> None:
    check_outputs({"-o": arguments.output}, arguments.model, arguments.given)
    model = load(arguments.model)
    roles, given = _given(model, arguments)
    header = [*model._names, *_condition_names(roles), *["component"] * arguments.labels]
    with csv_writer(arguments.output, header) as write:
        for columns in _draws(model, roles, given, arguments.seed):
            write(columns[: len(header)])
