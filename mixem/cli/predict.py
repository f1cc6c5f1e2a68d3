"""Give each row of a file its component, log-density and posterior, as CSV.

A state space gives the log-density and the smoothed state, and a mixed model the mean response.

examples:
  mixem predict model.json new.csv
  mixem predict model.json new.csv -o labels.csv
  mixem predict lifetimes.json new.csv --event died
  mixem predict chain.json tracks.csv --sequence animal
  mixem predict mixed.json marks.csv --group pupil,teacher
  mixem predict trial.json new.csv --formula 'y~center(dose)+C(site)' --like trial.csv
  mixem predict sites.json new.csv --by site,year
  mixem predict genes.json new.mtx.gz --each-column --given new-cells.csv --exposure depth
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from mixem._support.types import Array
from mixem.cli import data
from mixem.cli.batch_data import (
    add_batch_arguments,
    input_files,
    is_batch,
    models_for,
    read_columns,
)
from mixem.cli.batch_predict import example_of, most_components, write_matrix, write_rows
from mixem.cli.formula import has_formula, read_formula
from mixem.cli.output import check_outputs, csv_writer, for_every_row, numbered_columns, write_table
from mixem.data.conform import numeric_names
from mixem.data.convert.levels import Values
from mixem.data.files import open_table
from mixem.data.files.base import TableFile
from mixem.data.files.roles import Reader, Reading, Roles, counting_from
from mixem.data.label_names import named_components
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
    add(
        "--columns",
        type=data.column_list,
        metavar="A,B",
        help="those that match the model's columns",
    )
    add("--like", metavar="FILE", help="the fitted file, for the centring and levels of --formula")
    add("--scores", action="store_true", help="add a factor analyser's score_0, score_1 and so on")
    add("-o", "--output", metavar="PATH", help="write to this file, not to standard output")
    add(
        "--value",
        metavar="NAME",
        help="with --each-column: component (default), log_density, posterior_0 and so on",
    )
    add_batch_arguments(parser)
    data.add_field_arguments(parser)
    data.add_format_arguments(parser)


def _with_factors(model: MixedModel, table: TableFile, roles: Roles) -> Roles:
    """Return the roles with a mixed model's grouping factors, in the model's order.

    Unless --group names them, the columns are those that the model names.
    """
    known = table.has_header and model.factors and table.spelt(model.factors)
    given = table.spelt(data.column_list(roles.group)) if roles.group else None
    if not (names := known if known and (not given or set(given) == set(known)) else given):
        raise ValueError("the model is a mixed model: name its factors with --group")
    return replace(roles, group=None, factors=names)


def _lacks_responses(model: MixedModel, table: TableFile, roles: Roles) -> bool:
    """Return whether the file has no column for a mixed model's response."""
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
    """Return the names of the file's columns that match the model's, in the model's order."""
    known = model.columns and table.spelt(model.columns)
    names = Reader(table, replace(roles, categorical=model.levels is not None)).names
    if len(names) != model._d:
        raise ValueError(
            f"the model has {model._d} columns, but {table.name} has {len(names)}: see --columns"
        )
    return known if known and set(names) == set(known) else names


def _reader(model: Mixture | ContinuousModel, arguments: argparse.Namespace) -> Reader:
    """Open the FILE, and return a Reader for the columns and fields that the model needs."""
    table = open_table(arguments.file, data.format_of(arguments))
    roles, coded = data.with_terms(model, table, data.roles_of(arguments))
    table.keeps_all_missing = True  # so that output rows line up with the file's rows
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
        pairs = zip(names, model.levels or (), strict=False)
        coded += [name for name, levels in pairs if levels and not isinstance(levels, Values)]
        roles = replace(roles, columns=names)
    return Reader(table, roles, coded)


def _by_position(sample: Sample, model: Mixture | ContinuousModel) -> Sample:
    """Relabel a sample so that its columns are matched to the model's by position.

    They were read in the model's order, whatever their names in the file.
    """
    by_place = {role: terms._replace(names=None) for role, terms in sample._terms.items()}
    return sample._with(columns=model.columns, _terms=by_place)


