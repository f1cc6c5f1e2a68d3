"""Data sets in the form that the kernels sweep. One data set is a batch of one."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mixem._kernels.support.subsample import weighted_totals
from mixem._kernels.support.table import Table
from mixem._kernels.vector.sweep import sweep
from mixem._support.numerics import some
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.fields import fields_where
from mixem.data.sample import BARE, Sample, joined, some_rows

ONLY_SET = np.zeros(1, np.intp)  # as `sets`, of a batch of one
_OF_VALUES = dict.fromkeys({*BARE, "columns"} - {*fields_where(reader="latent")})


class Batch:
    """Data sets that lie one after another: set i is rows bounds[i] to bounds[i + 1].

    A density may recode a batch. It can then keep `extras`, which have a value for each row,
    and `parts`, which are other batches of the same rows.

    What goes through `each`, `total`, `mapped` and `finding` works on data in chunks too.
    """

    is_whole = True
    is_as_given = False  # its rows are the user's, in their order
    source: Any = None  # of the chunks, unless it is whole
    unit_bounds: Indices | None = None  # kept by data/units.py

    def __init__(self, sample: Sample, threads: int, bounds: Indices | None = None) -> None:
        self.sample = sample
        self.threads = threads
        self.bounds = np.asarray((0, len(sample.x)) if bounds is None else bounds, np.intp)
        self.count = len(self.bounds) - 1
        self.d: int = sample.x.shape[1]
        self.extras: dict[str, Array] = {}
        self.parts: Sequence[Batch] = ()
        self.table = Table(sample.x, self.bounds, sample.weight, sample.label)

    @classmethod
    def of_sets(cls, samples: Sequence[Sample], threads: int) -> "Batch":
        return Batch(joined(samples), threads, bounds_of(np.array([*map(len, samples)])))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "table"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.is_whole:
            self.bounds = self.bounds.copy()
            self.table = Table(self.sample.x, self.bounds, self.sample.weight, self.sample.label)

    def __sizeof__(self) -> int:
        """So that Dask knows what moving it would cost."""
        own = self.sample.__sizeof__() + sum(values.nbytes for values in self.extras.values())
        return own + sum(part.__sizeof__() for part in self.parts)

    def each(self, function: Callable[..., Any]) -> Iterator[Any]:
        """Its result for each chunk."""
        yield function(self)

    def total(self, function: Callable[..., Floats], *arguments: Any, **options: Any) -> Floats:
        """The sum of its results over the chunks."""
        return function(self, *arguments, **options)

    def mapped(self, function: Callable[["Batch"], "Batch"]) -> "Batch":
        return function(self)

    def kept(self) -> "Batch":
        """For rows that will be swept many times."""
        return self

    def gathered(self) -> "Batch":
        return self

    def finding(self, index: int, look: Callable[[Sample], str | None]) -> str | None:
        """The first thing that `look` has to say of a set's rows."""
        return look(self.sample_of(index))

    def rows_where(self, test: Callable[[Sample], Mask]) -> list[int]:
        """Their numbers, counted through all chunks."""
        rows: list[int] = []
        before = 0
        for length, found in self.each(
            lambda own: (len(own.sample), test(own.sample).nonzero()[0])
        ):
            rows += (before + found).tolist()
            before += length
        return rows

    def weight_of(self, test: Callable[[Sample], Array]) -> Floats:
        """By set, of the rows that pass."""
        return self.total(lambda batch: batch.totals(test(batch.sample)))

    @cached_property
    def has_missing(self) -> bool:
        """Whether there are missing cells. Whoever knows may set it, and save a pass."""
        return self.sample.x.size > 0 and bool(np.isnan(self.sample.x.max()))

    @cached_property
    def has_missing_by_set(self) -> Mask:
        """The same for each set, so that its fit does not depend on its neighbours'."""
        if self.count == 1 or not self.has_missing:
            return np.full(self.count, self.has_missing)
        return self.reduced(some(np.isnan(self.sample.x)), np.logical_or)

    @cached_property
    def rows(self) -> Indices:
        return self.bounds[1:] - self.bounds[:-1]

    def sample_of(self, index: int) -> Sample:
        return self.sample._rows(slice(self.bounds[index], self.bounds[index + 1]))

    def holding(self, sample: Sample) -> "Batch":
        return Batch(sample, self.threads, self.bounds)

    def partitioned(self, partition: Indices) -> "Batch":
        """The same data, with every row held to one component."""
        return self.holding(self.sample._with(label=partition.astype(np.int64, copy=False)))

    def unlabelled(self) -> "Batch":
        return self if self.sample.label is None else self.refilled(label=None)

    def refilled(self, **fields: Array | None) -> "Batch":
        """With another weight or label."""
        batch = self.holding(self.sample._with(**fields))
        batch.extras, batch.parts = self.extras, [part.refilled(**fields) for part in self.parts]
        if "has_missing" in vars(self):
            batch.has_missing = self.has_missing
        return batch

    def recoded(self, x: Array, parts: Sequence["Batch"] = (), **extras: Array) -> "Batch":
        """Other values for the same rows, which keep the fields of the latent structure."""
        batch = self.holding(self.sample._with(**_OF_VALUES, x=x))
        batch.parts, batch.extras = parts, extras
        return batch

    def cut(self, rows: slice | Indices, bounds: Indices) -> "Batch":
        """Some rows, as new sets."""
        batch = Batch(self.sample._rows(rows), self.threads, bounds)
        batch.extras = {name: some_rows(values, rows) for name, values in self.extras.items()}
        batch.parts = [part.cut(rows, bounds) for part in self.parts]
        if "has_missing" in vars(self):
            batch.has_missing = self.has_missing
        return batch

    def reduced(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Over the rows of each set, which are the first axis. Zero for an empty set."""
        filled = self.rows > 0
        result = np.zeros((self.count, *values.shape[1:]), values.dtype)
        result[filled] = operation.reduceat(values, self.bounds[:-1][filled], axis=0)
        return result

    def totals(self, values: Array) -> Floats:
        """Weighted sums by set. A row without weight adds nothing, whatever it holds."""
        if self.sample.weight is None:
            return self.reduced(values.astype(float, copy=False))
        weight = self.sample.weight.reshape(-1, *[1] * (values.ndim - 1))
        return self.reduced(np.where(weight > 0, values, 0) * weight)

    def sizes_by(self, parts: Array, k: int) -> Floats:
        """(sets, k): the weight of the rows in each part. A row in part -1 is left out."""
        cells = np.arange(self.count).repeat(self.rows) * (k + 1) + (parts + 1)
        sizes = np.bincount(cells, self.sample.weight, self.count * (k + 1))
        return sizes.reshape(self.count, k + 1)[:, 1:].astype(float)

    @cached_property
    def log_base(self) -> Floats:
        """By set: the total of the extra of that name, which no parameter changes."""
        return weighted_totals(self.table, np.ascontiguousarray(self.extras["log_base"]))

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

    def posteriors(self, joint: Floats, offset: Floats, options: dict[str, Any]) -> Floats:
        """Turn log joint densities (k, rows), with each set's offsets (k,) added, into weighted
        posteriors, in place. Returns each set's log-likelihood and counts.

        Options: `hard` gives each row to its likeliest component, `draws` and `seeds` draw its
        components, and `power` tempers them. `log_density`, `posterior` (rows, k) and `label` are
        arrays to fill.
        """
        plan = (np.arange(self.count), "given", "counts", offset, None, None, None)
        return self.recoded(joint.T).sweep(*plan, by_component=joint, **options)

    def moments(self, kind: str, center: Floats) -> Floats:
        """The results of a sweep with one component, about `center`, of every set."""
        sets = np.arange(self.count)
        offset, flat = np.zeros((self.count, 1)), np.zeros((self.count, self.d))
        plan = (sets, "linear", kind, offset, None, flat, center)
        return self.total(lambda batch: batch.unlabelled().sweep(*plan, hard=True))


def bounds_of(rows: Indices) -> Indices:
    bounds = np.zeros(len(rows) + 1, np.intp)
    np.cumsum(rows, out=bounds[1:])
    return bounds


def runs(firsts: Indices, lengths: Indices) -> Indices:
    """The rows of runs that begin at `firsts`, one run after another."""
    if len(firsts) == 1:
        return np.arange(firsts[0], firsts[0] + lengths[0])
    rows = (firsts - bounds_of(lengths)[:-1]).repeat(lengths)
    rows += np.arange(len(rows))
    return rows
