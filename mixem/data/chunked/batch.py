"""A batch that holds one data set in chunks.

Sufficient statistics are additive, so a sweep visits the chunks in turn and sums their results.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from mixem._support.types import Floats, Indices
from mixem.data.batch import Batch
from mixem.data.chunked.sources import Function, Source
from mixem.data.conform import conform
from mixem.data.sample import Sample, joined


class ChunkedBatch(Batch):
    """A batch of one data set whose rows are read from a Source, one chunk at a time.

    Its `sample` is only a preview, which shows the columns and fields that the rows have.
    """

    is_whole = False

    def __init__(self, sample: Sample, threads: int) -> None:
        assert sample._source is not None
        self.preview = Batch(sample._with(_source=None), threads)
        described = self.preview.sample._rows(slice(0))
        self.source: Source = sample._source.mapped(
            partial(_batch, described, sample._source.threads(threads))
        )
        self.threads, self.count = threads, 1
        self.sample, self.d = self.preview.sample, self.preview.d

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("bounds", "table", "extras", "parts"):
            raise ValueError("this needs all rows in memory, and these data are read in chunks")
        raise AttributeError(name)

    def each(self, function: Function, *by_chunk: Sequence[Any]) -> Iterator[Any]:
        return self.source.each(function, *by_chunk)

    def total(self, function: Function, *arguments: Any, **options: Any) -> Floats:
        parts = self.each(lambda batch: function(batch, *arguments, **options))
        total: Floats = np.array(next(parts))
        for part in parts:
            total += part
        return total

    def mapped(self, function: Callable[[Batch], Batch]) -> "ChunkedBatch":
        chunked = copy.copy(self)
        chunked.preview, chunked.source = function(self.preview), self.source.mapped(function)
        chunked.sample, chunked.d = chunked.preview.sample, chunked.preview.d
        return chunked

    def kept(self) -> "ChunkedBatch":
        chunked = copy.copy(self)
        chunked.source = self.source.kept()
        return chunked

    def finding(self, index: int, look: Callable[[Sample], str | None]) -> str | None:
        for number, found in enumerate(self.each(lambda batch: look(batch.sample))):
            if found is not None:
                return f"in chunk {number}: {found}"
        return None

    def gathered(self) -> Batch:
        """Read all chunks, and return their rows as an ordinary Batch in memory."""
        samples = self.each(lambda batch: batch.sample._rows(np.arange(len(batch.sample))))
        return Batch(joined(list(samples)), self.threads)


def _batch(described: Sample, threads: int, sample: Sample) -> Batch:
    """Return one chunk as a Batch, with the columns and levels of the sample `described`."""
    return Batch(conform(sample, described.x.shape[1], described, "init"), threads)


def batch_of(sample: Sample, threads: int, bounds: Indices | None = None) -> Batch:
    """Return a ChunkedBatch if the sample is a preview of a Source, and otherwise a Batch."""
    return (
        Batch(sample, threads, bounds) if sample._source is None else ChunkedBatch(sample, threads)
    )
