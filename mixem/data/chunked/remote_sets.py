"""Many data sets in a Dask collection, whose partitions stay where they are."""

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
    """Its sample is a preview. `order` has each set's place among those of all partitions."""

    parts: list[Any] = field(default_factory=list)
    by: Any = None
    firsts: Indices = field(default_factory=lambda: np.zeros(1, np.intp))  # each partition's place

    def sample_of(self, index: int) -> Sample:
        """It is fetched when its rows are needed."""
        assert self.order is not None
        part = int(self.firsts.searchsorted(self.order[index], "right")) - 1
        source = on_dask.DaskSource(self.parts[part : part + 1], [partial(_data_sets, self.by)])
        own = partial(DataSets.sample_of, index=self.order[index] - self.firsts[part])
        return self.sample._with(_source=Stream(partial(source.each, own), [as_sample]))

    def is_keyed_like(self, known: Array) -> bool:
        return self.by is not None

    def take(self, sets: Indices) -> "RemoteSets":
        assert self.order is not None
        return replace(self, order=self.order[sets], **self._selection(sets))


def _data_sets(by: Any, part: Any) -> DataSets | None:
    return as_data_sets(part, by) if len(part) else None


def _described(data: DataSets | None) -> tuple[Array, Indices, Sample] | None:
    if data is None:
        return None
    sample = united([data.sample._rows(slice(100)), extremes(data.sample)])
    return data.keys, np.diff(data.bounds), sample


def remote_sets(datasets: Any, by: Any) -> tuple[RemoteSets, on_dask.DaskSource]:
    """With the partitions as DataSets, or None where they are empty."""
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
        bounds_of(np.array([0 if own is None else len(own[0]) for own in found])),
    )  # fmt: skip
    return data, source


def _by_key(frame: Any, by: Any) -> Any:
    """With each key's rows in one partition. A shuffle by tasks keeps them in their order."""
    for name in by if isinstance(by, list) else [by]:
        if name not in frame.columns:
            raise ValueError(f"by={name!r} is not a column of the table")
    return frame.shuffle(on=by, shuffle_method="tasks")
