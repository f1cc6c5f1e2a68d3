"""A Source whose chunks are the partitions of a Dask collection.

Functions are sent to the partitions, and only their results come back.
"""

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
    """Return whether a Dask collection is an array, rather than a data frame or series."""
    return not hasattr(data, "map_partitions")


def whole_rows(data: Any) -> Any:
    """Rechunk a Dask array so that it is split only along its rows. A frame is unchanged."""
    return data.rechunk(dict.fromkeys(range(1, data.ndim), -1)) if is_array(data) else data


def partitions(data: Any) -> list[Any]:
    """Return the row partitions of a Dask collection as a list of delayed objects."""
    parts = whole_rows(data).to_delayed()
    return list(parts.ravel() if is_array(data) else parts)


def _call(pickled: bytes, number: int, values: Sequence[Any], chunk: Any) -> Any:
    """Run a pickled function on partition `number`, and name that chunk in any ValueError."""
    with in_chunk(number):
        return pickle.loads(pickled)(chunk, *values)


class DaskSource(Source):
    """A Source over Dask partitions, to which the functions in `steps` are applied lazily.

    It uses Dask's default scheduler: the current Client if there is one, and otherwise threads.
    """

    is_local = False

    def __init__(
        self, parts: list[Any], steps: Sequence[Function] = (), lengths: Sequence[float] = ()
    ) -> None:
        self.parts, self.steps, self.lengths = parts, steps, lengths or [math.nan] * len(parts)

    @classmethod
    def of(cls, data: Any, convert: Function) -> "DaskSource":
        return cls(partitions(data), [convert], data.chunks[0] if is_array(data) else ())

    def _tasks(self, function: Function, *by_chunk: Sequence[Any]) -> list[Any]:
        """Return a delayed task for each partition, which applies the steps and then `function`."""
        # The function is pickled once for all tasks, in a way that keeps its arrays aligned. Inside
        # a partial, Dask neither searches nor hashes it.
        pickled = import_module("cloudpickle").dumps(partial(_through, [*self.steps], function), 4)
        # Dask's configuration may declare tasks pure. Tasks with the same name on the same
        # partition would then share a key, and so a result, even if their functions differed.
        delayed = partial(import_module("dask").delayed, name="mixem", pure=False)
        return [
            delayed(partial(_call, pickled, i, [values[i] for values in by_chunk]))(part)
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
        """Return a source whose converted partitions are persisted on the workers.

        If a worker is lost, its partitions are recomputed from the collection's task graph.
        """
        if not self.steps:
            return self
        tasks = self._tasks(lambda chunk: chunk)
        return DaskSource(list(import_module("dask").persist(*tasks, optimize_graph=False)))

    def threads(self, asked: int) -> int:
        """Return the threads per chunk: 1 by default, since Dask runs a task on each core."""
        return asked or 1


def _through(steps: Sequence[Function], function: Function, chunk: Any, *values: Any) -> Any:
    """Apply the `steps` to a chunk in order, and return `function(chunk, *values)`."""
    for step in steps:
        chunk = step(chunk)
    return function(chunk, *values)
