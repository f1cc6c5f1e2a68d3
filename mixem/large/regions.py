"""Compresses rows into regions, each summarised by its weight, mean and covariance (NKM 4.3.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixem._kernels.support.kd_tree import add_moments, descend, grow
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch
from mixem.data.data_summary import DataSummary
from mixem.data.sample import Sample, joined

_ROWS_AT_ONCE = 1 << 18  # the most rows that are assigned to leaves at one time
_ROWS_PER_LEAF = 4  # the rows for each leaf in the subsample on which a tree is grown
_QUANTILES = 64  # the number of quantiles that `local_scale` compares
_ROTATIONS = 61  # the number of random rotations that `Regions.points` cycles through
_MOST_DISTORTION = (
    3.0  # new rows get a new tree if their distortion exceeds this multiple of the first
)


def local_scale(x: Array) -> Floats:
    """Return, for each column, one over the median distance between consecutive quantiles.

    The median is not affected by the empty space between clusters.
    """
    some = np.sort(x[:: max(1, len(x) // 4096)].astype(float), axis=0)
    spacings = np.diff(some[np.linspace(0, len(some) - 1, _QUANTILES).astype(np.intp)], axis=0)
    widths = np.array([np.median(g[g > 0]) if g.any() else 0 for g in spacings.T])
    widths = np.where(widths > 0, widths, np.ptp(x, axis=0) / _QUANTILES)
    return 1 / np.where(widths > 0, widths, 1)


class Regions(NamedTuple):
    """Groups of nearby rows, each summarised by its total weight, its mean and its covariance
    matrix."""

    weight: Floats
    mean: Floats
    covariance: Floats

    @classmethod
    def of_rows(cls, sample: Sample) -> "Regions":
        """Make a region, with a covariance of zero, of each row with positive weight."""
        has_weight = sample._weights > 0
        x = sample.x[has_weight].astype(float)
        return cls(sample._weights[has_weight], x, np.zeros((*x.shape, x.shape[1])))

    @classmethod
    def joined(cls, parts: Sequence["Regions"]) -> "Regions":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def merged(self, most: int) -> "Regions":
        """Merge neighbouring regions by a kd-tree on their means, so that at most `most` remain."""
        if len(self.weight) <= most:
            return self
        means = Batch(Sample(self.mean, weight=self.weight), 1)
        tree = Tree(means.sample, most)
        statistics, d = tree.statistics(means), self.mean.shape[1]
        scatters = self.weight[:, None] * self.covariance.reshape(-1, d * d)
        np.add.at(statistics[:, 1 + d :], tree.leaves_of(means), scatters)
        return tree.regions(statistics)

    def points(self) -> Sample:
        """Return 2 * d weighted points for each region, which have the region's mean and
        covariance.

        A normal log-density is quadratic, so the points give its average over the region exactly.
        Unlike the region's mean alone, they also show how the posteriors change across it. A region
        without variance gives a single point.
        """
        d = self.mean.shape[1]
        deviations = np.sqrt(np.maximum(self.covariance.diagonal(axis1=1, axis2=2), 0))
        wide = deviations.any(axis=1)
        deviations, unit = deviations[wide], np.where(deviations > 0, deviations, 1)[wide]
        values, axes = np.linalg.eigh(self.covariance[wide] / unit[:, None] / unit[..., None])
        arms = (
            axes.swapaxes(1, 2)
            * np.sqrt(d * np.maximum(values, 0))[..., None]
            * deviations[:, None]
        )
        # Rotate the points at random. If they lay on the principal axes, every region would have
        # the same error in its fourth moments.
        rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(_ROTATIONS, d, d))).Q
        arms = rotations[np.arange(len(arms)) % _ROTATIONS] @ arms
        ends = self.mean[wide, None] + np.concatenate([arms, -arms], axis=1)
        weight = np.concatenate([self.weight[~wide], self.weight[wide].repeat(2 * d) / (2 * d)])
        return Sample(np.concatenate([self.mean[~wide], ends.reshape(-1, d)]), weight=weight)


class Tree:
    """A kd-tree that is grown on some rows, and can then sum the moments of any rows in its leaves.

    Its statistics of different rows can be added.
    """

    def __init__(self, sample: Sample, leaves: int) -> None:
        weighted = sample._rows(np.flatnonzero(sample._weights))
        self.scale = local_scale(weighted.x)
        self.nodes, inside = grow(weighted.x, weighted._weights, self.scale, leaves)
        is_leaf = self.nodes[1] == np.inf
        self.center = inside[is_leaf]
        self.number: Indices = is_leaf.cumsum() - 1

    def leaves_of(self, batch: Batch) -> Indices:
        """Return the number of the leaf in which each row falls."""
        return self.number[descend(batch.table, self.nodes, batch.threads)]

    def statistics(self, batch: Batch) -> Floats:
        """Return each leaf's weight, sums and products of the rows about its center, as
        `(leaves, 1 + d + d^2)`."""
        statistics = np.zeros((len(self.center), 1 + batch.d + batch.d**2))
        for first in range(0, len(batch.sample), _ROWS_AT_ONCE):
            part = Batch(batch.sample._rows(slice(first, first + _ROWS_AT_ONCE)), batch.threads)
            add_moments(part.table, self.leaves_of(part), self.center, statistics)
        return statistics

    def distortion(self, statistics: Floats) -> float:
        """Return the rows' average squared distance from their leaves' centers, in scaled units."""
        d = len(self.scale)
        squares = statistics[:, 1 + d :: d + 1].sum(axis=0)
        return float(squares @ self.scale**2 / statistics[:, 0].sum())

    def regions(self, statistics: Floats) -> Regions:
        """Convert the leaves' statistics to a region for each leaf that has rows."""
        filled, d = statistics[:, 0] > 0, len(self.scale)
        weight = statistics[filled, 0]
        shift, products = np.split(statistics[filled, 1:] / weight[:, None], [d], axis=1)
        lower = np.tril(products.reshape(-1, d, d) - shift[:, None] * shift[..., None])
        return Regions(
            weight, self.center[filled] + shift, lower + np.tril(lower, -1).swapaxes(1, 2)
        )


