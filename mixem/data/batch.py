"""Data sets in the form that the kernels sweep. One data set is a batch of one."""

from typing import Any

import numpy as np

from mixem._kernels.sweep import sweep
from mixem._kernels.table import Table
from mixem._support.types import Floats, Indices
from mixem.data.sample import Sample


class Batch:
    """Data sets that lie one after another: set i is rows bounds[i] to bounds[i + 1]."""

    def __init__(
        self,
        sample: Sample,
        threads: int,
        bounds: Indices | None = None,
        partition: Indices | None = None,
    ) -> None:
        self.sample = sample
        self.threads = threads
        self.bounds = np.array([0, len(sample)], np.intp) if bounds is None else bounds
        self.count = len(self.bounds) - 1
        self.d: int = sample.x.shape[1]
        labels = None if partition is None else partition.astype(np.int64, copy=False)
        self.table = Table(sample.x, self.bounds, sample.weight, labels)

    @property
    def rows(self) -> Indices:
        return self.bounds[1:] - self.bounds[:-1]

    def sample_of(self, index: int) -> Sample:
        return self.sample._rows(slice(self.bounds[index], self.bounds[index + 1]))

    def partitioned(self, partition: Indices) -> "Batch":
        """The same data, with every row held to one component."""
        return Batch(self.sample, self.threads, self.bounds, partition)

    def sweep(
        self,
        sets: Indices,
        density: str,
        moments: str,
        offset: Floats,
        location: Floats | None,
        factor: Floats | None,
        center: Floats | None,
        **options: Any,
    ) -> Floats:
        return sweep(
            self.table, sets, density, moments, offset, location, factor, center, self.threads,
            **options,
        )  # fmt: skip

    def moments(self, kind: str, center: Floats) -> Floats:
        """The results of a sweep with one component, about `center`, of every set."""
        sets = np.arange(self.count)
        offset, flat = np.zeros((self.count, 1)), np.zeros((self.count, self.d))
        return self.sweep(sets, "linear", kind, offset, None, flat, center, hard=True)


def bounds_of(rows: Indices) -> Indices:
    bounds = np.zeros(len(rows) + 1, np.intp)
    np.cumsum(rows, out=bounds[1:])
    return bounds
