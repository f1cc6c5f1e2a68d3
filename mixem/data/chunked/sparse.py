"""A Source over a SciPy sparse matrix, of which only a few rows are dense at any time."""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from mixem.data.batch import Batch
from mixem.data.chunked.sources import Function, Source, Stream
from mixem.data.sample import Sample

_ENTRIES_AT_ONCE = 1 << 20
# The search for starting values needs dense rows. With its working copies, this many entries take
# about 100 MB.
_ENTRIES_FOR_STARTS = 1 << 21


def is_sparse(data: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(data))


class SparseSource(Source):
    """A Source that converts one slice of a sparse matrix's rows at a time to dense form."""

    def __init__(self, stream: Stream, d: int) -> None:
        self.stream, self.d = stream, d
        self.most_rows = max(1, _ENTRIES_FOR_STARTS // max(d, 1))

    @classmethod
    def of(cls, matrix: Any, convert: Function) -> "SparseSource":
        if matrix.ndim != 2:
            raise ValueError(f"a sparse x must have shape (n, d), not {matrix.shape}")
        return cls(Stream(partial(_dense_slices, matrix.tocsr()), [convert]), matrix.shape[1])

    def each(self, function: Function, *by_chunk: Sequence[Any]) -> Iterator[Any]:
        return self.stream.each(function, *by_chunk)

    def mapped(self, function: Function) -> "SparseSource":
        return SparseSource(self.stream.mapped(function), self.d)

    def first(self) -> Sample:
        return self.stream.first()

    def kept(self) -> Source:
        """Return a source that caches the converted chunks in sparse form.

        Validating and recoding the entries takes many times as long as sweeping them.
        """
        return self if len(self.stream.steps) == 1 else _Kept(list(self.each(_shrunk)))


class _Kept(Source):
    """A Source of cached batches, each stored as a function that rebuilds it."""

    def __init__(self, chunks: list[Callable[[], Any]]) -> None:
        self.chunks = chunks

    def each(self, function: Function, *by_chunk: Sequence[Any]) -> Iterator[Any]:
        for number, chunk in enumerate(self.chunks):
            yield function(chunk(), *(values[number] for values in by_chunk))

    def mapped(self, function: Function) -> "_Kept":
        return _Kept([partial(_applied, function, chunk) for chunk in self.chunks])

    def first(self) -> Sample:
        sample: Sample = self.chunks[0]().sample
        return sample


def _applied(function: Function, chunk: Callable[[], Any]) -> Any:
    return function(chunk())


def _dense_slices(matrix: Any) -> Iterator[Any]:
    n, d = matrix.shape
    step = max(1, _ENTRIES_AT_ONCE // max(d, 1))
    return (matrix[first : first + step].toarray() for first in range(0, n, step))


def _shrunk(batch: Batch) -> Callable[[], Batch]:
    """Return a function that rebuilds `batch`, while storing only the nonzero entries of its x."""
    sparse_x = import_module("scipy.sparse").csr_array(batch.sample.x)
    state = batch.__getstate__()
    others = state.pop("sample")._with(x=np.empty((0, 0)))

    def restored() -> Batch:
        again = Batch.__new__(Batch)
        again.__setstate__(state | {"sample": others._with(x=sparse_x.toarray())})
        return again

    return restored
