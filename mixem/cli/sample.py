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
from mixem.data.convert.levels import Names, Values
from mixem.data.convert.tables import Matrix
from mixem.data.files import open_table
from mixem.data.files.roles import Reader, Roles
from mixem.models.file import load_model
from mixem.models.mixture import Mixture
from mixem.models.state_space import StateSpace

_NUMBERS_AT_ONCE = 1 << 18


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from mixem fit -o, or from mixem.save")
    count = parser.add_mutually_exclusive_group(required=True).add_argument
    count("-n", type=int, help="the number of rows")
    count("--given", metavar="FILE", help="draw one row given each row of FILE, and echo that row")
    add("--seed", type=int, default=0)
    add("--labels", action="store_true", help="add a column with each row's component or state")
    data.add_condition_arguments(parser)
    data.add_term_arguments(parser)
    add("-o", "--output", metavar="PATH", help="write to this file, not to standard output")
    data.add_format_arguments(parser)


def _condition_names(roles: Roles) -> list[str]:
    """Return the names of the columns that hold covariates, concomitants, trials or exposure."""
    sizes = [name for name in (roles.trials, roles.exposure) if isinstance(name, str)]
    return list(dict.fromkeys([*roles.covariates, *roles.concomitants, *sizes]))


def _given(model: Mixture | StateSpace, arguments: argparse.Namespace) -> tuple[Roles, Matrix]:
    """Return the roles, and the matrix of the columns on which the draws are conditional.

    Without --given, the matrix has -n rows and no columns.
    """
    roles, given = data.roles_of(arguments), data.format_of(arguments)
    if arguments.given is None:
        given.allow("the model file")
        if _condition_names(roles) or data.terms_of(model):
            raise ValueError(
                "covariates, concomitants, and trials or exposure by row need --given FILE"
            )
        return roles, Matrix(np.empty((checks.integer("-n", arguments.n, 0), 0)))
    table = open_table(arguments.given, given)
    roles, coded = data.with_terms(model, table, roles)
    if not (names := _condition_names(roles)):
        raise ValueError(
            "--given needs a regression, concomitants, or a column for --trials or --exposure"
        )
    found = Reader(table, Roles(columns=names), coded).whole().sample
    data.print_notes(table)
    return roles, Matrix(found.x, None, found.levels)


def _output_values(values: Floats, levels: Names | None) -> Array:
    """Return a column for output: level names if categorical, and integers if all are whole."""
    if levels is not None:
        return np.array(levels, object)[values.astype(np.intp)]
    are_counts = bool((values == np.floor(values)).all() and (abs(values) < 2**53).all())
    return values.astype(np.int64) if are_counts else values


def _draws(model: Mixture, roles: Roles, given: Matrix, seed: int) -> Iterator[list[Array]]:
    """Yield blocks of draws as columns: those of x, the given columns, and the components."""
    rng, names = np.random.default_rng(checks.checked_seed(seed)), _condition_names(roles)
    is_whole = model._declared is not None and model._declared._ties_rows
    step = max(1, len(given.values) if is_whole else _NUMBERS_AT_ONCE // model._d)
    coded = [
        None if isinstance(each, Values) else each for each in model.levels or [None] * model._d
    ]
    levels = [*coded, *(given.levels or [None] * len(names))]
    for first in range(0, len(given.values), step):
        rows = given._replace(values=given.values[first : first + step])
        conditions: dict[str, Any] = {
            name: rows.values[:, names.index(size)] if isinstance(size, str) else size
            for name, size in [("trials", roles.trials), ("exposure", roles.exposure)]
        }
        for role in ("covariates", "concomitants"):
            if columns := getattr(roles, role):
                conditions[role] = rows.some([names.index(name) for name in columns])
        x, labels = model.sample(len(rows.values), rng, **conditions)
        yield [*map(_output_values, [*x.T, *rows.values.T], levels), labels]


def _write_series(
    model: StateSpace, roles: Roles, given: Matrix, arguments: argparse.Namespace
) -> None:
    """Simulate one series from a state space, and write it as CSV."""
    if roles.concomitants or roles.trials is not None or roles.exposure is not None:
        raise ValueError("a state space takes no --concomitants, --trials or --exposure")
    names = _condition_names(roles)
    x, states = model.sample(len(given.values), arguments.seed, covariates=given if names else None)
    inputs = map(_output_values, given.values.T, given.levels or [None] * len(names))
    header = [*model._names, *names, *(f"state_{j}" for j in range(model._m * arguments.labels))]
    with csv_writer(arguments.output, header) as write:
        write([*x.T, *inputs, *states.T][: len(header)])


def run(arguments: argparse.Namespace) -> None:
    check_outputs({"-o": arguments.output}, arguments.model, arguments.given)
    model = load_model(arguments.model)
    if not hasattr(model, "sample"):
        raise ValueError(f"rows cannot be drawn from {model._kind}")
    roles, given = _given(model, arguments)
    if isinstance(model, StateSpace):
        _write_series(model, roles, given, arguments)
        return
    header = [*model._names, *_condition_names(roles), *["component"] * arguments.labels]
    with csv_writer(arguments.output, header) as write:
        for columns in _draws(model, roles, given, arguments.seed):
            write(columns[: len(header)])
