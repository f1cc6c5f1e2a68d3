"""Batches: data sets in the form that the kernels sweep. A single data set is a batch of one."""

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

ONLY_SET = np.zeros(1, np.intp)  # the `sets` argument for a batch of one data set
# The attributes that `recoded` resets to None: all except the fields of the latent structure.
_OF_VALUES = dict.fromkeys({*BARE, "columns"} - {*fields_where(reader="latent")})


class Batch:
    """Data sets stored consecutively in one Sample: data set i is rows bounds[i]:bounds[i + 1].

    A family's density may recode a batch for its kernels. The recoded batch can hold `extras`,
    which are named arrays with a value for each row, and `parts`, which are other batches of the
    same rows.

    Code that reads the rows only through `each`, `total`, `mapped` and `finding` also works on a
    ChunkedBatch, whose rows are not all in memory. An ordinary batch acts as a single chunk.
    """

    is_whole = True  # all rows are in memory
    is_as_given = False  # the rows are those that the user gave, in the original order
    source: Any = None  # the Source of the chunks, if the rows are not all in memory
    unit_bounds: Indices | None = None  # the row bounds of the units, cached by data/units.py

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
        """Return a batch with one data set for each of the samples."""
        return Batch(joined(samples), threads, bounds_of(np.array([*map(len, samples)])))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "table"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.is_whole:
            self.bounds = self.bounds.copy()
            self.table = Table(self.sample.x, self.bounds, self.sample.weight, self.sample.label)

    def __sizeof__(self) -> int:
        """Return the size of the arrays in bytes, from which Dask estimates transfer costs."""
        n_bytes = self.sample.__sizeof__() + sum(values.nbytes for values in self.extras.values())
        return n_bytes + sum(part.__sizeof__() for part in self.parts)

    def each(self, function: Callable[..., Any]) -> Iterator[Any]:
        """Yield `function(chunk)` for each chunk. A batch in memory is a single chunk."""
        yield function(self)

    def total(self, function: Callable[..., Floats], *arguments: Any, **options: Any) -> Floats:
        """Return the sum over the chunks of `function(chunk, *arguments, **options)`."""
        return function(self, *arguments, **options)

    def mapped(self, function: Callable[["Batch"], "Batch"]) -> "Batch":
        """Return the batch with `function` applied to each chunk."""
        return function(self)

    def kept(self) -> "Batch":
        """Return an equivalent batch for repeated sweeps, which caches its chunks if it can."""
        return self

    def gathered(self) -> "Batch":
        """Return an equivalent batch with all rows in memory."""
        return self

    def finding(self, index: int, look: Callable[[Sample], str | None]) -> str | None:
        """Return the first message that the check `look` gives for data set `index`, or None."""
        return look(self.sample_of(index))

    def rows_where(self, test: Callable[[Sample], Mask]) -> list[int]:
        """Return the indices, counted across all chunks, of the rows for which `test` is true."""
        rows: list[int] = []
        before = 0
        for length, found in self.each(
            lambda chunk: (len(chunk.sample), test(chunk.sample).nonzero()[0])
        ):
            rows += (before + found).tolist()
            before += length
        return rows

    def weight_of(self, test: Callable[[Sample], Array]) -> Floats:
        """Return, for each data set, the total weight of the rows for which `test` is true."""
        return self.total(lambda batch: batch.totals(test(batch.sample)))

    @cached_property
    def has_missing(self) -> bool:
        """Whether x has any missing value. A caller that knows may assign it, to save a pass."""
        return self.sample.x.size > 0 and bool(np.isnan(self.sample.x.max()))

    @cached_property
    def has_missing_by_set(self) -> Mask:
        """For each data set, whether it has any missing value.

        This is decided separately so that a data set's fit does not depend on the rest of the
        batch.
        """
        if self.count == 1 or not self.has_missing:
            return np.full(self.count, self.has_missing)
        return self.reduced(some(np.isnan(self.sample.x)), np.logical_or)

    @cached_property
    def rows(self) -> Indices:
        """The number of rows in each data set."""
        return self.bounds[1:] - self.bounds[:-1]

    def sample_of(self, index: int) -> Sample:
        return self.sample._rows(slice(self.bounds[index], self.bounds[index + 1]))

    def holding(self, sample: Sample) -> "Batch":
        """Return a batch of `sample` with this batch's bounds and thread count."""
        return Batch(sample, self.threads, self.bounds)

    def partitioned(self, partition: Indices) -> "Batch":
        """Return the same data with each row labelled with its component in `partition`."""
        return self.holding(self.sample._with(label=partition.astype(np.int64, copy=False)))

    def unlabelled(self) -> "Batch":
        return self if self.sample.label is None else self.refilled(label=None)

    def refilled(self, **fields: Array | None) -> "Batch":
        """Return the batch with new weights or labels, keeping its `extras` and `parts`."""
        batch = self.holding(self.sample._with(**fields))
        batch.extras, batch.parts = self.extras, [part.refilled(**fields) for part in self.parts]
        if "has_missing" in vars(self):
            batch.has_missing = self.has_missing
        return batch

    def recoded(self, x: Array, parts: Sequence["Batch"] = (), **extras: Array) -> "Batch":
        """Return a batch of the same rows with new values `x`, and the given parts and extras.

        The fields that the latent structure reads, such as weights and labels, are kept. The
        family's fields, the column names and the levels are dropped.
        """
        batch = self.holding(self.sample._with(**_OF_VALUES, x=x))
        batch.parts, batch.extras = parts, extras
        return batch

    def cut(self, rows: slice | Indices, bounds: Indices) -> "Batch":
        """Return a batch of the selected rows, divided into new data sets by `bounds`."""
        batch = Batch(self.sample._rows(rows), self.threads, bounds)
        batch.extras = {name: some_rows(values, rows) for name, values in self.extras.items()}
        batch.parts = [part.cut(rows, bounds) for part in self.parts]
        if "has_missing" in vars(self):
            batch.has_missing = self.has_missing
        return batch

    def only_sets(self, sets: Indices) -> "Batch":
        """Return a batch of only those data sets, in that order."""
        return self.cut(runs(self.bounds[sets], self.rows[sets]), bounds_of(self.rows[sets]))

    def reduced(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Reduce `values`, whose first axis is the rows, within each data set.

        The result is zero for an empty data set.
        """
        filled = self.rows > 0
        result = np.zeros((self.count, *values.shape[1:]), values.dtype)
        result[filled] = operation.reduceat(values, self.bounds[:-1][filled], axis=0)
        return result

    def totals(self, values: Array) -> Floats:
        """Return the weighted sum of `values` over the rows of each data set.

        A row of zero weight contributes nothing, even if its value is NaN or infinite.
        """
        if self.sample.weight is None:
            return self.reduced(values.astype(float, copy=False))
        weight = self.sample.weight.reshape(-1, *[1] * (values.ndim - 1))
        return self.reduced(np.where(weight > 0, values, 0) * weight)

    def sizes_by(self, parts: Array, k: int) -> Floats:
        """Return the total weight of each of k classes in each data set, with shape (sets, k).

        `parts` gives each row's class. Rows of class -1 are left out.
        """
        bins = np.arange(self.count).repeat(self.rows) * (k + 1) + (parts + 1)
        sizes = np.bincount(bins, self.sample.weight, self.count * (k + 1))
        return sizes.reshape(self.count, k + 1)[:, 1:].astype(float)

    @cached_property
    def log_base(self) -> Floats:
        """For each data set, the log-likelihood term that does not depend on the parameters.

        It is the weighted sum of `extras["log_base"]`, the log base measure of each row.
        """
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
        """Run the compiled E-step of model i on data set sets[i], for each i.

        Returns a row for each model: the log-likelihood, then each component's sufficient
        statistics. _kernels/vector/structs.pxd explains the arguments.
        """
        return sweep(
            self.table, sets, density, moments, offset, location, factor, center, self.threads,
            **options,
        )  # fmt: skip

    def posteriors(self, joint: Floats, offset: Floats, options: dict[str, Any]) -> Floats:
        """Convert log joint densities (k, rows) to weighted responsibilities, in place.

        Each data set's `offset` (k,) is added first, so that for row i with weight w[i]

            joint[c, i] <- w[i] * softmax(joint[:, i] + offset)[c]

        Returns each data set's log-likelihood and the expected counts of its components.

        In `options`, `hard` assigns each row to its most probable component, `draws` and `seeds`
        sample the assignments, and `power` tempers the responsibilities. `log_density`, `posterior`
        (rows, k) and `label` are output arrays to fill.
        """
        plan = (np.arange(self.count), "given", "counts", offset, None, None, None)
        return self.recoded(joint.T).sweep(*plan, by_component=joint, **options)

    def moments(self, kind: str, center: Floats) -> Floats:
        """Return the weighted moments of each data set about `center`, ignoring any labels.

        They come from a sweep with one component, so a row of the result holds a log-likelihood,
        the total weight, and then the moments of the given `kind`.
        """
        sets = np.arange(self.count)
        offset, flat = np.zeros((self.count, 1)), np.zeros((self.count, self.d))
        plan = (sets, "linear", kind, offset, None, flat, center)
        return self.total(lambda batch: batch.unlabelled().sweep(*plan, hard=True))


def bounds_of(rows: Indices) -> Indices:
    """Return the bounds [0, rows[0], rows[0] + rows[1], ...] of blocks with the given lengths."""
    bounds = np.zeros(len(rows) + 1, np.intp)
    np.cumsum(rows, out=bounds[1:])
    return bounds


def runs(firsts: Indices, lengths: Indices) -> Indices:
    """Return the concatenation of the index ranges firsts[i]:firsts[i] + lengths[i]."""
    if len(firsts) == 1:
        return np.arange(firsts[0], firsts[0] + lengths[0])
    rows = (firsts - bounds_of(lengths)[:-1]).repeat(lengths)
    rows += np.arange(len(rows))
    return rows
