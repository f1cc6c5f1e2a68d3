"""Compresses data sets to weighted points that are fitted in place of the rows (NKM 4.3.2).

The points stand for the leaves of a kd-tree, or for the regions that one pass of scalable EM finds.
"""

from functools import partial

import numpy as np

from mixem._support.types import Mask
from mixem.data.batch import Batch
from mixem.data.chunked.data_summary import summarize_data
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.large.regions import Buffer, Regions, leaves_for, tree_points
from mixem.solvers.methods.compressing import KdTree, Scalable

_BUFFER_ENTRIES = 1 << 20  # the default size of scalable EM's buffer, in rows times columns


def summarized(
    batch: Batch, solver: KdTree | Scalable, family: Family, k: int, seed: int
) -> tuple[Batch, Mask]:
    """Return the batch with each data set compressed to weighted points, and a mask of the data
    sets that were really compressed, and not left as their rows."""
    if "moments" not in family._traits:
        raise ValueError(f"method {solver._name!r} is for normal components, not {family!r}")
    if others := [name for name in batch.sample._given if name != "weight"]:
        raise ValueError(f"method {solver._name!r} does not take a sample with {others[0]}")
    sets = [Batch(batch.sample_of(i), batch.threads) for i in range(batch.count * batch.is_whole)]
    samples, differ = zip(
        *(_summary(data_set, solver, k, seed) for data_set in sets or [batch]), strict=True
    )
    named = [sample._with(columns=batch.sample.columns) for sample in samples]
    return Batch.of_sets(named, batch.threads), np.array(differ)


def _missing_message(method: str, sample: Sample) -> str | None:
    """Return an error message that names the sample's first missing value, or None if it has
    none."""
    if len(sample) and np.isnan(sample.x.max()) and (entry := sample._first_entry(np.isnan)):
        return f"method {method!r} does not take missing cells, but {entry}"
    return None


def _summary(batch: Batch, solver: KdTree | Scalable, k: int, seed: int) -> tuple[Sample, bool]:
    """Return the weighted points that stand for one data set, and whether they differ from its
    rows.

    A data set with invalid rows stays as it is, so that the fit can name those rows.
    """
    d = batch.d
    if isinstance(solver, Scalable):
        return _in_one_pass(batch, solver.buffer or max(_BUFFER_ENTRIES // d, 100 * k), k)
    data_summary = summarize_data(batch, k)
    if data_summary.fill is not None:
        raise ValueError(batch.finding(0, partial(_missing_message, solver._name)))
    leaves = solver.leaves or leaves_for(k, d)
    if leaves < k:
        raise ValueError(f"{leaves} leaves are too few for k={k} components")
    if not data_summary.usable[0] and not batch.is_whole:
        raise ValueError(batch.finding(0, _infinite) or data_summary.fault(0))
    if not data_summary.usable[0] or data_summary.n_positive[0] <= 2 * d * leaves:
        return batch.gathered().sample, False
    return tree_points(data_summary, 0, leaves, seed), True


def _infinite(sample: Sample) -> str | None:
    """Return an error message that names the sample's first infinite value, or None if it has
    none."""
    if len(sample) and not np.isfinite([sample.x.min(), sample.x.max()]).all():
        return sample._infinite_entry()
    return None


def _in_one_pass(batch: Batch, size: int, k: int) -> tuple[Sample, bool]:
    """Compress one data set in a single pass through a buffer of `size` rows.

    Returns the weighted points, and whether they differ from the rows.
    """
    most = min(size // 8, max(size // (4 * batch.d), 4 * k))
    if most < k:
        raise ValueError(f"a buffer of {size} rows is too small for k={k}: it needs {8 * k}")
    if batch.is_whole and (_infinite(batch.sample) or not batch.sample._weights.any()):
        return batch.sample, False
    buffer = Buffer(size, most, batch.threads)
    if batch.is_whole:
        _add(buffer, batch)
    elif batch.source.is_local:
        for _ in batch.each(partial(_add, buffer)):
            pass
    else:
        for regions, has_compressed in batch.each(partial(_compressed, size, most)):
            buffer.add_regions(regions)
            buffer.has_compressed |= has_compressed
    regions = buffer.regions(batch.d)
    return regions.points(), buffer.has_compressed


def _add(buffer: Buffer, batch: Batch) -> None:
    """Add a chunk's rows to the buffer, after checking that their values are finite."""
    if message := _infinite(batch.sample) or _missing_message("scalable", batch.sample):
        raise ValueError(message)
    buffer.add(batch.sample)


def _compressed(size: int, most: int, batch: Batch) -> tuple[Regions, bool]:
    """Compress one chunk in a separate buffer, as a remote worker does. Returns its regions, and
    whether any rows were merged."""
    buffer = Buffer(size, most, batch.threads)
    _add(buffer, batch)
    return buffer.regions(batch.d), buffer.has_compressed
