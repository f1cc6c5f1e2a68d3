"""The command-line arguments that select the data and assign roles to their columns."""

import argparse
import csv
import os
import stat
from collections.abc import Iterable
from dataclasses import fields, replace
from functools import partial
from typing import Any

from mixem import datasets
from mixem.cli.output import note
from mixem.data.chunked.chunks import Chunks
from mixem.data.convert.tables import Matrix
from mixem.data.files import open_table
from mixem.data.files.base import Format, TableFile
from mixem.data.files.roles import Reader, Reading, Roles, passes_over
from mixem.data.files.spelling import spelt
from mixem.data.sample import Sample
from mixem.data.terms import Terms
from mixem.models.continuous import ContinuousModel
from mixem.models.mixture import Mixture

FILE_HELP = "CSV, TSV, aligned text, .npy, .npz, Parquet, xlsx or zip; - is standard input"


def column_list(words: str) -> list[str]:
    """Parse a comma-separated list of distinct column names, which may be quoted as in CSV."""
    names = [name.strip() for name in next(csv.reader([words]), [])]
    if not names or len(set(names)) < len(names):
        raise argparse.ArgumentTypeError(f"{words!r} is not a list of different columns")
    return names


def number_or_column(words: str) -> float | str:
    """Parse an argument as a number if possible, and otherwise return it as a column name."""
    try:
        return float(words)
    except ValueError:
        return words


def _delimiter(words: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(words, words)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"{words!r} is not one mark, tab or space")
    return mark


def _line(words: str) -> int:
    if not words.isdecimal():
        raise argparse.ArgumentTypeError(f"{words!r} is not a line number, or 0")
    return int(words)


def _window(words: str) -> tuple[float | str, float | str]:
    ends = [number_or_column(end.strip()) for end in next(csv.reader([words]), [])]
    if len(ends) != 2 or "" in ends:
        raise argparse.ArgumentTypeError(f"{words!r} is not LOW,HIGH")
    return ends[0], ends[1]


def add_format_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("file format (detected by default)").add_argument
    add("--delimiter", type=_delimiter, metavar="MARK", help="one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header", type=_line, metavar="LINE", help="the line of the names, or 0 for none")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add("--sheet", metavar="NAME", help="a workbook's sheet, or a member of a zip or .npz archive")
    add("--missing", action="append", metavar="VALUE",
        help="a number or word that marks a missing cell; may be repeated")  # fmt: skip


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help=FILE_HELP)
    add("--example", choices=datasets.__all__, help="fit a public data set in place of a file")
    add("--columns", type=column_list, metavar="A,B", help="those to fit (default: all numeric)")
    add("--weight", metavar="COL", help="the column of frequencies")


def add_condition_arguments(parser: Any) -> None:
    """Add --trials and --exposure, on which the distributions of counts are conditional."""
    add = parser.add_argument
    add("--trials", type=number_or_column, metavar="N|COL", help="trials of binomial counts")
    add("--exposure", type=number_or_column, metavar="X|COL", help="exposure of Poisson counts")


def _columns_or_formula(words: str) -> list[str]:
    return [words] if words.lstrip().startswith("~") else column_list(words)


def add_term_arguments(parser: Any) -> None:
    add = partial(parser.add_argument, default=(), metavar="A,B")
    add("--covariates", type=column_list, help="the covariates of a regression")
    add("--concomitants", type=_columns_or_formula, help="the covariates of the mixing weights")


def add_field_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what else is known of each row")
    add = group.add_argument
    add("--label", metavar="COL",
        help="its component, by a number from 0 or a word; blank if unknown")  # fmt: skip
    add("--stratified", nargs="?", const=True, default=False, metavar="COL",
        help="the labelled rows, or those with 1 in COL, were drawn by design")  # fmt: skip
    add("--group", metavar="COL", help="rows with one key in COL share a component")
    add("--sequence", metavar="COL", help="of a chain: rows with one key in COL are one series")
    add("--upper", metavar="COL", help="the value lies between the fitted column and this")
    add("--event", metavar="COL", help="1 if the value is exact, 0 if it is right-censored")
    add("--window", type=_window, metavar="LOW,HIGH",
        help="the truncation limits; either may be a column, as in entry,inf")  # fmt: skip
    add_condition_arguments(group)
    add_term_arguments(group)
    add("--formula", metavar="TEXT",
        help="such as 'y ~ x + C(site)'; --concomitants may then be '~ age'")  # fmt: skip
    add("--error-variance", type=column_list, default=(), metavar="A,B",
        help="known error variances: one column, or one for each fitted column")  # fmt: skip


