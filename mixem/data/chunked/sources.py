"""Sources: sequences of chunks to which functions are applied, for data that are not in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import numpy as np

from mixem._support.types import Array
from mixem.data.chunked.vectors import Vectors
from mixem.data.sample import Sample

Function = Callable[..., Any]


class NoRows(ValueError):
    """The error for a source in which no chunk has any row."""

    def __str__(self) -> str:
        return "x has no rows"


@contextmanager
def in_chunk(number: int) -> Iterator[None]:
    """Prefix a ValueError with the chunk's number, since its row numbers count from that chunk."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in chunk {number}: {error}") from None


class Source(ABC):
    """A sequence of chunks that always come in the same order.

    The chunks start as Samples, and `mapped` can transform them into other objects.
    """

    is_local = True  # the chunks are visited sequentially, in this process
    repeats = True  # the chunks can be visited more than once
    most_rows: int | None = None  # the most rows that should be in memory at once

    @abstractmethod
    def each(self, function: Function, *by_chunk: Sequence[Any]) -> Iterator[Any]:
        """Yield `function(chunk, *values)` for each chunk, in order.

        Each sequence in `by_chunk` has one item per chunk, and supplies one of the `values`.
        """

    @abstractmethod
    def mapped(self, function: Function) -> "Source":
        """Return a source that applies `function` to each chunk lazily."""

    @abstractmethod
    def first(self) -> Sample:
        """Return some leading rows without consuming the source, or raise NoRows."""

    def by_row(self, function: Function, none: Array) -> Array:
        """Concatenate the per-row results of `function` over all chunks.

        `none` is the result for zero rows, which gives the dtype and the trailing shape.
        """
        return np.concatenate([none, *self.each(function)])

    def kept(self) -> "Source":
        """Return a source that computes each chunk only once, if it has somewhere to cache them."""
        return self

    def threads(self, asked: int) -> int:
        """Return the number of threads to use on one chunk, given the number `asked` for."""
        return asked

    def gone(self) -> "Source":
        """Return the placeholder that replaces this source in a pickle, and raises when read.

        The source itself may be a generator, or may reside on a cluster.
        """
        return Stream(_gone, [])


class Stream(Source):
    """A Source that reads its chunks sequentially from an iterable.

    `opened` returns a fresh iterable of raw chunks for each pass. The first of the `steps` converts
    a raw chunk to a Sample, and the others are then applied in order.
    """

    def __init__(self, opened: Callable[[], Iterable[Any]], steps: Sequence[Function]) -> None:
        self.opened, self.steps = opened, steps
        # A hash of each chunk seen so far, followed by None once the end has been reached. Streams
        # derived with `mapped` share this list.
        self.marks: list[int | None] = []

    def _expect(self, number: int, mark: int | None) -> None:
        """Record a chunk's hash on the first pass, and check that it is the same on later ones."""
        if number == len(self.marks):
            self.marks.append(mark)
        elif self.marks[number] != mark:
            raise ValueError(
                "the source gave other chunks than before: they must be the same on every pass"
            )

    def each(self, function: Function, *by_chunk: Sequence[Any]) -> Iterator[Any]:
        number, vectors = -1, Vectors()
        for number, raw in enumerate(self.opened()):
            vectors = vectors.after(raw)
            with in_chunk(number):
                chunk = self.steps[0](raw)
            self._expect(number, hash((len(chunk), chunk.x[:1].tobytes())))
            with in_chunk(number):
                for step in self.steps[1:]:
                    chunk = step(chunk)
                result = function(chunk, *(values[number] for values in by_chunk))
            yield result
        self._expect(number + 1, None)

    def mapped(self, function: Function) -> "Stream":
        stream = Stream(self.opened, [*self.steps, function])
        stream.marks, stream.repeats = self.marks, self.repeats
        return stream

    def first(self) -> Sample:
        for sample in self.each(lambda chunk: chunk):
            if len(sample):
                return sample  # type: ignore[no-any-return]
        raise NoRows


class OnePass(Stream):
    """A Stream over an iterator, whose chunks can be visited only once."""

    repeats = False

    def __init__(self, chunks: Iterator[Any], convert: Function) -> None:
        super().__init__(lambda: self.chunks, [convert])
        self.chunks = chunks

    def first(self) -> Sample:
        while ahead := list(islice(self.chunks, 1)):
            with in_chunk(0):
                sample: Sample = self.steps[0](ahead[0])
            if len(sample):
                self.chunks = chain(ahead, self.chunks)
                return sample
        raise NoRows


def _gone() -> Iterator[Any]:
    raise ValueError("the chunks of this fit are gone: it was pickled, or they came only once")
