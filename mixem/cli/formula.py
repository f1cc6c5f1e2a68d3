"""Reading a file through `--formula`."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

from mixem._support.warnings import collected
from mixem.cli import data
from mixem.cli.output import note
from mixem.data.files import open_table
from mixem.data.files.base import Kind, TableFile
from mixem.data.files.roles import Reader, Reading, Roles
from mixem.data.formula.parsing import formulaic
from mixem.data.formula.recipe import Recipe
from mixem.data.sample import Sample

_CONFLICTS = ("columns", "covariates", "part", "chunked", "each_column", "example")


def has_formula(arguments: argparse.Namespace) -> bool:
    """Return whether --formula was given, and reject flags that conflict with it or need it."""
    if arguments.formula is None:
        if getattr(arguments, "like", None) is not None:
            raise ValueError("--like needs --formula")
        if _is_formula(arguments.concomitants):
            raise ValueError("a formula as --concomitants needs --formula, such as 'y ~ 1'")
        return False
    for name in _CONFLICTS:
        if getattr(arguments, name, None):
            raise ValueError(f"--formula does not go with --{name.replace('_', '-')}")
    if arguments.file is None:
        raise ValueError("--formula needs a FILE")
    try:
        formulaic()
    except ImportError as error:
        raise ValueError(str(error)) from None
    return True


def _is_formula(concomitants: Any) -> bool:
    return len(concomitants) == 1 and concomitants[0].lstrip().startswith("~")


def _gate(roles: Roles, table: TableFile) -> dict[str, Any]:
    """Return the concomitants as a Recipe field: a formula, a list of column names, or None."""
    if _is_formula(roles.concomitants):
        return {"concomitants": roles.concomitants[0]}
    return {"concomitants": table.spelt(roles.concomitants) or None}


def _recipe(formula: str, table: TableFile, roles: Roles) -> Recipe:
    """Parse the formula against the file's header. A dot means all columns without another role."""
    if not table.has_header:
        raise ValueError(f"--formula needs column names, and {table.name} has none: see --header")
    header = {name: np.zeros(0) for name in table.names}
    kinds = zip(table.names, table.kinds, strict=True)
    taken = [name for name, kind in kinds if kind in (Kind.INDEX, Kind.EMPTY)]
    taken += Reader(table, replace(roles, concomitants=(), is_unobserved=True)).others
    return Recipe.of(formula, header, _gate(roles, table), taken)


def _read(table: TableFile, roles: Roles, recipe: Recipe) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read the formula's columns that the file has, and return them and the fields as two dicts."""
    terms = [name for design in recipe.designs.values() for name in design.variables]
    responses = [name for name in recipe.response_columns if name in table.names]
    if not (names := list(dict.fromkeys([*responses, *terms]))):
        raise ValueError(f"{table.name} has none of the columns of the formula {recipe.text!r}")
    roles = replace(roles, concomitants=(), variables=names, is_unobserved=True)
    fields = Reader(table, roles).columns_and_fields()[1]
    data.print_notes(table)
    return fields.pop("variables"), {n: value for n, value in fields.items() if value is not None}


def _trained(arguments: argparse.Namespace, roles: Roles) -> Recipe:
    """Return the formula's recipe with the levels and centring learnt from the --like file."""
    table = open_table(arguments.like, data.format_of(arguments))
    recipe = _recipe(arguments.formula, table, _present(roles, table))
    with collected():  # the fit has already reported which rows are left out
        contents = recipe.applied(_read(table, Roles(), recipe)[0], needs_response=True)
    return contents.origin.recipe


def _present(roles: Roles, table: TableFile) -> Roles:
    """Return the roles without those that name a column that the file lacks."""
    single = {
        role: name for role, name in vars(roles.spelt(table)).items() if isinstance(name, str)
    }
    absent: dict[str, Any] = {
        role: getattr(Roles, role) for role, name in single.items() if name not in table.names
    }
    return replace(roles, **absent)


def read_formula(
    arguments: argparse.Namespace, roles: Roles, table: TableFile, *, needs_response: bool
) -> Reading:
    """Evaluate --formula on a file, and return the sample and any --by key of each file row."""
    if getattr(arguments, "like", None) is None:
        recipe = _recipe(arguments.formula, table, roles)
    else:
        recipe = _trained(arguments, roles)
    columns, fields = _read(table, roles, recipe)
    keys, event = fields.pop("by", None), fields.pop("event", None)
    contents = recipe.with_fields(fields).applied(columns, needs_response=needs_response)
    if event is not None:
        is_exact = event[contents.origin.kept]
        contents.fields["upper"] = np.where(is_exact, 0, np.inf) + contents.x.values[:, 0]
    if not any(name in columns for name in recipe.response_columns):
        note("note", "there is no column of responses, so they are taken as missing")
    return Reading(Sample._of(contents), keys)
