"""Data that are not in memory at once: chunks, to which functions are brought."""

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
    def __str__(self) -> str:
        return "x has no rows"


@contextmanager
def in_chunk(number: int) -> Iterator[None]:
    """An error counts rows from the start of its chunk, so it must name that."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in chunk {number}: {error}") from None


class Source(ABC):
    """Its chunks begin as Samples, and always come in the same order."""

    is_local = True  # they come one after another, in this process
    repeats = True  # they can be visited again
    most_rows: int | None = None  # that should be brought into memory at once

    @abstractmethod
    def each(self, function: Function, *by_chunk: Sequence[Any]) -> Iterator[Any]:
        """`function(chunk, *its values)` of each."""

    @abstractmethod
    def mapped(self, function: Function) -> "Source":
        """Nothing is computed yet."""

    @abstractmethod
    def first(self) -> Sample:
        """Some rows from the beginning, without using the source up."""

    def by_row(self, function: Function, none: Array) -> Array:
        """The results for all rows, as one array. `none` is that of no rows."""
        return np.concatenate([none, *self.each(function)])

    def kept(self) -> "Source":
        """With its chunks computed once, if it has somewhere to keep them."""
        return self

    def threads(self, asked: int) -> int:
        """For the work on one chunk."""
        return asked

    def gone(self) -> "Source":
        """What it becomes in a pickle, since it may be a generator or live on a cluster."""
        return Stream(_gone, [])


class Stream(Source):
    """`opened` gives the raw chunks anew, and the first step makes Samples of them."""

    def __init__(self, opened: Callable[[], Iterable[Any]], steps: Sequence[Function]) -> None:
        self.opened, self.steps = opened, steps
        # Of the chunks seen so far, and then None for the end. Mapped streams share the list.
        self.marks: list[int | None] = []

    def _expect(self, number: int, mark: int | None) -> None:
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
