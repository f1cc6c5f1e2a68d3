"""The same data in rows that are cheaper to sweep. A partition of the rows goes along."""

import numpy as np

from mixem._kernels.support.repeats import first_equals, summed_weights
from mixem._support.types import Indices, Mask
from mixem.data.batch import Batch

Arranged = tuple[Batch, Indices | None]


def only(batch: Batch, partition: Indices | None, kept: Mask) -> Arranged:
    rows = kept.nonzero()[0]
    fewer = Batch(batch.sample._rows(rows), batch.threads, rows.searchsorted(batch.bounds))
    return fewer, None if partition is None else partition[rows]


def merged(batch: Batch, partition: Indices | None, most_distinct: float = 1) -> Arranged:
    """Rows of a set that are equal in every field become one, with their summed weight. A set in
    which more than that share of the rows are distinct stays as it is."""
    fields = batch.sample._with(weight=None)._by_row()
    keys = [values for values in [*fields.values(), partition] if values is not None]
    weight = summed_weights(keys, batch.bounds, batch.sample.weight, batch.threads, most_distinct)
    kept = weight > 0
    if kept.all():
        return batch, partition
    return only(batch.holding(batch.sample._with(weight=weight)), partition, kept)


def grouped_by_missing(batch: Batch, partition: Indices | None) -> Arranged:
    """Within each set, rows with the same missing cells come together."""
    patterns = np.packbits(np.isnan(batch.sample.x), axis=1)
    order = first_equals([patterns], batch.bounds, batch.threads).argsort(kind="stable")
    return batch.holding(batch.sample._rows(order)), None if partition is None else partition[order]