def leaves_for(k: int, d: int) -> int:
    """Return the default number of kd-tree leaves, for k components on d columns."""
    points = min(max(1 << 18, 8192 * k), 1 << 20)
    return max(min(points // (2 * d), 1024 * k * d * d), 16 * k)


def tree_points(data_summary: DataSummary, index: int, leaves: int, seed: int) -> Sample:
    """Compress one data set to weighted points, by a kd-tree that is grown on a subsample."""
    batch = data_summary.batch
    tree = Tree(
        data_summary.subsample(np.array([index]), _ROWS_PER_LEAF * leaves, seed).sample, leaves
    )
    rows = Batch(batch.sample_of(index), batch.threads) if batch.is_whole else batch
    return tree.regions(rows.total(tree.statistics)).points()


class Buffer:
    """Compresses any number of rows in one pass with bounded memory, for scalable EM.

    It holds up to `size` rows. When it is full, they are added to the leaves of a kd-tree. Rows
    that fit those leaves badly, as sorted data do, get a new tree, and the old tree's leaves become
    closed regions. A tree has at most `most` leaves, and the closed regions are merged down to that
    number whenever there are more than twice as many.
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
        """Move the waiting rows into the current tree, or into a new one if they fit it badly."""
        batch, self.waiting = Batch(joined(self.waiting), self.threads), []
        self.has_compressed = True
        if self.tree is not None:
            statistics = self.tree.statistics(batch)
            if self.tree.distortion(statistics) <= _MOST_DISTORTION * self.distortion:
                self.statistics += statistics
                return
            self.add_regions(self.tree.regions(self.statistics))
        # Grow the tree on half the rows, so that the distortion reflects how well new rows will
        # fit.
        self.tree = Tree(batch.sample._rows(slice(None, None, 2)), self.most)
        self.statistics: Floats = self.tree.statistics(batch)
        self.distortion: float = self.tree.distortion(self.statistics)

    def regions(self, d: int) -> Regions:
        """Return the regions of all rows, after the last has been added. Rows that were never
        compressed are a region each."""
        if self.waiting and (self.tree is not None or sum(map(len, self.waiting)) > self.most):
            self._empty()
        if self.tree is not None:
            self.add_regions(self.tree.regions(self.statistics))
        none = Sample(np.zeros((0, d)))
        return Regions.joined([*self.closed, *map(Regions.of_rows, [*self.waiting, none])])
