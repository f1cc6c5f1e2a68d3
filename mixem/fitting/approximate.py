"""Fits to a summary of the rows: a kd-tree's cells, or the regions of one pass (NKM 4.3.2)."""

from functools import partial

import numpy as np

from mixem._support.types import Floats, Mask
from mixem.data.batch import Batch
from mixem.data.chunked.batch import ChunkedBatch
from mixem.data.chunked.survey import surveyed
from mixem.data.sample import Sample
from mixem.families import Normal
from mixem.fitting.engine import Engine, Watcher
from mixem.fitting.options import Options
from mixem.fitting.results.outcome import Outcome
from mixem.large.regions import Buffer, Regions, leaves_for, tree_points
from mixem.models.em_map import EMMap
from mixem.models.prediction import infinite_cell
from mixem.solvers.iterate import CONVERGED, STOPPED
from mixem.solvers.methods.compressing import KdTree, Scalable

_BUFFER_CELLS = 1 << 20


def engine_for(batch: Batch, options: Options, watcher: Watcher | None = None) -> Engine:
    approximates = isinstance(options.solver, KdTree | Scalable)
    return (_OnSummary if approximates else Engine)(batch, options, watcher)


class _OnSummary(Engine):
    def __init__(self, batch: Batch, options: Options, watcher: Watcher | None) -> None:
        self.original, method = batch, f"method {options.solver._name!r}"
        if not isinstance(family := options.specification.family, Normal):
            raise ValueError(f"{method} is for normal components, not {family!r}")
        if others := [name for name in batch.sample._given if name != "weight"]:
            raise ValueError(f"{method} does not take a sample with {others[0]}")
        if options.partition is not None:
            raise ValueError(f"{method} fits no rows of their own, so init cannot be a partition")
        sets = [
            Batch(batch.sample_of(i), batch.threads) for i in range(batch.count * batch.is_whole)
        ]
        summaries = [_summary(own, options) for own in sets or [batch]]
        samples = [sample._with(columns=batch.sample.columns) for sample, _ in summaries]
        super().__init__(Batch.of_sets(samples, batch.threads), options, watcher)
        self.compressed: Mask = np.array([compressed for _, compressed in summaries])
        self.outcome.approximate[:] = self.compressed

    def run(self) -> Outcome:
        """With the likelihood of the rows themselves, if they can be read again."""
        outcome, rows = super().run(), self.original
        sets = np.flatnonzero(self.compressed & np.isfinite(outcome.log_likelihood))
        if not len(sets) or (isinstance(rows, ChunkedBatch) and not rows.source.repeats):
            return outcome
        specification, steps, theta = self.options.specification, self.steps, outcome.theta[sets]
        density = specification.family._density(self.layout, rows.d)
        model = density.prepare(theta, sets, given=True)

        def both(batch: Batch) -> Floats:
            hard = density.sweep(batch, sets, model, statistics=False, hard=True)
            return np.hstack([hard[:, :1], density.sweep(batch, sets, model)])

        results = rows.total(both)
        outcome.classification[sets], outcome.log_likelihood[sets] = results[:, :2].T
        problem = EMMap(specification, steps, sets, np.zeros(len(sets), np.uint64))
        point = problem.point_from(np.arange(len(sets)), theta, results[:, 1:].copy())
        gain = (problem.score(point) * (point.update - theta)).sum(axis=1) / 2  # of one EM step
        # An estimate lies about half a unit for each parameter above the truth in log-likelihood,
        # so a summary that loses more has added more error than sampling has.
        short = (gain > outcome.n_params[sets] / 2 * steps.survey.row_weight[sets]) & (
            outcome.status[sets] == CONVERGED
        )
        outcome.shortfall[sets[short]], outcome.status[sets[short]] = gain[short], STOPPED
        return outcome


def _refuse_gaps(method: str, sample: Sample) -> str | None:
    if len(sample) and np.isnan(sample.x.max()) and (cell := sample._first_cell(np.isnan)):
        return f"method {method!r} does not take missing cells, but {cell}"
    return None


def _summary(batch: Batch, options: Options) -> tuple[Sample, bool]:
    """Of one data set, and whether it is other than the rows. Faulty rows stay, to be named."""
    solver, k, d = options.solver, options.specification.k, batch.d
    if isinstance(solver, Scalable):
        return _in_one_pass(batch, solver.buffer or max(_BUFFER_CELLS // d, 100 * k), k)
    assert isinstance(solver, KdTree)
    survey = surveyed(batch, k)
    if survey.fill is not None:
        raise ValueError(batch.finding(0, partial(_refuse_gaps, solver._name)))
    leaves = solver.leaves or leaves_for(k, d)
    if leaves < k:
        raise ValueError(f"{leaves} leaves are too few for k={k} components")
    if not survey.usable[0] and not batch.is_whole:
        raise ValueError(batch.finding(0, _infinite) or survey.fault(0))
    if not survey.usable[0] or survey.live[0] <= 2 * d * leaves:
        return batch.gathered().sample, False
    return tree_points(survey, 0, leaves, options.seed), True


def _infinite(sample: Sample) -> str | None:
    if len(sample) and not np.isfinite([sample.x.min(), sample.x.max()]).all():
        return infinite_cell(sample)
    return None


def _in_one_pass(batch: Batch, size: int, k: int) -> tuple[Sample, bool]:
    most = min(size // 8, max(size // (4 * batch.d), 4 * k))
    if most < k:
        raise ValueError(f"a buffer of {size} rows is too small for k={k}: it needs {8 * k}")
    if batch.is_whole and (_infinite(batch.sample) or not batch.sample._weights.any()):
        return batch.sample, False
    buffer = Buffer(size, most, batch.threads)
    if not isinstance(batch, ChunkedBatch):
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
