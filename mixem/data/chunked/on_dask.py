"""Dask's partitions as a source. Functions go to the partitions, and only their results return."""

import math
import pickle
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from mixem._support.types import Array
from mixem.data.chunked.sources import Function, NoRows, Source, in_chunk
from mixem.data.sample import Sample

_FIRST_ROWS = 1000


def is_dask(data: Any) -> bool:
    return "dask" in sys.modules and hasattr(data, "__dask_graph__") and hasattr(data, "to_delayed")


def is_array(data: Any) -> bool:
    return not hasattr(data, "map_partitions")


def whole_rows(data: Any) -> Any:
    """An array cut along its first axis alone."""
    return data.rechunk(dict.fromkeys(range(1, data.ndim), -1)) if is_array(data) else data


def partitions(data: Any) -> list[Any]:
    parts = whole_rows(data).to_delayed()
    return list(parts.ravel() if is_array(data) else parts)


def _call(pickled: bytes, number: int, values: Sequence[Any], chunk: Any) -> Any:
    with in_chunk(number):
        return pickle.loads(pickled)(chunk, *values)


class DaskSource(Source):
    """It uses the scheduler that Dask would: the present Client, or else threads."""

    is_local = False

    def __init__(
        self, parts: list[Any], steps: Sequence[Function] = (), lengths: Sequence[float] = ()
    ) -> None:
        self.parts, self.steps, self.lengths = parts, steps, lengths or [math.nan] * len(parts)

    @classmethod
    def of(cls, data: Any, convert: Function) -> "DaskSource":
        return cls(partitions(data), [convert], data.chunks[0] if is_array(data) else ())

    def _tasks(self, function: Function, *by_chunk: Sequence[Any]) -> list[Any]:
        # Pickled once for all tasks, and in a way that leaves its arrays aligned. Inside a
        # partial, Dask neither searches nor hashes it.
        whole = import_module("cloudpickle").dumps(partial(_through, [*self.steps], function), 4)
        # Were they pure, as Dask's configuration may say, tasks of one name on one partition would
        # share a key, and so a result, whatever their function.
        delayed = partial(import_module("dask").delayed, name="mixem", pure=False)
        return [
            delayed(partial(_call, whole, i, [values[i] for values in by_chunk]))(part)
            for i, part in enumerate(self.parts)
        ]

    def each(self, function: Function, *by_chunk: Sequence[Any]) -> Iterator[Any]:
        tasks = self._tasks(function, *by_chunk)
        yield from import_module("dask").compute(*tasks, optimize_graph=False)

    def mapped(self, function: Function) -> "DaskSource":
        return DaskSource(self.parts, [*self.steps, function])

    def first(self) -> Sample:
        for part in self.parts:
            one = DaskSource([part], self.steps)
            sample: Sample = next(one.each(lambda chunk: chunk._rows(slice(_FIRST_ROWS))))
            if len(sample):
                return sample
        raise NoRows

    def by_row(self, function: Function, none: Array) -> Any:
        array = import_module("dask.array")
        return array.concatenate([
            array.from_delayed(task, (length, *none.shape[1:]), meta=none)
            for task, length in zip(self._tasks(function), self.lengths, strict=True)
        ])  # fmt: skip

    def kept(self) -> "DaskSource":
        """A lost worker's partitions are computed again, from the collection's own graph."""
        if not self.steps:
            return self
        tasks = self._tasks(lambda chunk: chunk)
        return DaskSource(list(import_module("dask").persist(*tasks, optimize_graph=False)))

    def threads(self, asked: int) -> int:
        """Dask already runs a task on each core."""
        return asked or 1


def _through(steps: Sequence[Function], function: Function, chunk: Any, *values: Any) -> Any:
    for step in steps:
        chunk = step(chunk)
    return function(chunk, *values)