def _given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of the flags in `names` that the current command defines."""
    return {name: getattr(arguments, name) for name in names if name in arguments}


def roles_of(arguments: argparse.Namespace, **more: Any) -> Roles:
    return Roles(**_given(arguments, (field.name for field in fields(Roles))) | more)


def format_of(arguments: argparse.Namespace) -> Format:
    return Format(**_given(arguments, Format._fields))


def print_notes(table: TableFile) -> None:
    for message in table.notes:
        note("note", message)


def _example(name: str, roles: Roles) -> Sample:
    """Return the example data set `name`, with the columns and constant fields in `roles`."""
    sample: Sample = getattr(datasets, name)()
    names = sample.columns or ()
    chosen = spelt(roles.columns or names, names)
    for wanted in chosen:
        if wanted not in names:
            raise ValueError(f"{name} has no column {wanted!r}: only {', '.join(names)}")
    sample = sample._columns([names.index(wanted) for wanted in chosen])
    others = replace(roles, columns=None, categorical=())
    if any(
        isinstance(value, str | list) for value in [*vars(others).values(), *(roles.window or ())]
    ):
        raise ValueError("--weight, --by and other names of columns need a FILE")
    given = {name: getattr(roles, name) for name in ("stratified", "window", "trials", "exposure")}
    return Sample(Matrix(sample.x, sample.columns), weight=sample.weight, **given)


def can_be_chunked(arguments: argparse.Namespace) -> bool:
    """Return whether the command could use --chunked and does not already."""
    is_whole = "chunked" in arguments and not (
        arguments.chunked or arguments.by or arguments.each_column
    )
    return is_whole and os.path.isfile(arguments.file or "")


def read_data(arguments: argparse.Namespace, roles: Roles) -> Reading:
    """Read the FILE or the --example into memory, and print any notes about the file."""
    if (arguments.file is None) == (arguments.example is None):
        raise ValueError("give either a FILE or --example")
    if arguments.file is None:
        format_of(arguments).allow(f"the example {arguments.example}")
        return Reading(_example(arguments.example, roles))
    try:
        table = open_table(arguments.file, format_of(arguments))
        reading = Reader(table, roles).whole()
    except MemoryError:
        hint = ", or see --chunked" * can_be_chunked(arguments)
        raise ValueError(
            f"out of memory while reading the file: give fewer --columns{hint}"
        ) from None
    print_notes(table)
    return reading


def chunked_data(arguments: argparse.Namespace, roles: Roles) -> Chunks:
    """Return the FILE as Chunks for --chunked, which reads it again on every pass."""
    if arguments.file is None or arguments.example or roles.by:
        raise ValueError("--chunked needs a FILE, and takes no --example or --by")
    if arguments.file == "-" or not stat.S_ISREG(os.stat(arguments.file).st_mode):
        raise ValueError("--chunked reads its file many times, so that cannot be a pipe")
    reader = Reader(open_table(arguments.file, format_of(arguments)), roles)
    return Chunks(passes_over([reader], partial(note, "note")))


def terms_of(model: Mixture | ContinuousModel) -> dict[str, Terms]:
    """Return the Terms of the covariates and concomitants that the model needs, by role."""
    if isinstance(model, ContinuousModel):
        return {} if model._covariates is None else {"covariates": model._covariates}
    found = {
        "covariates": model.family._covariates,
        "concomitants": getattr(model._declared, "terms", None),
    }
    return {role: terms for role, terms in found.items() if terms is not None}


def with_terms(
    model: Mixture | ContinuousModel, table: TableFile, roles: Roles
) -> tuple[Roles, list[str]]:
    """Return the roles with the model's covariates and concomitants, in the model's order.

    Unless the flags name them, the columns are those that the model names. Also returns the names
    of the columns that must be read as categorical even if they hold numbers.
    """
    roles, coded = roles.spelt(table), []
    for role, terms in terms_of(model).items():
        given, known = (
            getattr(roles, role),
            table.has_header and terms.names and table.spelt(terms.names),
        )
        if not (given or known):
            what = "is a regression" if role == "covariates" else "has concomitants"
            raise ValueError(f"the model {what}: name its {role} with --{role}")
        for name in [] if given else [n for n in known or () if n not in table.names]:
            if any(mark in name for mark in "(:["):
                raise ValueError(
                    f"{table.name} has no column {name!r}. If that is a term of a formula, give "
                    "mixem predict the model's --formula, which a model file does not keep"
                )
        names = known if known and (not given or set(given) == set(known)) else given
        table.expect_numbers(names)  # the model's categorical columns are listed in `coded`
        chosen: dict[str, Any] = {role: names}
        roles = replace(roles, **chosen)
        coded += [name for name, levels in zip(names, terms.levels or (), strict=False) if levels]
    return roles, coded
