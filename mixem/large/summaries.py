"""Summaries that are fitted in place of the rows: a kd-tree's cells, or the regions of one pass
(NKM 4.3.2)."""

from functools import partial

import numpy as np

from mixem._support.types import Mask
from mixem.data.batch import Batch
from mixem.data.chunked.data_summary import summarize_data
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.large.regions import Buffer, Regions, leaves_for, tree_points
from mixem.solvers.methods.compressing import KdTree, Scalable

_BUFFER_CELLS = 1 << 20


def summarized(
    batch: Batch, solver: KdTree | Scalable, family: Family, k: int, seed: int
) -> tuple[Batch, Mask]:
    """With the sets whose summary is other than their rows."""
    if "moments" not in family._traits:
        raise ValueError(f"method {solver._name!r} is for normal components, not {family!r}")
    if others := [name for name in batch.sample._given if name != "weight"]:
        raise ValueError(f"method {solver._name!r} does not take a sample with {others[0]}")
    sets = [Batch(batch.sample_of(i), batch.threads) for i in range(batch.count * batch.is_whole)]
    samples, differ = zip(*(_summary(own, solver, k, seed) for own in sets or [batch]), strict=True)
    named = [sample._with(columns=batch.sample.columns) for sample in samples]
    return Batch.of_sets(named, batch.threads), np.array(differ)


def _refuse_gaps(method: str, sample: Sample) -> str | None:
    if len(sample) and np.isnan(sample.x.max()) and (cell := sample._first_entry(np.isnan)):
        return f"method {method!r} does not take missing cells, but {cell}"
    return None


def _summary(batch: Batch, solver: KdTree | Scalable, k: int, seed: int) -> tuple[Sample, bool]:
    """Of one data set. Faulty rows stay, to be named."""
    d = batch.d
    if isinstance(solver, Scalable):
        return _in_one_pass(batch, solver.buffer or max(_BUFFER_CELLS // d, 100 * k), k)
    data_summary = summarize_data(batch, k)
    if data_summary.fill is not None:
        raise ValueError(batch.finding(0, partial(_refuse_gaps, solver._name)))
    leaves = solver.leaves or leaves_for(k, d)
    if leaves < k:
        raise ValueError(f"{leaves} leaves are too few for k={k} components")
    if not data_summary.usable[0] and not batch.is_whole:
        raise ValueError(batch.finding(0, _infinite) or data_summary.fault(0))
    if not data_summary.usable[0] or data_summary.live[0] <= 2 * d * leaves:
        return batch.gathered().sample, False
    return tree_points(data_summary, 0, leaves, seed), True


def _infinite(sample: Sample) -> str | None:
    if len(sample) and not np.isfinite([sample.x.min(), sample.x.max()]).all():
        return sample._infinite_entry()
    return None


def _in_one_pass(batch: Batch, size: int, k: int) -> tuple[Sample, bool]:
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
    if fault := _infinite(batch.sample) or _refuse_gaps("scalable", batch.sample):
        raise ValueError(fault)
    buffer.add(batch.sample)


def _compressed(size: int, most: int, batch: Batch) -> tuple[Regions, bool]:
    buffer = Buffer(size, most, batch.threads)
    _add(buffer, batch)
    return buffer.regions(batch.d), buffer.has_compressed
