"""The `Chunks` class for data that are read a chunk at a time, and previews of such data."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mixem._support.immutable import Immutable
from mixem._support.warnings import warn
from mixem.data.chunked import on_dask
from mixem.data.chunked.sources import NoRows, OnePass, Source, Stream
from mixem.data.chunked.sparse import SparseSource, is_sparse
from mixem.data.columns import from_columns
from mixem.data.conform import (
    Described,
    categorical_names,
    in_columns,
    in_levels,
    numeric_names,
    only_columns,
)
from mixem.data.convert.arrays import is_array_like
from mixem.data.convert.levels import common_levels
from mixem.data.convert.tables import ColumnFilter, table_columns
from mixem.data.fields import FIELDS
from mixem.data.sample import Sample, as_sample, joined, kind_of

_ENTRIES_AT_ONCE = 1 << 20
_LARGE_MAP = 1 << 28  # a memory map of more bytes than this is read in chunks
_FIRST_ROWS = 1000  # the number of leading rows in a preview
Name = str | int


class Chunks(Immutable):
    """Data that `fit` reads a chunk at a time, once for each pass.

    `fit` wraps a path, a function, a Dask collection or a large memory map automatically. Use this
    class to assign roles to their columns, or to pass a list of chunks or of files.

    Parameters
    ----------
    source
        A path or a list of paths (text, .npy or Parquet), an array, a SciPy sparse matrix, a Dask
        array or data frame, a function that returns an iterator over the chunks, or any iterable
        of them. A chunk is a Sample or a bare `x`. Every pass must give the same chunks.
    columns
        The columns of `x`. By default they are all columns that have no other role, and for a file
        only the numeric ones.
    weight, label, stratified, upper, trials, exposure, group, sequence
        The columns that hold these fields of a Sample, by name or, outside files, by number. The
        rows of a group or a series must be adjacent, and on Dask lie within one partition.
    covariates, concomitants, error_variance
        Lists of the columns that hold these fields, given in the same way. `error_variance` has
        one column, or one for each column of `x`.
    window
        The truncation window, as in a Sample. Each end is a number, or the name of a column.

    Examples
    --------
    >>> import mixem
    >>> x = mixem.datasets.faithful().x
    >>> chunks = mixem.Chunks([x[:100], x[100:]], columns=[1])
    >>> mixem.fit(chunks, k=2).model.params["mean"].round().tolist()
    [[55.0], [80.0]]
    """

    __module__ = "mixem"
    _given: Any
    _columns: Sequence[Name] | None
    _fields: dict[str, Any]

    def __init__(
        self,
        source: Any,
        *,
        columns: Sequence[Name] | None = None,
        weight: Name | None = None,
        label: Name | None = None,
        stratified: Name | bool | None = None,
        upper: Name | None = None,
        window: tuple[float | str, float | str] | None = None,
        trials: Name | None = None,
        exposure: Name | None = None,
        covariates: Sequence[Name] | None = None,
        concomitants: Sequence[Name] | None = None,
        error_variance: Sequence[Name] | None = None,
        group: Name | None = None,
        sequence: Name | None = None,
    ) -> None:
        arguments = locals()
        is_source = callable(source) or isinstance(source, Iterable | os.PathLike)
        if not (is_source or (is_array_like(source) and np.ndim(source))):
            raise TypeError(f"source must give chunks, and {source!r:.60} does not")
        given = {name: arguments[name] for name in FIELDS if arguments.get(name) is not None}
        self._set(_given=source, _columns=columns, _fields=given)

    def __repr__(self) -> str:
        return f"<Chunks of {type(self._given).__name__}>"

    def _source(self, takes_levels: bool = False, model: Described | None = None) -> Source:
        """Return the Source that yields these chunks as Samples.

        `takes_levels` says whether the family accepts categorical columns, so that a file's text
        columns are included. Given a `model`, text in its categorical columns is read as levels.
        """
        named = () if model is None else categorical_names(model)
        keep = None if model is None else only_columns(model)
        given, convert = self._given, partial(_converted, self._fields, self._columns, named, keep)
        if isinstance(given, Source):
            return given
        if isinstance(given, str | os.PathLike):
            return self._files([given], takes_levels, model)
        if isinstance(given, list | tuple) and given and isinstance(given[0], str | os.PathLike):
            return self._files(given, takes_levels, model)
        if on_dask.is_dask(given):
            return on_dask.DaskSource.of(given, convert)
        if is_sparse(given):
            return SparseSource.of(given, convert)
        if isinstance(getattr(given, "dtype", None), np.dtype) and hasattr(given, "__getitem__"):
            return Stream(partial(_slices, given), [convert])  # an HDF5 dataset stays on disk
        if table_columns(given) is not None or is_array_like(given):
            return Stream(lambda: [given], [convert])
        if callable(given):
            return Stream(partial(_called, given), [convert])
        if isinstance(given, Iterator):
            return OnePass(given, convert)
        return Stream(given.__iter__, [convert])

    def _files(self, paths: Sequence[Any], takes_levels: bool, model: Described | None) -> Source:
        """Return a Source that reads the files at `paths` one after another."""
        from mixem.data.files import Format, open_table
        from mixem.data.files.roles import SEVERAL, Reader, Roles, passes_over

        fields = {"columns": self._columns, **self._fields}
        for name in ("columns", *SEVERAL):
            if isinstance(fields.get(name), str):
                fields[name] = [fields[name]]
        for name, value in fields.items():
            names = value if isinstance(value, list | tuple) else [value]
            if name != "window" and not all(isinstance(n, str | bool | None) for n in names):
                raise TypeError(f"the columns of a file have names, and {name} is {value!r:.40}")
        roles = Roles(**fields, categorical=takes_levels or self._columns is not None)
        tables = [open_table(path, Format()) for path in paths]
        numeric = {name for table in tables for name in table.numeric_names}
        for table in tables:
            table.expect_numbers(numeric)
            if model is not None:
                table.expect_numbers(numeric_names(model.columns, model.levels, table.names))
        readers = [Reader(table, roles) for table in tables]
        return Stream(passes_over(readers, lambda note: warn(note, UserWarning)), [as_sample])


def _called(function: Callable[[], Any]) -> Iterable[Any]:
    """Call the user's function for its chunks. A single array or table counts as one chunk."""
    chunks = function()
    is_one = is_array_like(chunks) or table_columns(chunks) is not None
    return [chunks] if is_one else chunks