def _by_formula(model: Mixture | ContinuousModel, arguments: argparse.Namespace) -> Reading:
    """Read the FILE through --formula, with the concomitants and factors that the model needs."""
    table, roles = open_table(arguments.file, data.format_of(arguments)), data.roles_of(arguments)
    table.keeps_all_missing = True
    if (gate := data.terms_of(model).get("concomitants")) and not roles.concomitants:
        if not set(table.spelt(gate.headings)) <= set(table.names):
            raise ValueError("the model has concomitants: give their formula as --concomitants")
        roles = replace(roles, concomitants=gate.headings)
    if isinstance(model, MixedModel):
        roles = _with_factors(model, table, roles)
    return read_formula(arguments, roles, table, needs_response=False)


def _read(model: Mixture | ContinuousModel, arguments: argparse.Namespace) -> Iterator[Sample]:
    """Yield the file's rows as Samples: in chunks if the rows are independent, else all at once."""
    if has_formula(arguments):
        yield _by_formula(model, arguments).sample
        return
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
    if has_formula(arguments):
        sample, keys, _ = _by_formula(model, arguments)
    else:
        reader = _reader(model, arguments)
        sample, keys, _ = reader.whole()
        sample = _by_position(sample, model)
        data.print_notes(reader.table)
    assert keys is not None
    sets = as_data_sets(sample, keys)
    batch = models_for(batch, sets, arguments.model)
    write_rows(batch, sets, keys, k, arguments.output, with_scores=arguments.scores)


def _mixture_tables(model: Mixture, arguments: argparse.Namespace) -> Iterator[dict[str, Array]]:
    """Yield a mixture's prediction columns by name, for one block of rows at a time."""
    before = 0
    for sample in _read(model, arguments):
        with counting_from(before):
            labels = model.predict(sample)  # an invalid row fails before its chunk is written
        before += len(sample)
        is_whole = model._latent.keyed(sample)._key is not None or sample._origin is not None
        step = max(1, len(sample) if is_whole else _NUMBERS_AT_ONCE // model.k)
        for first in range(0, len(sample), step):
            rows = slice(first, first + step)
            part = sample._rows(rows)
            columns = {"component": labels[rows], "log_density": model.logpdf(part)}
            columns |= numbered_columns("posterior", model.posterior(part))
            if model.label_names:
                columns["label"] = named_components(labels[rows], model.label_names, model.k)
            if arguments.scores:
                columns |= numbered_columns("score", model.scores(part))
            yield for_every_row(columns, part)


def _run_mixture(model: Mixture, arguments: argparse.Namespace) -> None:
    header = ["component", "log_density", *(f"posterior_{c}" for c in range(model.k))]
    tables = _mixture_tables(model, arguments)
    first = list(islice(tables, 1))  # a file may have no rows
    with csv_writer(arguments.output, list(first[0]) if first else header) as write:
        for columns in chain(first, tables):
            write(list(columns.values()))


def run(arguments: argparse.Namespace) -> None:
    check_outputs(
        {"-o": arguments.output}, *input_files(arguments), arguments.model, arguments.like
    )
    if arguments.value is not None and not arguments.each_column:
        raise ValueError("--value needs --each-column")
    has_formula(arguments)
    model = load(arguments.model)
    if isinstance(model, Keyed) != is_batch(arguments):
        raise ValueError(
            f"{arguments.model} holds one model, so it takes no --by or --each-column"
            if is_batch(arguments)
            else f"{arguments.model} holds a batch, which needs --by or --each-column"
        )
    if arguments.scores and (arguments.each_column or not isinstance(example_of(model), Mixture)):
        raise ValueError("--scores is for factor analysers, which have several columns")
    if isinstance(model, Keyed):
        return _run_batch(model, arguments)
    if isinstance(model, ContinuousModel):
        (sample,) = _read(model, arguments)
        columns = for_every_row(model._predictions(sample), sample)
        return write_table(arguments.output, columns)
    _run_mixture(model, arguments)
