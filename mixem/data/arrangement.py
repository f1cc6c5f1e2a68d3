"""Rearrangements of a batch's rows that make sweeps cheaper without changing the likelihood.

Each function also takes an optional `partition`, which assigns each row to a component, and returns
it rearranged to match the new rows.
"""

import numpy as np

from mixem._kernels.support.repeats import first_equals, summed_weights
from mixem._support.types import Indices, Mask
from mixem.data.batch import Batch

Arranged = tuple[Batch, Indices | None]


def only(batch: Batch, partition: Indices | None, kept: Mask) -> Arranged:
    """Return the batch and the partition restricted to the rows where `kept` is true."""
    rows = kept.nonzero()[0]
    fewer = Batch(batch.sample._rows(rows), batch.threads, rows.searchsorted(batch.bounds))
    return fewer, None if partition is None else partition[rows]


def merged(batch: Batch, partition: Indices | None, most_distinct: float = 1) -> Arranged:
    """Merge each data set's duplicate rows into one row that carries their total weight.

    Rows are duplicates if they agree in x, in the partition and in every field except the weight. A
    data set is not merged if its fraction of distinct rows exceeds `most_distinct`.
    """
    fields = batch.sample._with(weight=None)._by_row()
    keys = [values for values in [*fields.values(), partition] if values is not None]
    weight = summed_weights(keys, batch.bounds, batch.sample.weight, batch.threads, most_distinct)
    kept = weight > 0
    if kept.all():
        return batch, partition
    return only(batch.holding(batch.sample._with(weight=weight)), partition, kept)


def grouped_by_missing(batch: Batch, partition: Indices | None) -> Arranged:
    """Reorder each data set so that rows with the same pattern of missing values are adjacent."""
    patterns = np.packbits(np.isnan(batch.sample.x), axis=1)
    order = first_equals([patterns], batch.bounds, batch.threads).argsort(kind="stable")
    return batch.holding(batch.sample._rows(order)), None if partition is None else partition[order]
