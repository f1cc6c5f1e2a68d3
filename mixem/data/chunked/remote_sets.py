"""Many data sets in a Dask collection, whose partitions stay on the workers."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mixem._support.types import Array, Indices
from mixem.data.batch import bounds_of
from mixem.data.chunked import on_dask
from mixem.data.chunked.chunks import extremes, united
from mixem.data.chunked.sources import Stream
from mixem.data.convert.keys import sortable
from mixem.data.convert.labels import as_reference
from mixem.data.sample import Sample, as_sample
from mixem.data.sets import DataSets, as_data_sets


@dataclass
class RemoteSets(DataSets):
    """Data sets that are stored in the partitions of a Dask collection.

    `sample` is only a preview. `order` holds the position of each data set when those of all
    partitions are listed in partition order.
    """

    parts: list[Any] = field(default_factory=list)
    by: Any = None
    # The position of each partition's first data set, counted over all partitions.
    firsts: Indices = field(default_factory=lambda: np.zeros(1, np.intp))

    def sample_of(self, index: int) -> Sample:
        """Return a preview of data set `index`, whose rows are fetched when they are needed."""
        assert self.order is not None
        part = int(self.firsts.searchsorted(self.order[index], "right")) - 1
        source = on_dask.DaskSource(self.parts[part : part + 1], [partial(_data_sets, self.by)])
        extract = partial(DataSets.sample_of, index=self.order[index] - self.firsts[part])
        return self.sample._with(_source=Stream(partial(source.each, extract), [as_sample]))

    def is_keyed_like(self, known: Array) -> bool:
        return self.by is not None

    def take(self, sets: Indices) -> "RemoteSets":
        assert self.order is not None
        return replace(self, order=self.order[sets], **self._selection(sets))


def _data_sets(by: Any, part: Any) -> DataSets | None:
    return as_data_sets(part, by) if len(part) else None


def _described(data: DataSets | None) -> tuple[Array, Indices, Sample] | None:
    """Return a partition's keys, the sizes of its data sets and a preview, or None if empty."""
    if data is None:
        return None
    sample = united([data.sample._rows(slice(100)), extremes(data.sample)])
    return data.keys, np.diff(data.bounds), sample


def remote_sets(datasets: Any, by: Any) -> tuple[RemoteSets, on_dask.DaskSource]:
    """Split a Dask array or data frame into data sets, without collecting its rows.

    Returns the RemoteSets, and a source whose chunks are the partitions as DataSets. An empty
    partition gives None.
    """
    if on_dask.is_array(datasets):
        if by is not None:
            raise ValueError("by needs a Dask data frame: an array has shape (B, n) or (B, n, d)")
    elif None in map(as_reference, by if isinstance(by, list) else [by]):
        raise ValueError("for a Dask data frame, by must name its key columns")
    else:
        datasets = _by_key(datasets, by)
    parts = on_dask.partitions(datasets)
    source = on_dask.DaskSource(parts, [partial(_data_sets, by)]).kept()
    found = list(source.each(_described))
    if not any(found):
        raise ValueError("datasets holds no data set")
    keys, rows, samples = zip(*filter(None, found), strict=True)
    all_keys = np.concatenate(keys)
    order = np.arange(len(all_keys)) if by is None else sortable(all_keys).argsort(kind="stable")
    data = RemoteSets(
        united(list(samples)), bounds_of(np.concatenate(rows)[order]),
        order if by is None else all_keys[order], "remote", order, {}, parts, by,
        bounds_of(np.array([0 if summary is None else len(summary[0]) for summary in found])),
    )  # fmt: skip
    return data, source


def _by_key(frame: Any, by: Any) -> Any:
    """Shuffle a Dask data frame so that all rows with the same key are in one partition.

    The task-based shuffle is used because it preserves the order of those rows.
    """
    for name in by if isinstance(by, list) else [by]:
        if name not in frame.columns:
            raise ValueError(f"by={name!r} is not a column of the table")
    return frame.shuffle(on=by, shuffle_method="tasks")
