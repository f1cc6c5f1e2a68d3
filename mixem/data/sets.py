"""Collections of data sets, from a list, a stacked array, a long table or a matrix's columns."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import numpy as np

from mixem._support.types import Array, Indices
from mixem.data.batch import bounds_of, runs
from mixem.data.by_column import Columns
from mixem.data.chunked.sparse import is_sparse
from mixem.data.conform import conform, in_columns, in_levels
from mixem.data.convert.arrays import ColumnNames, as_real, is_array_like
from mixem.data.convert.keys import KeyIndex, as_keys, records, sortable
from mixem.data.convert.labels import as_reference, label_name
from mixem.data.convert.levels import common_levels
from mixem.data.convert.tables import ColumnFilter, stack_columns, table_columns, warn_if_misaligned
from mixem.data.sample import Sample, as_sample, joined, joined_if_alike, kind_of


@dataclass
class DataSets:
    """Many keyed data sets in one Sample: data set i is rows bounds[i]:bounds[i + 1].

    In a subclass the sample may be only a preview. Code that must work for every subclass reads the
    rows through `sample_of`, `part` and `blocks`.
    """

    sample: Sample
    bounds: Indices
    keys: Array
    form: str  # "list", "stacked", "long", "columns", "remote" or "saved"
    order: Indices | None = None  # the original row indices, if a long table had to be sorted
    # The error message of each data set that could not be read. Such a data set has no rows.
    faults: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of_one(cls, sample: Sample) -> "DataSets":
        return cls(sample, np.array([0, len(sample)]), np.arange(1), "list")

    def __len__(self) -> int:
        return len(self.keys)

    def sample_of(self, index: int) -> Sample:
        return self.sample._rows(slice(self.bounds[index], self.bounds[index + 1]))

    def part(self, first: int, stop: int) -> "DataSets":
        """Return the data sets first:stop, in memory."""
        rows = slice(self.bounds[first], self.bounds[stop])
        bounds = self.bounds[first : stop + 1] - self.bounds[first]
        faults = {i - first: message for i, message in self.faults.items() if first <= i < stop}
        return DataSets(
            self.sample._rows(rows), bounds, self.keys[first:stop], "list", None, faults
        )

    @property
    def block_size(self) -> int:
        """The largest number of data sets that a `part` should have, to bound its memory."""
        return max(len(self), 1)

    def blocks(self) -> Iterator[tuple[int, "DataSets"]]:
        """Yield all data sets in parts that fit in memory, as (index of the first, part)."""
        for first in range(0, len(self), self.block_size):
            yield first, self.part(first, min(first + self.block_size, len(self)))

    def portable(self, first: int, stop: int) -> "DataSets":
        """Return the data sets first:stop in a form that is cheap to send to another process."""
        return self.part(first, stop)

    def in_memory(self) -> "DataSets":
        return self

    def _selection(self, sets: Indices) -> dict[str, Any]:
        """Return the `bounds`, `keys` and `faults` attributes for a selection of data sets."""
        numbers = enumerate(sets.tolist() if self.faults else ())
        faults = {new: self.faults[old] for new, old in numbers if old in self.faults}
        bounds = bounds_of(self.bounds[sets + 1] - self.bounds[sets])
        return {"bounds": bounds, "keys": self.keys[sets], "faults": faults}

    def rows_of(self, sets: Indices) -> slice | Indices:
        """Return the rows of the given data sets, as a slice if the data sets are consecutive."""
        if len(sets) and (np.diff(sets) == 1).all():
            return slice(self.bounds[sets[0]], self.bounds[sets[-1] + 1])
        return runs(self.bounds[sets], self.bounds[sets + 1] - self.bounds[sets])

    def take(self, sets: Indices) -> "DataSets":
        """Return the given data sets, in the given order.

        For a long table, `as_given` still returns the remaining rows in their original order.
        """
        rows, order = self.rows_of(sets), None
        if self.form == "long" and (self.order is not None or (np.diff(sets) < 0).any()):
            given = np.arange(self.bounds[-1]) if self.order is None else self.order
            order = given[rows].argsort().argsort()
        return replace(self, sample=self.sample._rows(rows), order=order, **self._selection(sets))

    def is_keyed_like(self, known: Array) -> bool:
        """Return whether the data sets are matched to `known` keys by key, not by position."""
        return self.form == "long" or self.keys.dtype == object

    def places_among(self, known: Array) -> Indices:
        """Return, for each data set, the index of its model among models with the `known` keys."""
        if self.is_keyed_like(known):
            try:
                return KeyIndex(known).find(self.keys)
            except KeyError as error:
                raise ValueError(f"no model was fitted for the key {error}") from None
        if len(self) != len(known):
            raise ValueError(f"there are {len(known)} models, but {len(self)} data sets")
        return np.arange(len(self))

    def as_given(self, values: Array) -> Any:
        """Rearrange per-row values into the form and the row order in which the data were given."""
        if self.form == "list":
            return np.split(values, self.bounds[1:-1])[: len(self)]
        if self.form in ("stacked", "columns"):
            stack = values.reshape(len(self), self.bounds[:2][-1], *values.shape[1:])
            return stack if self.form == "stacked" else stack.swapaxes(0, 1)
        if self.order is None:
            return values
        unsorted = np.empty_like(values)
        unsorted[self.order] = values
        return unsorted

    def flattened(self, values: Any, name: str) -> Array:
        """Convert one number per row from the user's form to the sample's row order.

        This is the inverse of `as_given`.
        """
        if self.form == "long":
            flat = as_real(values, name)
            if flat.shape != (len(self.sample),):
                raise ValueError(f"{name} must have one value for each row, not shape {flat.shape}")
            return flat if self.order is None else flat[self.order]
        parts = as_data_sets(values, None, name)
        if parts.keys.dtype == self.keys.dtype == object:  # two dicts
            parts = parts.matched_to(self, name)
        parts = parts.in_memory()
        if not np.array_equal(parts.bounds, self.bounds) or parts.sample.x.shape[1] != 1:
            raise ValueError(f"{name} must have one value for each row of each data set")
        return parts.sample.x[:, 0]

    def matched_to(self, data: "DataSets", name: str) -> "DataSets":
        """Return the data sets that have the keys of `data`, in the order of those keys."""
        try:
            return self.take(KeyIndex(self.keys).find(data.keys))
        except KeyError as error:
            raise ValueError(f"{name} has nothing for the key {error}") from None


@dataclass(kw_only=True)
class ColumnSets(DataSets):
    """Data sets that are columns of a matrix, which are read only when they are needed.

    `sample` holds a single column as a preview, and the other columns are conformed to it.
    """

    columns: Columns
    numbers: Indices  # the column index of each data set

    @classmethod
    def of(cls, columns: Columns) -> "ColumnSets":
        """Return all columns as data sets. The preview is the first with a finite value."""
        (n, count), first = columns.shape, np.zeros(1, np.intp)
        sample = columns._sample(first)
        while not np.isfinite(sample.x).any() and first[0] + 1 < count:
            sample = columns._sample(first := first + 1)  # a user's family is tried on the sample
        bounds, numbers = np.arange(count + 1) * n, np.arange(count)
        return cls(sample, bounds, columns.keys, "columns", columns=columns, numbers=numbers)

    def sample_of(self, index: int) -> Sample:
        return self.part(index, index + 1).sample

    def part(self, first: int, stop: int) -> DataSets:
        sample = conform(self.columns._sample(self.numbers[first:stop]), 1, self.sample)
        bounds = self.bounds[first : stop + 1] - self.bounds[first]
        return DataSets(sample, bounds, self.keys[first:stop], "list")

    @property
    def block_size(self) -> int:
        return self.columns._block_size

    def portable(self, first: int, stop: int) -> DataSets:
        some = self.take(np.arange(first, stop))
        needed, numbers = np.unique(some.numbers, return_inverse=True)
        return replace(some, columns=self.columns._cut(needed), numbers=numbers)

    def in_memory(self) -> DataSets:
        return self.part(0, len(self))

    def take(self, sets: Indices) -> "ColumnSets":
        return replace(self, numbers=self.numbers[sets], **self._selection(sets))

    def is_keyed_like(self, known: Array) -> bool:
        """Return whether the columns are matched to the `known` keys by key, not by position.

        Unnamed columns have their indices as keys, which can match only integer keys.
        """
        return self.columns._has_names or any(isinstance(key, int) for key in known.tolist())


def as_data_sets(
    datasets: Any,
    by: Any,
    name: str = "datasets",
    named: Collection[str] = (),
    keep: ColumnFilter | None = None,
) -> DataSets:
    """Convert any accepted form of many data sets to DataSets.

    `by` gives the keys of a long table, or the names of its key columns. `name` is used in error
    messages. `named` and `keep` are as in `stack_columns`.
    """
    if isinstance(datasets, DataSets):
        return replace(datasets)
    if isinstance(datasets, Columns):
        if by is not None:
            raise ValueError("by is for a long table: in Columns, each column is a data set")
        return ColumnSets.of(datasets)
    if is_sparse(datasets):
        raise TypeError(f"{name} is a sparse matrix: mixem.Columns makes each column a data set")
    if type(datasets).__name__.endswith("GroupBy"):
        raise TypeError(f"{name} is a GroupBy: pass the table itself, and its key columns as `by`")
    if by is not None:
        data = _from_long_table(datasets, by, named, keep)
    elif isinstance(datasets, Sample) or table_columns(datasets) is not None:
        raise ValueError(
            f"{name} is one table: give its group keys as `by`, or use mixem.Columns to make each "
            "column a data set"
        )
    elif isinstance(datasets, Mapping):
        data = _from_list(list(datasets.values()), named, keep)
        data.keys = np.fromiter(datasets, object, len(datasets))
    elif is_array_like(datasets) and getattr(datasets, "dtype", None) != np.dtype(object):
        data = _from_stack(datasets, name)
    elif hasattr(datasets, "__iter__") and not isinstance(datasets, str | bytes):
        data = _from_list(list(datasets), named, keep)
    else:
        raise TypeError(
            f"{name} must be a list, an array or a table, not {type(datasets).__name__}"
        )
    if not len(data):
        raise ValueError(f"{name} holds no data set")
    return data


def _from_stack(datasets: Any, name: str) -> DataSets:
    """Return the data sets of an array with shape (B, n) or (B, n, d)."""
    stack = as_real(datasets, name)
    if stack.ndim not in (2, 3):
        raise ValueError(f"{name} must have shape (B, n) or (B, n, d), not {stack.shape}")
    count, n = stack.shape[:2]
    sample = Sample(stack.reshape(count * n, *stack.shape[2:]))
    return DataSets(sample, np.arange(count + 1) * n, np.arange(count), "stacked")


def _from_list(items: list[Any], named: Collection[str], keep: ColumnFilter | None) -> DataSets:
    """Return the data sets of a list, with one for each item.

    An item that cannot be read, or whose columns or fields differ from those of the majority,
    becomes an empty data set with its error message in `faults`.
    """
    keys = np.arange(len(items))
    if set(map(type, items)) <= {np.ndarray, list} and items:
        try:  # fast path: plain arrays of the same width need no separate conversion
            rows = np.fromiter(map(len, items), np.intp, len(items))
            return DataSets(Sample(np.concatenate(items)), bounds_of(rows), keys, "list")
        except (TypeError, ValueError):
            pass
    if set(map(type, items)) == {Sample} and (whole := joined_if_alike(items)) is not None:
        rows = np.fromiter([len(sample.x) for sample in items], np.intp, len(items))
        return DataSets(whole, bounds_of(rows), keys, "list")

    samples: dict[int, Sample] = {}
    errors = {}
    for index, item in enumerate(items):
        try:
            if np.isscalar(item) and not isinstance(item, memoryview):
                raise TypeError(f"a data set must be an array, not the single value {item!r:.40}")
            samples[index] = as_sample(item, named, keep)
        except (TypeError, ValueError) as error:
            errors[index] = str(error)
    if items and not samples:
        raise ValueError(f"no data set can be read; the first because {errors[0]}")
    d, columns = _usual_columns(list(samples.values()))
    rows = np.zeros(len(items), np.intp)
    for index, sample in list(samples.items()):
        try:
            samples[index] = in_columns(sample, d, columns, "the batch")
            rows[index] = len(sample)
        except ValueError as error:
            errors[index] = str(error) if len(sample) else "x has no rows"
            del samples[index]
    kinds = {index: kind_of(sample) for index, sample in samples.items()}
    for usual, _ in Counter(kinds.values()).most_common(1):
        for index in [index for index, kind in kinds.items() if kind != usual]:
            errors[index] = f"the data set has {kinds[index]}, but most of the batch has {usual}"
            rows[index] = 0
            del samples[index]
    levels = common_levels([sample.levels for sample in samples.values()])
    alike = [in_levels(sample, levels, "the batch") for sample in samples.values()]
    whole = joined(alike) if alike else Sample(np.zeros((0, 1)))
    return DataSets(whole._with(columns=columns), bounds_of(rows), keys, "list", None, errors)


def _usual_columns(samples: Sequence[Sample]) -> tuple[int, ColumnNames]:
    """Return the most common number of columns, and the most common column names of that length."""
    filled = [sample for sample in samples if len(sample)] or samples
    widths = Counter(sample.x.shape[1] for sample in filled).most_common(1)
    d = widths[0][0] if widths else 1
    named = Counter(filter(None, map(attrgetter("columns"), filled)))
    return d, next((names for names, _ in named.most_common() if len(names) == d), None)


def _key_labels(by: Any, columns: dict[Any, Any] | None) -> list[Any] | None:
    """Return the labels of the columns that `by` names, or None if `by` holds the keys."""
    labels = {label_name(label): label for label in columns or ()}
    if columns and isinstance(by, tuple) and label_name(by) in labels:  # one label of a MultiIndex
        return [labels[label_name(by)]]
    if not isinstance(by, tuple) and as_reference(by) is not None:
        if columns is None:
            raise ValueError(
                f"by={by!r} names a column, which needs a table: give the keys instead"
            )
        if label_name(by) not in labels:
            raise ValueError(f"by={by!r} is not a column of the table")
        return [labels[label_name(by)]]
    if not (columns and isinstance(by, list | tuple) and 0 < len(by) < len(columns)):
        return None
    names = [label_name(each) for each in by]
    # A number for each row is a list of keys, even if the columns are labelled by those numbers.
    has_one_per_row = len(by) == len(next(iter(columns.values())))
    are_keys = has_one_per_row and not all(isinstance(each, str) for each in by)
    if are_keys or not labels.keys() >= set(names):
        return None
    if len(set(names)) < len(names):
        raise ValueError(f"by={by!r} names a column twice")
    return [labels[name] for name in names]


def _sample_and_keys(
    table: Any, by: Any, named: Collection[str], keep: ColumnFilter | None
) -> tuple[Sample, dict[str, Array]]:
    """Split a long table into a Sample and its key columns, by name.

    `by` either names columns of the table, or holds the keys themselves in one or more columns.
    """
    if isinstance(table, Sample) and table._origin and (found := table._origin.keys(by)):
        return table, found
    columns = None if isinstance(table, Sample) else table_columns(table)
    if (labels := _key_labels(by, columns)) is not None and columns is not None:
        keys = {str(label): as_keys(columns.pop(label), "by") for label in labels}
        return Sample(stack_columns(columns, "x", named, keep)), keys
    sample, given = as_sample(table, named, keep), table_columns(by) or {"by": by}
    keys = {str(name): as_keys(column, "by") for name, column in given.items()}
    for column in keys.values():
        if column.shape != (len(sample),):
            raise ValueError(
                f"by must name columns, or have a key for each of the {len(sample)} rows, "
                f"not shape {column.shape}"
            )
    warn_if_misaligned(table, "by", by)
    return sample, keys


def _from_long_table(
    table: Any, by: Any, named: Collection[str], keep: ColumnFilter | None
) -> DataSets:
    """Group the rows of a long table by their keys into data sets, sorted by key."""
    sample, by_name = _sample_and_keys(table, by, named, keep)
    key_columns = list(by_name.values())
    if not len(sample):
        raise ValueError("the table has no rows")

    # Rows with the same key are usually adjacent, so only the first row of each run is sorted.
    changes = np.zeros(len(sample), bool)
    changes[0] = True
    for keys in key_columns:
        changes[1:] |= keys[1:] != keys[:-1]
    heads = changes.nonzero()[0]
    try:
        ranked = np.lexsort([sortable(keys[heads]) for keys in reversed(key_columns)])
    except TypeError as error:
        raise TypeError(f"the keys in by cannot be sorted: {error}") from None
    lengths, heads = np.diff(heads, append=len(sample))[ranked], heads[ranked]
    del ranked
    is_new = np.zeros(len(heads), bool)
    is_new[0] = True
    for keys in key_columns:
        is_new[1:] |= keys[heads[1:]] != keys[heads[:-1]]
    found = [keys[heads[is_new]] for keys in key_columns]
    ends = bounds_of(lengths)
    order = None
    if (heads != ends[:-1]).any():
        order = runs(heads, lengths)
        sample = sample._rows(order)
    keys = found[0] if len(found) == 1 else records(dict(zip(by_name, found, strict=True)))
    return DataSets(sample, np.append(ends[:-1][is_new], len(sample)), keys, "long", order)
