"""Fitting the data sets of `fit_many` in blocks, in this process or on an executor's workers."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mixem._support.progress import progress_bar
from mixem._support.types import Indices
from mixem.data.batch import Batch
from mixem.data.chunked.batch import batch_of
from mixem.data.sets import DataSets
from mixem.fitting.checkpoints.file import Checkpoint
from mixem.fitting.engine import estimate, prepare
from mixem.fitting.options import Options
from mixem.fitting.planned.outcomes import planned_outcome
from mixem.fitting.results.fits import Fits
from mixem.fitting.results.outcome import Outcome
from mixem.fitting.results.report import Report
from mixem.fitting.watch import Watch
from mixem.solvers.iterate import STOPPED

# Blocks are large enough to share Python's overhead, and small enough that the solver's memory
# does not grow with the batch.
_BLOCK_NUMBERS = 1 << 23  # the most numbers that the solver may hold for one block
_BLOCK_ENTRIES = 1 << 24  # the most data entries in one block
_COPIES = 40  # roughly how many copies of a model a solver keeps for each start
_SENT_ENTRIES = 1 << 20  # the most data entries in a block that is sent to a worker
_FEWEST_SENT = 32  # the fewest blocks for an executor, so that every worker has some
_IN_FLIGHT = 256  # the most blocks that are submitted to an executor at a time

_Result = TypeVar("_Result")


def fit_blocks(data: DataSets, options: Options, executor: Any = None) -> Outcome:
    """Fit every data set of a batch, block by block, and return the combined results.

    With a checkpoint, it skips the blocks that were finished earlier, and saves new ones.
    """
    parts: list[Outcome] = []
    checkpoint = None
    if options.checkpoint is not None:
        batches = (Batch(block.sample, 0, block.bounds) for _, block in data.blocks())
        checkpoint = Checkpoint(options.checkpoint, data.sample, batches, options, "fit_many")
        if checkpoint.state:
            d = data.sample.x.shape[1]
            parts.append(Outcome.restored(checkpoint.state, options.specification.layout(d), d))
    done = sum(len(part.total) for part in parts)
    blocks = _blocks(data, options, done, executor is not None)

    def state() -> dict[str, Any]:
        parts[:] = [Outcome.joined(parts)]
        return vars(parts[0])

    shown = {"desc": "fit", "initial": done, "total": len(data), "unit": " sets"}
    with progress_bar(options.progress, **shown) as bar:
        results = _fit_locally(blocks) if executor is None else _fit_on_executor(blocks, executor)
        for outcome, is_finished in results:
            parts.append(outcome)
            done += len(outcome.total)
            if bar is not None and is_finished:
                bar.update(len(outcome.total))
            if checkpoint is not None and is_finished:
                checkpoint.save(state, now=done == len(data))
    return Outcome.joined(parts)


def _blocks(
    data: DataSets, options: Options, first: int, are_sent: bool
) -> Iterator[tuple[DataSets, Options]]:
    """Yield blocks of consecutive data sets, from number `first` on, each with its options.

    Blocks that `are_sent` to an executor are smaller, and in the form that is cheapest to send.
    """
    d = data.sample.x.shape[1]
    size = options.specification.layout(d).size
    most = max(1, _BLOCK_NUMBERS // (options.most_starts * _COPIES * (size + 5)))
    most, max_entries = min(most, data.block_size), _BLOCK_ENTRIES
    if are_sent:
        most, max_entries = min(most, -(-len(data) // _FEWEST_SENT)), _SENT_ENTRIES
    while first < len(data):
        filled = data.bounds.searchsorted(data.bounds[first] + max_entries // d, "right") - 1
        stop = max(first + 1, min(first + most, int(filled)))
        chosen = options.for_sets(data, np.arange(first, stop))
        if options.comparison is not None:
            chosen = replace(chosen, comparison=options.comparison.part(first, stop))
        if are_sent:
            partitions = chosen.partitions and chosen.partitions.portable(0, stop - first)
            yield data.portable(first, stop), replace(chosen, partitions=partitions)
        elif stop - first == len(data):
            yield data.in_memory(), chosen.in_memory()
        else:
            yield data.part(first, stop), chosen.in_memory()
        first = stop


def _fit_locally(blocks: Iterator[tuple[DataSets, Options]]) -> Iterator[tuple[Outcome, bool]]:
    """Fit the blocks in this process, and yield each one's results and whether it was finished.

    A compiled plan fits the data sets that it can, and fitting/engine.py the others. Once the
    callback has stopped the fit, the remaining data sets are only marked as stopped.
    """
    stopped = False
    for block, options in blocks:
        outcomes, groups, left = [], [], np.arange(len(block))
        if (planned := planned_outcome(block.sample, block.bounds, options)) is not None:
            done, left = planned.trace_size.nonzero()[0], np.flatnonzero(planned.trace_size == 0)
            outcomes, groups = [planned.take(done) if len(left) else planned], [done]
        for sets in _by_missing_values(block, left):
            data, chosen = block, options
            if len(sets) < len(block):
                data, chosen = block.take(sets), _for_group(options, block, sets)
            batch = batch_of(data.sample, chosen.threads, data.bounds)
            if stopped:
                report = prepare(batch, chosen)
                report.outcome.status[report.prepared.usable] = STOPPED
            else:
                watch = Watch(chosen.callback, partial(_fits_so_far, data))
                report, stopped = estimate(batch, chosen, watch), watch.stopped is not None
            outcomes.append(report.outcome)
            groups.append(sets)
        outcome = Outcome.joined(outcomes)
        if len(groups) > 1:
            outcome = outcome.take(np.concatenate(groups).argsort())
        yield outcome, not stopped


def _by_missing_values(block: DataSets, sets: Indices) -> list[Indices]:
    """Split the data sets `sets` into those without and with missing values, if there are any.

    Some families sweep a whole batch by another path once any value is missing, which would change
    the last digits of the complete data sets' fits.
    """
    if len(sets) < 2:
        return [sets] * len(sets)
    has_missing = Batch(block.sample, 0, block.bounds).has_missing_by_set[sets]
    return [group for group in (sets[~has_missing], sets[has_missing]) if len(group)]


def _for_group(options: Options, block: DataSets, sets: Indices) -> Options:
    """Restrict a block's options, including any model-selection state, to the data sets `sets`."""
    chosen = options.for_sets(block, sets)
    if (whole := options.comparison) is None:
        return chosen
    bar, earlier = (None if each is None else each[sets] for each in (whole.bar, whole.earlier))
    return replace(chosen, comparison=replace(whole, bar=bar, earlier=earlier, centers={}))


def _fits_so_far(block: DataSets, report: Report) -> Fits:
    return Fits._of(block, report.options, report.outcome)


def on_worker(options: Options, block: DataSets) -> Outcome:
    """Fit a block on an executor's worker, without a progress bar or a checkpoint.

    The default is one thread, since a worker already runs a task on each core.
    """
    worker_options = replace(options, threads=options.threads or 1, progress=False, checkpoint=None)
    return fit_blocks(block, worker_options)


def _fit_on_executor(
    blocks: Iterator[tuple[DataSets, Options]], executor: Any
) -> Iterator[tuple[Outcome, bool]]:
    calls = (partial(on_worker, options, block) for block, options in blocks)
    return ((outcome, True) for outcome in results_from(executor, calls))


def results_from(executor: Any, calls: Iterator[Callable[[], _Result]]) -> Iterator[_Result]:
    """Submit the calls to an executor, and yield their results in order.

    After an error, the calls that have not yet run are cancelled.
    """
    futures: deque[Any] = deque()
    try:
        for call in calls:
            futures.append(executor.submit(call))
            if len(futures) == _IN_FLIGHT:
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()
    finally:
        for future in futures:
            future.cancel()
