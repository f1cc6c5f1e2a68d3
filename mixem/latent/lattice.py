"""The sites of a random field and their neighbours: a grid, which may be masked, or a graph."""

import math
import zlib
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from mixem._kernels.structures.field import Sites, colouring, longest_run, margin
from mixem._support.interruptible import interruptible
from mixem._support.types import Array, Indices, Mask
from mixem.data.batch import runs
from mixem.data.chunked.sparse import is_sparse

_MOST_ENTRIES = 1 << 29  # the limit on a grid's entries, or on a graph's sites
_MOST_AXES = 6  # the limit on a grid's dimensions


class Lattice(ABC):
    """The sites of a random field, one for each row of the data, and which of them are
    neighbours."""

    count: int  # the number of sites
    degree: float  # the number of neighbours of an interior site, or in a graph their average

    @abstractmethod
    def _sites(self) -> Sites:
        """Build the compiled description of the sites and their neighbours."""

    @abstractmethod
    def summed(self, values: Array) -> Array:
        """Return, for each site, the sum of its value and its neighbours' values."""

    @abstractmethod
    def described(self) -> dict[str, Any]:
        """Return the lattice as JSON values, for a model file."""

    @cached_property
    def kernel(self) -> Sites:
        return self._sites()

    @cached_property
    def digest(self) -> str:
        """A checksum that is equal for lattices with the same sites and neighbours."""
        return f"{zlib.crc32(repr(self.described()).encode()):08x}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "kernel"}


