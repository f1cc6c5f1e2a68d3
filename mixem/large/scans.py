"""Incremental and sparse EM, whose scans update the sufficient statistics a block of rows at a
time."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices
from mixem.data.batch import ONLY_SET, Batch, bounds_of, runs
from mixem.data.sample import Sample
from mixem.data.units import units_of
from mixem.families.density import Density, Model
from mixem.families.steps import Steps
from mixem.families.table_density import TableDensity
from mixem.solvers.base import Scans

_KEPT_NUMBERS = 1 << 24  # the limit on the stored statistics of all blocks, by default
_POSTERIORS_AT_ONCE = 1 << 19  # about the most posteriors in memory while a block is set up
_SHORTEST_RUN = 256  # the least length of a run of rows that share their active components


def lack_of_statistics(name: str, sample: Sample, family: object) -> str:
    """Return the error message for a method that needs sufficient statistics, when the model or the
    sample has none."""
    what = "data under a window" if sample.window else repr(family)
    what = what if sample.concomitants is None else "a model with concomitants"
    return f"{name} keeps sufficient statistics, but there are none for {what}"


def check(steps: Steps, scans: Scans, family: object) -> None:
    """Raise ValueError if incremental or sparse EM cannot be used on this model and data."""
    density, rows, name = steps.density, steps.rows, f"method {scans.method!r}"
    if not density.sufficient:
        raise ValueError(lack_of_statistics(name, steps.batch.sample, family))
    if rows.source is not None and (scans.threshold or not rows.source.is_local):
        where = "in memory" if scans.threshold else "in one process"
        raise ValueError(f"{name} needs all rows {where}: use 'auto'")


def blocks_of(steps: Steps, index: int, wanted: int | None) -> Callable[[], Iterable[Batch]]:
    """Split one data set into the blocks of incremental EM, and return a function that lists them.

    By default n rows give about n^0.4 blocks. In memory, short runs of units are dealt out to the
    blocks in turn, so that the blocks are similar even if the data are sorted.
    """
    rows, n = steps.rows, int(steps.data_summary.n_positive[index])
    count = min(wanted or round(n**0.4), n)
    if wanted is None:
        count = max(1, min(count, _KEPT_NUMBERS // steps.density.width))
    if not rows.is_whole:
        return lambda: (part for chunk in rows.each(lambda b: b) for part in _cut(chunk, n / count))
    if count == 1:
        first, stop = rows.bounds[index : index + 2]
        return lambda: [rows.cut(slice(first, stop), np.array([0, stop - first]))]
    units = units_of(rows)
    first, stop = units.batch.bounds[index : index + 2]
    count = min(count, stop - first)
    length = int(np.clip((stop - first) // (64 * count), 1, 64))  # the units in each run
    blocks = []
    for block in range(count):
        firsts = np.arange(first + block * length, stop, count * length)
        block_rows = units.rows_of(runs(firsts, np.minimum(stop - firsts, length)))
        blocks.append(rows.cut(block_rows, np.array([0, len(block_rows)])))
    return lambda: blocks


def _cut(batch: Batch, size: float) -> Iterator[Batch]:
    """Split a chunk into consecutive blocks of about `size` rows, without splitting a unit."""
    n = len(batch.sample)
    bounds = np.linspace(0, n, max(round(n / size), 1) + 1).astype(np.intp)
    for first, stop in pairwise(np.unique(units_of(batch).next_edges(bounds)) if n else bounds):
        yield batch.cut(slice(first, stop), np.array([0, stop - first]))


class _SparseBlock:
    """One block of rows in sparse EM, which recomputes only the posteriors that are not frozen.

    A component is active in a row if its posterior is above the threshold. Rows with similar active
    components are sorted into runs, and a run updates every component that is active in any of its
    rows. A row with a single active component is frozen altogether. `whole` has the results of a
    full E-step on the block.
    """

    def __init__(self, density: TableDensity, block: Batch, model: Model, threshold: float) -> None:
        self.density, k, n = density, density.k, len(block.sample)
        self.whole = np.zeros((1, density.width))
        log_density, key = np.empty(n), np.empty(n, np.int32)
        bits = np.empty((n, -(-k // 8)), np.uint8)
        step = max(1024, _POSTERIORS_AT_ONCE // k)
        for first in range(0, n, step):
            rows = slice(first, min(first + step, n))
            part = block.cut(rows, np.array([0, rows.stop - first]))
            posterior, weight = np.empty((len(part.sample), k)), part.sample.weight
            outputs = {"posterior": posterior, "log_density": log_density[rows]}
            self.whole += density.run(part, ONLY_SET, model, True, outputs)
            is_active = posterior > (threshold if weight is None else threshold * weight[:, None])
            low, high = is_active.argmax(axis=1), k - 1 - is_active[:, ::-1].argmax(axis=1)
            is_shared = (low < high) & is_active[np.arange(len(low)), low]
            key[rows] = np.where(is_shared, low * k + high, -1)
            bits[rows] = np.packbits(is_active, axis=1)
        order = np.flatnonzero(key >= 0)
        order = order[key[order].astype(np.min_scalar_type(k * k)).argsort(kind="stable")]
        length = max(_SHORTEST_RUN, len(order) // (16 * k))
        bounds = bounds_of(np.diff(np.arange(0, len(order), length), append=len(order)))
        self.groups: list[tuple[Indices, Indices]] = []  # runs, and the active components of each
        if not len(order):
            return
        shared = np.unpackbits(np.bitwise_or.reduceat(bits[order], bounds[:-1]), axis=1, count=k)
        # Runs with similar numbers of active components share one kernel call, and are padded with
        # frozen components.
        sizes = np.minimum(np.ceil(1.5 ** np.ceil(np.log(shared.sum(axis=1)) / np.log(1.5))), k)
        ranked = (1 - shared).argsort(axis=1, kind="stable")
        for size in np.unique(sizes):
            sets = np.flatnonzero(sizes == size)
            self.groups.append((sets, ranked[sets, : int(size)]))
        self.rows = block.cut(order, bounds).refilled(label=None)
        active_log_density = np.empty(len(order))
        for sets, components in self.groups:
            density.run(
                self.rows,
                sets,
                density.some(model, components),
                False,
                {"log_density": active_log_density},
            )
        # Weight each row by the total posterior of its active components, which stays fixed.
        mass = np.exp(active_log_density - log_density[order])
        self.rows = self.rows.refilled(weight=self.rows.sample._weights * mass)

    def sweep(self, model: Model) -> Floats:
        """Return the statistics of the active components of each run, under a new model."""
        results = np.zeros((1, self.density.width))
        statistics = results[0, 1:].reshape(self.density.k, -1)
        for sets, components in self.groups:
            run_results = self.density.run(
                self.rows, sets, self.density.some(model, components), True, {}
            )
            np.add.at(
                statistics, components.ravel(), run_results[:, 1:].reshape(components.size, -1)
            )
        return results


class _SparseUnitBlock:
    """One block of rows in sparse EM, for a density that can only sweep all components at once.

    It freezes the units in which every row has at most one posterior above the threshold, and
    sweeps the others in full.
    """

    def __init__(self, density: Density, block: Batch, model: Model, threshold: float) -> None:
        self.density, posterior = density, np.empty((len(block.sample), density.k))
        self.whole = density.sweep(block, ONLY_SET, model, posterior=posterior)
        shares = (posterior > threshold * posterior.sum(axis=1, keepdims=True)).sum(axis=1)
        units = units_of(block)
        rows = units.rows_of(np.flatnonzero(np.maximum.reduceat(shares, units.bounds[:-1]) > 1))
        self.rows = block.cut(rows, np.array([0, len(rows)]))

    def sweep(self, model: Model) -> Floats:
        return self.density.sweep(self.rows, ONLY_SET, model)


@quietly
def scan(
    density: Density,
    blocks: Callable[[], Iterable[Batch]],
    sets: Indices,
    theta: Floats,
    scans: Scans,
    maximize: Callable[[Floats, Floats], Floats],
) -> Floats:
    """Run `scans.length` scans of incremental or sparse EM from theta, and return the last valid
    parameter vector.

    Each block in turn gets an M-step from the total statistics, `maximize(theta, results)`, and
    then an E-step whose statistics replace that block's old ones in the total.
    """
    model = density.prepare(theta, sets, given=False)
    if np.isnan(model[0]).any():
        return theta
    parts: Callable[[], Iterable[Any]] = blocks
    if scans.threshold:
        kind: Any = _SparseBlock if density.is_compiled else _SparseUnitBlock
        sparse_blocks = [kind(density, block, model, scans.threshold) for block in blocks()]
        parts = lambda: sparse_blocks  # noqa: E731

    def sweep(part: Any) -> Any:
        return part.sweep(model) if scans.threshold else density.sweep(part, ONLY_SET, model)

    kept = [(sweep(part), density.origin(model)) for part in parts()]
    total = np.sum(
        [p.whole for p in sparse_blocks] if scans.threshold else [r for r, _ in kept], axis=0
    )
    for _ in range(scans.length):
        for number, part in enumerate(parts()):
            update, before = maximize(theta, total.copy()), density.origin(model)
            model = density.prepare(update, sets, given=False)
            if np.isnan(model[0]).any() or not np.isfinite(results := sweep(part)).all():
                return theta
            theta, origin = update, density.origin(model)
            total = density.moved(total, before, origin) - density.moved(*kept[number], origin)
            total += results
            kept[number] = results, origin
    return maximize(theta, total)
