"""Units: the sets of rows that must stay together, such as a group or a series.

In a sample without a key field, each row is a unit. Blocks, subsamples, folds and resamples all
consist of whole units.
"""

from functools import cached_property

import numpy as np

from mixem._support.interruptible import interruptible
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch, bounds_of, runs
from mixem.data.convert.arrays import key_numbers
from mixem.data.sample import Sample


class Units:
    """The units of a batch: unit i is rows bounds[i]:bounds[i + 1].

    In this base class every row is a separate unit. `_KeyedUnits` handles groups and series.
    """

    def __init__(self, rows: Batch) -> None:
        self.rows = rows

    @cached_property
    def bounds(self) -> Indices:
        return np.arange(len(self.rows.sample) + 1)

    @cached_property
    def batch(self) -> Batch:
        """The same data sets with one row for each unit.

        That row holds the unit's weight, label, stratum and concomitants.
        """
        return self.rows

    def places(self) -> Indices:
        """Return the position of each row within its unit, counting from 0."""
        return runs(np.zeros(len(self.bounds) - 1, np.intp), np.diff(self.bounds))

    def lengths(self, units: Indices) -> Indices:
        """Return the number of rows in each of the given units."""
        return np.ones(len(units), np.intp)

    def rows_of(self, units: Indices) -> Indices:
        """Return the indices of all rows of the given units."""
        return units

    def next_edges(self, rows: Indices) -> Indices:
        """Return, for each given row, the first unit boundary at or after it."""
        return rows

    def take(self, units: Indices, weight: Floats) -> Sample:
        """Return a Sample of the given units, with `weight` as the multiplicity of each.

        A unit that is listed twice becomes two separate units.
        """
        return self.rows.sample._rows(units)._with(weight=weight)

    def written_out(self, units: Indices) -> tuple[Sample, Indices]:
        """Return the given units as an unweighted Sample, and the number of rows in each unit.

        Within a group, a row with an integer weight is repeated that many times.
        """
        return self.rows.sample._rows(units)._with(weight=None), self.lengths(units)


class _KeyedUnits(Units):
    """Units that are runs of adjacent rows with the same key, within one data set."""

    def __init__(self, rows: Batch, key: str) -> None:
        self.rows, self.key = rows, key
        if rows.unit_bounds is None:
            rows.unit_bounds = _run_bounds(getattr(rows.sample, key), rows.bounds)
        self.bounds = rows.unit_bounds

    @cached_property
    def batch(self) -> Batch:
        sample, firsts = self.rows.sample, self.bounds[:-1]
        has_weight = sample._weights > 0

        def highest(values: Array) -> Array:
            return np.maximum.reduceat(values, firsts) if len(firsts) else values

        weight = None if sample.weight is None else highest(has_weight).astype(float)
        unit_weight = sample.weight if sample._is_ordered else sample._unit_weight
        units = Sample(np.zeros(len(firsts)))._with(
            weight=weight if unit_weight is None else unit_weight[firsts],
            label=None if sample.label is None else highest(np.where(has_weight, sample.label, -1)),
            stratified=None
            if sample.stratified is None
            else highest(has_weight & sample.stratified),
            concomitants=None if sample.concomitants is None else sample.concomitants[firsts],
            _terms=sample._terms,
        )
        return Batch(units, self.rows.threads, self.bounds.searchsorted(self.rows.bounds))

    def lengths(self, units: Indices) -> Indices:
        return self.bounds[units + 1] - self.bounds[units]

    def rows_of(self, units: Indices) -> Indices:
        return runs(self.bounds[units], self.lengths(units))

    def next_edges(self, rows: Indices) -> Indices:
        return self.bounds[self.bounds.searchsorted(rows)]

    def take(self, units: Indices, weight: Floats) -> Sample:
        sample, lengths = self.rows.sample._rows(self.rows_of(units)), self.lengths(units)
        times, keys = weight.repeat(lengths), np.arange(len(units)).repeat(lengths)
        weight = times if sample._repeats is None else times * sample._repeats
        return sample._with(**{self.key: keys}, weight=weight, _unit_weight=times)

    def written_out(self, units: Indices) -> tuple[Sample, Indices]:
        sample = self.take(units, np.ones(len(units)))
        repeats = sample._weights.round().astype(np.intp)
        if not np.allclose(repeats, sample._weights):
            raise ValueError(f"to simulate the rows of a {self.key}, weights must be whole numbers")
        rows = sample._rows(np.arange(len(sample)).repeat(repeats))
        lengths = np.diff(bounds_of(repeats)[bounds_of(self.lengths(units))])
        return rows._with(weight=None, _unit_weight=None), lengths


def _run_bounds(keys: Array, bounds: Indices) -> Indices:
    """Return the bounds of the runs of equal keys, which also break at the data sets' `bounds`."""
    if keys.strides == (0,):  # a broadcast array, so all keys are equal
        return np.unique(bounds)
    is_boundary = np.zeros(len(keys) + 1, bool)
    is_boundary[1:-1] = keys[1:] != keys[:-1]
    is_boundary[bounds] = True
    return is_boundary.nonzero()[0]


def units_of(rows: Batch) -> Units:
    """Return the Units of a batch in which the rows of each unit are already adjacent."""
    key = rows.sample._key
    return Units(rows) if key is None else _KeyedUnits(rows, key)


def as_numbers(sample: Sample) -> dict[str, Array]:
    """Return the sample's per-row arrays by name, with its keys replaced by integer codes."""
    arrays = sample._with(_whole=None)._by_row()
    return {n: key_numbers(v) if n == sample._key else v for n, v in arrays.items()}


@interruptible(lambda batch: 100.0 * len(batch.sample) * (batch.sample._key is not None))
def together(batch: Batch) -> tuple[Batch, Indices | slice]:
    """Reorder a batch so that the rows of each unit are adjacent.

    Returns the new batch and the original index of each row, or `slice(None)` if no row moved.
    Units are ordered by their first rows, so the result does not depend on the values of the keys.
    """
    if (key := batch.sample._key) is None:
        return batch, slice(None)
    keys = getattr(batch.sample, key)
    run_bounds = _run_bounds(keys, batch.bounds)
    sets = batch.bounds.searchsorted(run_bounds[:-1], "right")
    numbers = sets * len(sets) + key_numbers(keys[run_bounds[:-1]])
    _, firsts, places = np.unique(numbers, return_index=True, return_inverse=True)
    if len(firsts) == len(sets) and keys.dtype.kind in "iu":
        return batch, slice(None)
    sample = batch.sample._with(**{key: firsts[places].repeat(np.diff(run_bounds))})
    if len(firsts) == len(sets):
        return batch.holding(sample), slice(None)
    in_order = firsts[places].argsort(kind="stable")
    order = runs(run_bounds[in_order], np.diff(run_bounds)[in_order])
    return batch.holding(sample._rows(order)), order


def units_in(sample: Sample, bounds: Indices | None = None) -> Units:
    """Return the Units of a sample whose rows may be in any order, by first reordering them."""
    return units_of(together(Batch(sample, 0, bounds))[0])
