"""Rows compressed to regions, each with their weight, mean and covariance (NKM 4.3.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixem._kernels.support.kd_tree import add_moments, descend, grow
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch
from mixem.data.data_summary import DataSummary
from mixem.data.sample import Sample, joined

_ROWS_AT_ONCE = 1 << 18
_ROWS_PER_LEAF = 4  # of those that grow a tree
_QUANTILES = 64
_TURNS = 61
_WORSE = 3.0  # times a tree's first distortion, beyond which new rows get another


def local_scale(x: Array) -> Floats:
    """By column, one over the usual distance between quantiles. Gaps do not count in that."""
    some = np.sort(x[:: max(1, len(x) // 4096)].astype(float), axis=0)
    gaps = np.diff(some[np.linspace(0, len(some) - 1, _QUANTILES).astype(np.intp)], axis=0)
    widths = np.array([np.median(g[g > 0]) if g.any() else 0 for g in gaps.T])
    widths = np.where(widths > 0, widths, np.ptp(x, axis=0) / _QUANTILES)
    return 1 / np.where(widths > 0, widths, 1)


class Regions(NamedTuple):
    weight: Floats
    mean: Floats
    covariance: Floats

    @classmethod
    def of_rows(cls, sample: Sample) -> "Regions":
        live = sample._weights > 0
        x = sample.x[live].astype(float)
        return cls(sample._weights[live], x, np.zeros((*x.shape, x.shape[1])))

    @classmethod
    def joined(cls, parts: Sequence["Regions"]) -> "Regions":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def merged(self, most: int) -> "Regions":
        """Neighbours become one, until there are no more than so many."""
        if len(self.weight) <= most:
            return self
        means = Batch(Sample(self.mean, weight=self.weight), 1)
        tree = Tree(means.sample, most)
        statistics, d = tree.statistics(means), self.mean.shape[1]
        scatters = self.weight[:, None] * self.covariance.reshape(-1, d * d)
        np.add.at(statistics[:, 1 + d :], tree.cells(means), scatters)
        return tree.regions(statistics)

    def points(self) -> Sample:
        """For each region, 2 d weighted points with its mean and covariance.

        A normal log-density is quadratic, so they give it exactly. Unlike the region's mean
        alone, they also show how the posteriors change across it.
        """
        d = self.mean.shape[1]
        spread = np.sqrt(np.maximum(self.covariance.diagonal(axis1=1, axis2=2), 0))
        wide = spread.any(axis=1)
        spread, unit = spread[wide], np.where(spread > 0, spread, 1)[wide]
        values, axes = np.linalg.eigh(self.covariance[wide] / unit[:, None] / unit[..., None])
        arms = axes.swapaxes(1, 2) * np.sqrt(d * np.maximum(values, 0))[..., None] * spread[:, None]
        # On the axes themselves, every region would err in the same fourth moments.
        turns = np.linalg.qr(np.random.default_rng(0).normal(size=(_TURNS, d, d))).Q
        arms = turns[np.arange(len(arms)) % _TURNS] @ arms
        ends = self.mean[wide, None] + np.concatenate([arms, -arms], axis=1)
        weight = np.concatenate([self.weight[~wide], self.weight[wide].repeat(2 * d) / (2 * d)])
        return Sample(np.concatenate([self.mean[~wide], ends.reshape(-1, d)]), weight=weight)


class Tree:
    """A kd-tree grown on some rows. Its statistics of any rows add."""

    def __init__(self, sample: Sample, leaves: int) -> None:
        live = sample._rows(np.flatnonzero(sample._weights))
        self.scale = local_scale(live.x)
        self.nodes, inside = grow(live.x, live._weights, self.scale, leaves)
        is_leaf = self.nodes[1] == np.inf
        self.center = inside[is_leaf]
        self.number: Indices = is_leaf.cumsum() - 1

    def cells(self, batch: Batch) -> Indices:
        return self.number[descend(batch.table, self.nodes, batch.threads)]

    def statistics(self, batch: Batch) -> Floats:
        statistics = np.zeros((len(self.center), 1 + batch.d + batch.d**2))
        for first in range(0, len(batch.sample), _ROWS_AT_ONCE):
            part = Batch(batch.sample._rows(slice(first, first + _ROWS_AT_ONCE)), batch.threads)
            add_moments(part.table, self.cells(part), self.center, statistics)
        return statistics

    def distortion(self, statistics: Floats) -> float:
        """The rows' average squared distance from their cells' centers."""
        d = len(self.scale)
        squares = statistics[:, 1 + d :: d + 1].sum(axis=0)
        return float(squares @ self.scale**2 / statistics[:, 0].sum())

    def regions(self, statistics: Floats) -> Regions:
        filled, d = statistics[:, 0] > 0, len(self.scale)
        weight = statistics[filled, 0]
        shift, products = np.split(statistics[filled, 1:] / weight[:, None], [d], axis=1)
        lower = np.tril(products.reshape(-1, d, d) - shift[:, None] * shift[..., None])
        return Regions(
            weight, self.center[filled] + shift, lower + np.tril(lower, -1).swapaxes(1, 2)
        )


def leaves_for(k: int, d: int) -> int:
    points = min(max(1 << 18, 8192 * k), 1 << 20)
    return max(min(points // (2 * d), 1024 * k * d * d), 16 * k)


def tree_points(data_summary: DataSummary, index: int, leaves: int, seed: int) -> Sample:
    """The summary of one data set, by a tree that is grown on a subsample."""
    batch = data_summary.batch
    tree = Tree(
        data_summary.subsample(np.array([index]), _ROWS_PER_LEAF * leaves, seed).sample, leaves
    )
    rows = Batch(batch.sample_of(index), batch.threads) if batch.is_whole else batch
    return tree.regions(rows.total(tree.statistics)).points()


class Buffer:
    """Takes any number of rows in one pass, and holds `size` of them and `most` regions at most.

    A full buffer goes into the cells of a tree. Rows that fit those cells badly, as sorted ones
    do, get a new tree, and the old one's cells join the regions.
    """

    def __init__(self, size: int, most: int, threads: int) -> None:
        self.size, self.most, self.threads = size, most, threads
        self.waiting: list[Sample] = []
        self.closed: list[Regions] = []
        self.tree: Tree | None = None
        self.has_compressed = False

    def add(self, sample: Sample) -> None:
        rows = np.flatnonzero(sample._weights)
        while len(rows):
            room = self.size - sum(map(len, self.waiting))
            if not room:
                self._empty()
                continue
            self.waiting.append(sample._rows(rows[:room]))
            rows = rows[room:]

    def add_regions(self, regions: Regions) -> None:
        self.closed.append(regions)
        if sum(len(part.weight) for part in self.closed) > 2 * self.most:
            self.closed, self.has_compressed = [Regions.joined(self.closed).merged(self.most)], True

    def _empty(self) -> None:
        batch, self.waiting = Batch(joined(self.waiting), self.threads), []
        self.has_compressed = True
        if self.tree is not None:
            statistics = self.tree.statistics(batch)
            if self.tree.distortion(statistics) <= _WORSE * self.distortion:
                self.statistics += statistics
                return
            self.add_regions(self.tree.regions(self.statistics))
        # Half the rows grow it, so that the others can tell how well new rows will fit.
        self.tree = Tree(batch.sample._rows(slice(None, None, 2)), self.most)
        self.statistics: Floats = self.tree.statistics(batch)
        self.distortion: float = self.tree.distortion(self.statistics)

    def regions(self, d: int) -> Regions:
        """At the end."""
        if self.waiting and (self.tree is not None or sum(map(len, self.waiting)) > self.most):
            self._empty()
        if self.tree is not None:
            self.add_regions(self.tree.regions(self.statistics))
        none = Sample(np.zeros((0, d)))
        return Regions.joined([*self.closed, *map(Regions.of_rows, [*self.waiting, none])])
