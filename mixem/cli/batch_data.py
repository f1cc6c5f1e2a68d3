"""Reading a batch of data sets from a file: its groups of rows, or its columns."""

import argparse
import os
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mixem._support.types import Array
from mixem.cli import data
from mixem.data.by_column import Columns
from mixem.data.chunked.sparse import is_sparse
from mixem.data.convert.keys import KeyIndex, comparable_keys, records
from mixem.data.files import table_of
from mixem.data.files.base import Format, TableFile
from mixem.data.files.roles import Reader, Roles
from mixem.data.files.sparse import read_matrix, read_names
from mixem.data.files.streams import Source
from mixem.data.sets import DataSets
from mixem.fitting.results.keyed import Keyed
from mixem.models.continuous import ContinuousModel
from mixem.models.mixture import Mixture

_Batch = TypeVar("_Batch", bound=Keyed[Any])
_NUMBERS = ("trials", "exposure", "window", "stratified")  # fields that can be given as constants


def add_batch_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a batch of many data sets").add_argument
    add("--by", metavar="COL[,COL]", help="rows with the same keys in these columns are a data set")
    add(
        "--each-column",
        action="store_true",
        help="each column is a data set; FILE may then be Matrix Market or a sparse .npz",
    )
    add("--transpose", action="store_true", help="the sparse matrix has its data sets in rows")
    add("--keys", metavar="FILE", help="with --each-column: a name for each data set, one a line")
    add(
        "--given",
        metavar="FILE",
        help="with --each-column: the table in which --exposure and the like name columns",
    )


def is_batch(arguments: argparse.Namespace) -> bool:
    """Return whether the flags ask for a batch, and reject batch flags that conflict."""
    if arguments.by is not None and arguments.each_column:
        raise ValueError("give --by or --each-column, not both")
    for name in ("transpose", "keys", "given"):
        if getattr(arguments, name) and not arguments.each_column:
            raise ValueError(f"--{name} needs --each-column")
    return arguments.by is not None or bool(arguments.each_column)


def input_files(arguments: argparse.Namespace) -> list[str]:
    """Return the values of all flags that may name an input file."""
    names = ("file", "given", "keys", "trials", "exposure", "weight")
    return [path for name in names if isinstance(path := getattr(arguments, name, None), str)]


def _named_columns(roles: Roles) -> list[str]:
    """Return the names of the columns that have a role other than x."""
    values = vars(replace(roles, columns=None, categorical=())).values()
    listed = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [name for names in listed for name in names if isinstance(name, str)]


def _matrix_fields(roles: Roles, transposes: bool) -> dict[str, Any]:
    """Read the fields whose flags name a sparse matrix file, and return the matrices by field."""
    paths = {name: getattr(roles, name) for name in ("trials", "exposure", "weight")}
    found = {
        name: read_matrix(Source(path))
        for name, path in paths.items()
        if isinstance(path, str) and os.path.isfile(path)
    }
    for name in (name for name, matrix in found.items() if matrix is None):
        # Without an extension, it is a column named like a file.
        if os.path.splitext(paths[name])[1]:
            raise ValueError(
                f"--{name} takes a column or a sparse matrix, and {paths[name]} is neither: save "
                "it with scipy.io.mmwrite or scipy.sparse.save_npz"
            )
    return {name: m.T if transposes else m for name, m in found.items() if m is not None}


def _read(
    table: TableFile, roles: Roles, model: Mixture | ContinuousModel | None
) -> tuple[Any, list[str], dict[str, Any]]:
    """Read a table, and return the matrix of columns to fit, their names, and the fields."""
    coded: list[str] = []
    if model is not None:
        roles, coded = data.with_terms(model, table, roles)
        table.keeps_all_missing = True  # so that output rows line up with the file's rows
    if roles.is_unobserved and not _named_columns(roles):
        raise ValueError("--given has no use unless a flag such as --exposure names its columns")
    reader = Reader(table, roles, coded)
    values, fields = reader.columns_and_fields()
    data.print_notes(table)
    return values, reader.names, fields


def read_columns(
    arguments: argparse.Namespace, roles: Roles, model: Mixture | ContinuousModel | None = None
) -> Columns:
    """Read the data for `--each-column`, in which every column is a separate data set.

    For prediction, `model` determines which covariates are read.
    """
    source, given = Source(arguments.file), data.format_of(arguments)
    by_entry = _matrix_fields(roles, arguments.transpose)
    unset: dict[str, Any] = dict.fromkeys(by_entry)
    roles = replace(roles, categorical=(), **unset)
    matrix = None if given.sheet and not arguments.given else read_matrix(source)
    keys: Any = None
    fields = {name: getattr(roles, name) for name in _NUMBERS}
    if is_table := matrix is None:
        if arguments.transpose:
            raise ValueError("--transpose is for a Matrix Market file or a sparse .npz")
        table, given = table_of(source, given), Format()
        if arguments.given:
            matrix, keys, _ = _read(table, Roles(columns=roles.columns), None)
        else:
            matrix, keys, fields = _read(table, roles, model)
        if not table.has_header:
            keys = [table.index(name) for name in keys]
            keys = None if keys == list(range(len(keys))) else keys
    elif arguments.transpose:
        matrix = matrix.T
    if arguments.given:
        table = table_of(Source(arguments.given), given)
        rows, _, fields = _read(table, replace(roles, columns=None, is_unobserved=True), model)
        if len(rows) != matrix.shape[0]:
            hint = ": see --transpose" * (len(rows) == matrix.shape[1] and not is_table)
            raise ValueError(
                f"{table.name} has {len(rows):,} rows, but each data set has "
                f"{matrix.shape[0]:,}{hint}"
            )
    elif not is_table:
        given.allow(source.name)
        for name in _named_columns(roles):
            raise ValueError(f"a matrix has no column {name!r}: name its table with --given")
    if (event := fields.pop("event", None)) is not None:
        if is_sparse(matrix):
            raise ValueError("--event needs a table of lifetimes, not a sparse matrix")
        fields["upper"] = np.where(event[:, None], matrix, matrix + np.inf)
    keys = read_names(arguments.keys) if arguments.keys else keys
    columns = Columns(matrix, keys=keys, **fields | by_entry)
    if is_table or not roles.columns:
        return columns
    try:
        chosen = KeyIndex(_as_text(columns.keys)).find(np.array(roles.columns))
    except KeyError as error:
        raise ValueError(f"no column of {source.name} has the key {error}") from None
    return columns._cut(chosen)


def _as_text(keys: Array) -> Array:
    """Return the keys with every value converted to a string."""
    if keys.dtype.names is not None:
        return records({name: _as_text(keys[name]) for name in keys.dtype.names})
    texts = (tuple(map(str, k)) if isinstance(k, tuple) else str(k) for k in comparable_keys(keys))
    return np.fromiter(texts, object, len(keys))


def models_for(batch: _Batch, sets: DataSets, path: str) -> _Batch:
    """Return the saved models for the data sets in `sets`, in their order and with their keys.

    A key in a file is read as a number or as text depending on the rest of its column. Keys that do
    not match directly are therefore compared as text. `path` names the model file in errors.
    """
    try:
        places = sets.places_among(batch.keys)
    except ValueError:
        if not sets.is_keyed_like(batch.keys):
            raise
        try:
            places = KeyIndex(_as_text(batch.keys)).find(_as_text(sets.keys))
        except KeyError as error:
            raise ValueError(
                f"{path} has no model for the key {error}; its first key is "
                f"{_as_text(batch.keys[:1]).tolist()[0]!r}"
            ) from None
    return batch._take(places)._with_keys(sets.keys)
