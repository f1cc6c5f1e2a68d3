"""Give each row of a file its component, log-density and posterior, as CSV.

A state space gives the log-density and the smoothed state, and a mixed model the mean response.

examples:
  mixem predict model.json new.csv
  mixem predict model.json new.csv -o labels.csv
  mixem predict lifetimes.json new.csv --event died
  mixem predict chain.json tracks.csv --sequence animal
  mixem predict mixed.json marks.csv --group pupil,teacher
  mixem predict sites.json new.csv --by site,year
  mixem predict genes.json new.mtx.gz --each-column --given new-cells.csv --exposure depth
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mixem.cli import data
from mixem.cli.batch_data import (
    add_batch_arguments,
    input_files,
    is_batch,
    models_for,
    read_columns,
)
from mixem.cli.batch_predict import example_of, most_components, write_matrix, write_rows
from mixem.cli.output import check_outputs, csv_writer
from mixem.data.conform import numeric_names
from mixem.data.files import open_table
from mixem.data.files.base import TableFile
from mixem.data.files.roles import Reader, Roles, counting_from
from mixem.data.sample import Sample
from mixem.data.sets import as_data_sets
from mixem.fitting.results.keyed import Keyed
from mixem.models.continuous import ContinuousModel
from mixem.models.mixed.model import MixedModel
from mixem.models.mixture import Mixture
from mixem.storage import load

_NUMBERS_AT_ONCE = 1 << 18


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from mixem fit -o or --save-models, or mixem.save")
    add("file", metavar="FILE", help=data.FILE_HELP)
    add("--columns", type=data.column_list, metavar="A,B", help="those that stand for the model's")
    add("-o", "--output", metavar="PATH", help="in place of standard output")
    add(
        "--value",
        metavar="NAME",
        help="with --each-column: component (default), log_density, posterior_0 and so on",
    )
    add_batch_arguments(parser)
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
        *([] if roles.by is None else [roles.by, *table.spelt(data.column_list(roles.by))]),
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


def _reader(model: Mixture | ContinuousModel, arguments: argparse.Namespace) -> Reader:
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
    return Reader(table, roles, coded)


def _by_position(sample: Sample, model: Mixture | ContinuousModel) -> Sample:
    """Its columns were read in the model's order, whatever the file calls them."""
    by_place = {role: terms._replace(names=None) for role, terms in sample._terms.items()}
    return sample._with(columns=model.columns, _terms=by_place)


def _read(model: Mixture | ContinuousModel, arguments: argparse.Namespace) -> Iterator[Sample]:
    reader = _reader(model, arguments)
    is_whole = (
        isinstance(model, ContinuousModel)
        or reader.roles.group
        or (model._declared and model._declared._ties_rows)
    )
    for sample in [reader.whole().sample] if is_whole else reader.samples():
        yield _by_position(sample, model)
    data.print_notes(reader.table)


def _run_batch(batch: Keyed[Any], arguments: argparse.Namespace) -> None:
    model, k = example_of(batch), most_components(batch)
    if arguments.each_column:
        sets = as_data_sets(read_columns(arguments, data.roles_of(arguments), model), None)
        batch = models_for(batch, sets, arguments.model)
        return write_matrix(batch, sets, arguments.value or "", k, arguments.output)
    reader = _reader(model, arguments)
    sample, keys, _ = reader.whole()
    data.print_notes(reader.table)
    assert keys is not None
    sets = as_data_sets(_by_position(sample, model), keys)
    write_rows(models_for(batch, sets, arguments.model), sets, keys, k, arguments.output)


def run(arguments: argparse.Namespace) -> None:
    check_outputs({"-o": arguments.output}, *input_files(arguments), arguments.model)
    if arguments.value is not None and not arguments.each_column:
        raise ValueError("--value needs --each-column")
    model, before = load(arguments.model), 0
    if isinstance(model, Keyed) != is_batch(arguments):
        raise ValueError(
            f"{arguments.model} holds one model, so it takes no --by or --each-column"
            if is_batch(arguments)
            else f"{arguments.model} holds a batch, which needs --by or --each-column"
        )
    if isinstance(model, Keyed):
        return _run_batch(model, arguments)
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
