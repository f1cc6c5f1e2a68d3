"""The objectives that a batch of problems has gone through."""

import numpy as np

from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import runs


class History:
    """Its size is the sum of the problems' iterations, however unequal those are."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.size = 0
        self.ids = np.empty(32 * count, np.intp)
        self.values = np.empty(32 * count)

    def add(self, ids: Indices, objective: Floats) -> None:
        end = self.size + len(ids)
        if end > len(self.ids):
            self.ids = np.concatenate([self.ids, np.empty_like(self.ids)])
            self.values = np.concatenate([self.values, np.empty_like(self.values)])
        self.ids[self.size : end], self.values[self.size : end] = ids, objective
        self.size = end

    def restart(self, ids: Indices, objective: Floats) -> None:
        kept = np.flatnonzero(~np.isin(self.ids[: self.size], ids))
        self.size = len(kept)
        self.ids[: self.size], self.values[: self.size] = self.ids[kept], self.values[kept]
        self.add(ids, objective)

    def traces(self, ids: Indices) -> tuple[Floats, Indices]:
        """Those problems' objectives, one problem after another, and how many each has."""
        # NumPy sorts 16-bit integers by radix, which is much faster.
        rank: Array = np.full(self.count, -1, np.int16 if len(ids) < 1 << 15 else np.intp)
        rank[ids] = np.arange(len(ids))
        ranks = rank[self.ids[: self.size]]
        wanted = (ranks >= 0).nonzero()[0]
        ranks = ranks[wanted]
        order = wanted[ranks.argsort(kind="stable")]
        return self.values[order], np.bincount(ranks, minlength=len(ids))


class Traces(History):
    """A finished one, from each problem's objectives, one problem after another."""

    def __init__(self, values: Floats, sizes: Indices) -> None:
        self.values, self.sizes = values, sizes

    def traces(self, ids: Indices) -> tuple[Floats, Indices]:
        return self.values[
            runs((self.sizes.cumsum() - self.sizes)[ids], self.sizes[ids])
        ], self.sizes[ids]