def _as_runs(first: Indices, length: Indices, place: Indices, colour: Indices) -> Indices:
    """Build the kernel's table of runs of sites, with the columns first, length, place and colour.

    A run is split after every `longest_run` sites. That number is even, so on a grid, where two
    colours alternate, each piece begins with the same colour.
    """
    parts = -(-length // longest_run)
    skip = runs(np.zeros_like(parts), parts) * longest_run
    table = np.column_stack([first, length, place, colour]).repeat(parts, axis=0)
    table[:, :3] += skip[:, None] * np.array([1, -1, 1], np.intp)
    table[:, 1] = np.minimum(table[:, 1], longest_run)
    return np.ascontiguousarray(table, np.intp)


class Grid(Lattice):
    """A rectangular lattice whose neighbours share a face. A mask may select some of its entries as
    the sites."""

    def __init__(self, shape: tuple[int, ...], mask: Mask | None = None) -> None:
        self.shape, self.mask = shape, None if mask is None or mask.all() else mask.copy()
        self.count = math.prod(shape) if self.mask is None else int(self.mask.sum())
        self.degree = max(sum(min(size - 1, 2) for size in shape), 1)

    def __repr__(self) -> str:
        masked = f"<mask of shape {self.shape}, {self.count:,} sites, #{self.digest}>"
        return repr(self.shape) if self.mask is None else masked

    @property
    def cells(self) -> Mask:
        """A mask, in the grid's shape, of the entries that are sites."""
        return np.broadcast_to(True, self.shape) if self.mask is None else self.mask

    def _sites(self) -> Sites:
        is_site = np.atleast_1d(self.cells.squeeze())
        padded = np.pad(is_site, [(0, 1)] * is_site.ndim)
        steps = np.cumprod([1, *padded.shape[:0:-1]]).astype(np.intp)
        place, stop = _changes(padded).reshape(-1, 2).T
        length, colour = stop - place, np.sum(np.unravel_index(place, padded.shape), axis=0) % 2
        table = _as_runs(length.cumsum() - length, length, place + steps[-1], colour)
        return Sites(table, padded.size + 2 * int(steps[-1]) + margin, steps)

    def summed(self, values: Array) -> Array:
        if self.mask is None:
            grid = values.reshape(self.shape)
        else:
            grid = np.zeros(self.shape, values.dtype)
            grid[self.mask] = values
        total = grid.copy()
        for axis in range(grid.ndim):
            source, target = np.moveaxis(grid, axis, 0), np.moveaxis(total, axis, 0)
            target[1:] += source[:-1]
            target[:-1] += source[1:]
        return total.ravel() if self.mask is None else total[self.mask]

    def described(self) -> dict[str, Any]:
        changes = None if self.mask is None else _changes(self.mask).tolist()
        return {"shape": list(self.shape), "mask": changes, "pairs": None}


def _changes(mask: Mask) -> Indices:
    """Return the flat indices, in C order, at which each run of true entries begins and after which
    it ends, alternately."""
    return np.flatnonzero(np.diff(mask.ravel(), prepend=False, append=False))


class Graph(Lattice):
    """A lattice whose neighbours are given as an arbitrary list of pairs of sites."""

    @interruptible(lambda self, count, pairs: 100.0 * pairs.size)
    def __init__(self, count: int, pairs: Indices) -> None:
        """Create a graph of `count` sites from `pairs` `(2, n)` of neighbours.

        A pair counts once, in either order, and a site is never its own neighbour.
        """
        low, high = np.sort(pairs[:, pairs[0] != pairs[1]].astype(np.int64), axis=0)
        self.count, self.pairs = count, np.array(np.divmod(np.unique(low * count + high), count))
        self.degree = max(self.pairs.size / count, 1)

    def __repr__(self) -> str:
        return f"<graph of {self.count:,} sites, {self.pairs.shape[1]:,} pairs, #{self.digest}>"

    def _sites(self) -> Sites:
        rows, others = np.hstack([self.pairs, self.pairs[::-1]]).astype(np.intp)
        order = np.lexsort((others, rows))
        starts, lists = rows[order].searchsorted(np.arange(self.count + 1)), others[order]
        colours = colouring(starts, lists)
        length = np.bincount(colours)
        first = length.cumsum() - length
        table = _as_runs(first, length, first, np.arange(len(length)))
        by_colour = colours.argsort(kind="stable")
        return Sites(table, self.count, np.zeros(0, np.intp), starts, lists, by_colour)

    def summed(self, values: Array) -> Array:
        low, high = self.pairs
        there = np.bincount(low, values[high], self.count) + np.bincount(
            high, values[low], self.count
        )
        total: Array = values + there
        return total

    def described(self) -> dict[str, Any]:
        return {"shape": [self.count], "mask": None, "pairs": self.pairs.tolist()}


def _checked_shape(sizes: Any) -> tuple[int, ...]:
    shape = np.atleast_1d(sizes)
    if shape.dtype.kind not in "iu" or shape.ndim > 1 or not 0 < shape.size <= _MOST_AXES:
        raise ValueError(
            f"sites must be a shape of up to {_MOST_AXES} axes, a mask of booleans, or a SciPy "
            f"sparse matrix of neighbours, not {sizes!r:.60}"
        )
    if shape.min() < 1 or math.prod(shape.tolist()) > _MOST_ENTRIES:
        raise ValueError(
            f"sites must have from 1 to {_MOST_ENTRIES:,} entries, not shape {sizes!r:.60}"
        )
    return tuple(shape.tolist())


def lattice_of(sites: Any) -> Lattice:
    """Convert a user's `sites` to a Lattice. They may be a shape, a mask of booleans, or a sparse
    adjacency matrix."""
    if isinstance(sites, Lattice):
        return sites
    if is_sparse(sites):
        entries = sites.tocsr().tocoo()
        if len(set(sites.shape)) > 1 or not np.isin(entries.data, (0, 1)).all():
            raise ValueError(
                "a matrix of neighbours must be square, and hold only 0 and 1: all neighbours "
                "count alike, so pass `matrix != 0`"
            )
        pairs = np.array([entries.row, entries.col])[:, entries.data != 0]
        return Graph(_checked_shape(sites.shape[0])[0], pairs)
    if (mask := np.asarray(sites)).dtype != bool or not mask.ndim:
        return Grid(_checked_shape(sites))
    if not mask.any():
        raise ValueError("the mask of sites has no true cell")
    return Grid(_checked_shape(mask.shape), mask)


def restored(shape: Any, mask: Any, pairs: Any) -> Lattice:
    """Rebuild a Lattice from the entries of a model file, and validate them."""
    sizes = _checked_shape(shape)
    n_entries = math.prod(sizes)
    if mask is None and pairs is None:
        return Grid(sizes)
    numbers = np.array(mask if pairs is None else pairs)
    is_whole = numbers.dtype.kind == "i" or not numbers.size
    if is_whole and mask is None and numbers.ndim == len(numbers) == 2 and len(sizes) == 1:
        if ((numbers >= 0) & (numbers < n_entries)).all():
            return Graph(n_entries, numbers)
    elif is_whole and pairs is None and numbers.ndim == 1 and numbers.size % 2 == 0 < numbers.size:
        lengths = np.diff(numbers, prepend=0, append=n_entries)
        if lengths.min() >= 0 and lengths[1::2].all():
            return Grid(sizes, (np.arange(len(lengths)) % 2 == 1).repeat(lengths).reshape(sizes))
    raise ValueError("its mask or its pairs are not those of its shape")
