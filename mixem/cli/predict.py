"""Give each row of a file its component, log-density and posterior, as CSV.

A state space gives the log-density and the smoothed state, and a mixed model the mean response.

examples:
  mixem predict model.json new.csv
  mixem predict model.json new.csv -o labels.csv
  mixem predict lifetimes.json new.csv --event died
  mixem predict chain.json tracks.csv --sequence animal
  mixem predict mixed.json marks.csv --group pupil,teacher
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace

from mixem.cli import data
from mixem.cli.output import check_outputs, csv_writer
from mixem.data.conform import numeric_names
from mixem.data.files import open_table
from mixem.data.files.base import TableFile
from mixem.data.files.roles import Reader, Roles, counting_from
from mixem.data.sample import Sample
from mixem.models.continuous import ContinuousModel
from mixem.models.file import load_model
from mixem.models.mixed.model import MixedModel
from mixem.models.mixture import Mixture

_NUMBERS_AT_ONCE = 1 << 18


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from mixem fit -o, or from mixem.save")
    add("file", metavar="FILE", help=data.FILE_HELP)
    add("--columns", type=data.column_list, metavar="A,B", help="those that stand for the model's")
    add("-o", "--output", metavar="PATH", help="in place of standard output")
    data.add_field_arguments(parser)
    data.add_format_arguments(parser)


def _with_factors(model: MixedModel, table: TableFile, roles: Roles) -> Roles:
    """In the model's order, and by default those that it names."""
    known = table.has_header and model.factors and table.spelt(model.factors)
    given = table.spelt(data.column_list(roles.group)) if roles.group else None
    if not (names := known if known and (not given or set(given) == set(known)) else given):
        raise ValueError("the model is a mixed one: name its factors with --group")
    return replace(roles, group=None, factors=names)


def _lacks_responses(model: MixedModel, table: TableFile, roles: Roles) -> bool:
    if model.columns and table.has_header:
        return table.spelt(model.columns)[0] not in table.names
    roles = roles.spelt(table)
    return set(table.numeric_names) <= {
        *roles.covariates,
        *roles.factors,
        roles.trials,
        roles.exposure,
    }


def _columns(model: Mixture | ContinuousModel, table: TableFile, roles: Roles) -> list[str]:
    """The file's columns that stand for the model's, in the model's order."""
    known = model.columns and table.spelt(model.columns)
    names = Reader(table, replace(roles, categorical=model.levels is not None)).names
    if len(names) != model._d:
        raise ValueError(
            f"the model has {model._d} columns, but {table.name} has {len(names)}: see --columns"
        )
    return known if known and set(names) == set(known) else names


def _read(model: Mixture | ContinuousModel, arguments: argparse.Namespace) -> Iterator[Sample]:
    table = open_table(arguments.file, data.format_of(arguments))
    roles, coded = data.with_terms(model, table, data.roles_of(arguments))
    table.keeps_blank_rows = True  # so that the lines of the result stand beside the file's
    table.expect_numbers(numeric_names(model.columns, model.levels, table.names))
    if roles.columns is None and table.has_header:
        roles = replace(roles, columns=model.columns and table.spelt(model.columns))
    if isinstance(model, MixedModel):
        roles = _with_factors(model, table, roles)
        if arguments.columns is None and _lacks_responses(model, table, roles):
            table.note("there is no column of responses, so each group has its fitted effects")
            roles = replace(roles, columns=None, is_unobserved=True)
    if not roles.is_unobserved:
        names = _columns(model, table, roles)
        coded += [name for name, levels in zip(names, model.levels or (), strict=False) if levels]
        roles = replace(roles, columns=names)
    reader = Reader(table, roles, coded)
    is_whole = (
        isinstance(model, ContinuousModel)
        or roles.group
        or (model._declared and model._declared._ties_rows)
    )
    for sample in [reader.whole().sample] if is_whole else reader.samples():
        by_place = {role: terms._replace(names=None) for role, terms in sample._terms.items()}
        yield sample._with(columns=model.columns, _terms=by_place)
    data.print_notes(table)


def run(arguments: argparse.Namespace) -> None:
    check_outputs({"-o": arguments.output}, arguments.file, arguments.model)
    model, before = load_model(arguments.model), 0
    if isinstance(model, ContinuousModel):
        (columns,) = map(model._predictions, _read(model, arguments))
        with csv_writer(arguments.output, list(columns)) as write:
            write(list(columns.values()))
        return
    step = max(1, _NUMBERS_AT_ONCE // model.k)
    header = ["component", "log_density", *(f"posterior_{c}" for c in range(model.k))]
    with csv_writer(arguments.output, header) as write:
        for sample in _read(model, arguments):
            with counting_from(before):
                labels = model.predict(sample)  # a bad row shows here, before its chunk is written
            before += len(sample)
            step = step if model._latent.keyed(sample)._key is None else len(sample)
            for first in range(0, len(sample), step):
                rows = slice(first, first + step)
                part = sample._rows(rows)
                write([labels[rows], model.logpdf(part), *model.posterior(part).T])