def _slices(array: Any) -> Iterator[Any]:
    """Yield consecutive slices of an array's rows, each of about _ENTRIES_AT_ONCE entries."""
    step = max(1, _ENTRIES_AT_ONCE * len(array) // max(array.size, 1))
    return (array[first : first + step] for first in range(0, len(array), step))


def _converted(
    fields: Mapping[str, Any],
    columns: Any,
    named: Sequence[str],
    keep: ColumnFilter | None,
    chunk: Any,
) -> Sample:
    """Convert one raw chunk to a Sample, taking `fields` and `columns` from its columns."""
    if not fields and columns is None:
        return as_sample(chunk, named, keep)
    if isinstance(chunk, Sample):
        raise ValueError(
            "a chunk that is a Sample has its own columns and fields, so do not name any in Chunks"
        )
    return from_columns(chunk, fields, columns, named)


def as_chunks(data: Any) -> Chunks | None:
    """Return `data` as Chunks if they should be read in chunks, or None if they are in memory."""
    if isinstance(data, Sample | np.ndarray | list):
        return Chunks(data) if isinstance(data, np.memmap) and data.nbytes > _LARGE_MAP else None
    if isinstance(data, Chunks):
        return data
    if isinstance(data, str | os.PathLike) or on_dask.is_dask(data) or is_sparse(data):
        return Chunks(data)
    if hasattr(data, "__len__") or hasattr(data, "collect_schema") or is_array_like(data):
        return None
    return Chunks(data) if callable(data) or isinstance(data, Iterable) else None


def _copied(sample: Sample, rows: Any) -> Sample:
    """Return a copy of the selected rows, since a source may reuse its buffers."""
    return sample._rows(np.arange(len(sample))[rows])


def extremes(sample: Sample) -> Sample:
    """Return the rows that hold the maximum of each column, and the row with the largest label."""
    has_weight = sample._weights > 0
    if not has_weight.any():
        return _copied(sample, slice(0))
    is_complete = has_weight.all() and not np.isnan(sample.x.max())
    x = (
        sample.x
        if is_complete
        else np.where(has_weight[:, None] & (sample.x == sample.x), sample.x, -np.inf)
    )
    rows = [column.argmax() for column in x.T]
    return sample._rows(np.unique(rows if sample.label is None else [*rows, sample.label.argmax()]))


def preview(chunks: Chunks, *, one_pass: bool, takes_levels: bool, needs_extremes: bool) -> Sample:
    """Return a small Sample that represents all chunks, with their Source attached.

    The preview holds the first rows, which is enough for validating a fit's options. If there are
    levels or labels, or `needs_extremes` is set, a pass over the data adds the `extremes` of all
    chunks, and so all levels. That pass is skipped if the method may make only `one_pass`.
    """
    source = chunks._source(takes_levels)
    if not (source.repeats or one_pass):
        raise ValueError(
            "an iterator gives its chunks only once: pass a function that returns a new one. "
            "One pass is enough only for fit with method='scalable', and for OnlineMixture"
        )
    source = source.kept()
    first = _copied(source.first(), slice(_FIRST_ROWS))
    source = source.mapped(partial(_like, first._rows(slice(0))))
    if first._key is not None and source.repeats:
        source = in_whole_units(source, first._key)
    has_levels = any([first.levels, *(terms.levels for terms in first._terms.values())])
    is_plain = not has_levels and first.label is None and not needs_extremes
    if one_pass or is_plain:
        return first._with(_source=source)
    parts = [first]
    for part in source.each(extremes):
        parts.append(part)
        if len(parts) > 100:
            parts[1:] = [extremes(united(parts[1:]))]
    return united(parts)._with(_source=source)


def key_of(source: Source) -> str | None:
    """Return the name of the field that groups the source's rows into units, or None."""
    try:
        key = source.first()._key
    except NoRows:
        return None
    if key is not None and not source.repeats:
        raise ValueError(f"chunks with {key} are read twice: pass a function that returns them")
    return key


def in_whole_units(source: Source, key: str) -> Source:
    """Return a source in which no group or series is split between chunks, or raise ValueError.

    A local source is re-chunked at the unit boundaries. The partitions of a remote one are only
    checked. `key` names the field that identifies the units.
    """
    if source.is_local:
        source = Stream(partial(_recut, source, key), [as_sample])
    seen: set[object] = set()
    for keys in source.each(lambda chunk: set(getattr(chunk, key).tolist())):
        if again := keys & seen:
            raise ValueError(
                f"the rows of {key} {min(map(repr, again))} lie in several chunks: sort the rows "
                f"by {key}" + ", and partition them by it" * (not source.is_local)
            )
        seen |= keys
    return source


def _recut(source: Source, key: str) -> Iterator[Sample]:
    """Yield the chunks, with each one's last run of equal keys moved to the start of the next."""
    carried: list[Sample] = []
    for chunk in filter(len, source.each(as_sample)):
        rows = united([*carried, chunk])
        keys = getattr(rows, key)
        last = int(np.flatnonzero(keys != keys[-1:]).max(initial=-1)) + 1
        carried = [_copied(rows, slice(last, None))]
        yield rows._rows(slice(last))
    yield from carried


def united(samples: list[Sample]) -> Sample:
    """Concatenate samples after recoding them to the union of their categorical levels."""
    levels = common_levels([sample.levels for sample in samples])
    return joined([in_levels(sample, levels, "the data") for sample in samples])


def _like(first: Sample, chunk: Sample) -> Sample:
    """Return `chunk` in the first chunk's column order, after checking that their fields match."""
    if not len(chunk):
        return first
    chunk = in_columns(chunk, first.x.shape[1], first.columns, "the first chunk")
    if kind_of(chunk) != kind_of(first) or chunk._given != first._given:
        raise ValueError(
            f"it is {chunk!r}, which has other fields than the first chunk: give every chunk the "
            "same fields"
        )
    if any(terms.learnt != first._terms[role].learnt for role, terms in chunk._terms.items()):
        raise ValueError(
            "its formula has other centring, knots or levels than the first chunk's: make every "
            "chunk with like() of one sample"
        )
    return chunk


def refuse_chunks(data: object, user: str) -> None:
    """Raise if the data can only be read in chunks. `user` names what needs all of their rows."""
    if as_chunks(data) is not None and not isinstance(data, np.memmap):
        raise ValueError(f"{user} needs all rows in memory, and these data are read in chunks")
