"""The E-step: from rows and models to log-likelihoods and additive statistics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import every, quietly, some
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch, bounds_of, runs
from mixem.data.units import units_of

_CELLS_AT_ONCE = 1 << 16
_MOST_CELLS = 1 << 29  # log-densities at one time, which take 4 GB
_ROW_OUTPUTS = ("log_density", "posterior", "filtered", "label")

# Arrays with a row for each model. The first is (k,), and NaN for an invalid model.
Model = list[Floats]
# From the weighted posteriors (k, rows) to each set's results.
Finish = Callable[[Floats], Floats]


class Block(NamedTuple):
    """Pieces of some problems' data sets. Each piece is a set of `bounds`."""

    problems: Indices
    numbers: Indices  # of the pieces within their problems
    rows: slice | Indices
    bounds: Indices

    def options(self, options: dict[str, Any]) -> dict[str, Any]:
        """Those of a sweep, for the pieces."""
        if "memory" in options:
            options = options | {"memory": [options["memory"][i] for i in self.problems]}
        if "seeds" not in options:
            return options
        apart = self.numbers.astype(np.uint64) << np.uint64(52)
        return options | {"seeds": options["seeds"][self.problems] + apart}


# Turns a block's log joint densities into weighted posteriors, in place. Returns a row for each
# piece: its log-likelihood, and then the last of its results, if the weigher has some of its own.
Weigher = Callable[[Block, Batch, Floats], Floats]


class Density(ABC):
    """Results have a row for each model: the log-likelihood, then `width - 1` statistics.

    Its thetas are in working coordinates, which may differ from the parameters that users see.
    """

    width: int
    whole_sets = False  # its statistics do not add, so it needs all rows of a set at once
    sufficient = False  # its statistics serve an M-step at any model, once they are `moved`
    is_compiled = False  # it is a CompiledDensity, which can sweep some components alone

    def __init__(self, layout: Layout, d: int) -> None:
        self.layout, self.k, self.d = layout, layout.k, d

    @property
    def block_rows(self) -> int:
        """That are swept together, if that is done in halves."""
        return max(128, _CELLS_AT_ONCE // (self.k * self.d))

    def encode(self, batch: Batch) -> Batch:
        """The rows as the other methods take them. What no model changes is computed here."""
        return batch

    def working(self, theta: Floats) -> Floats:
        return theta

    def public(self, theta: Floats) -> Floats:
        return theta

    @abstractmethod
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        """A `given` model is valid even below the floors."""

    @abstractmethod
    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        """Add the log joint densities (k, rows), each set under its own model."""

    def new_joint(self, rows: Batch, model: Model) -> tuple[Floats, Finish]:
        joint = np.zeros((self.k, len(rows.sample)))
        return joint, self.add_joint(rows, model, joint)

    def log_weights(self, theta: Floats, valid: Array) -> Floats:
        """For a model's offsets. NaN for one in which anything is not `valid`."""
        is_valid = every(valid.reshape(len(theta), -1))[:, None]
        return np.where(is_valid, np.log(self.layout.weights(theta)), np.nan)

    def origin(self, model: Model) -> Any:
        """What one model's statistics are taken about."""
        return None

    def moved(self, results: Floats, old: Any, new: Any) -> Floats:
        """One model's results, about another origin."""
        return results

    def on_intervals(self) -> "Density":
        """For one column: the same, with the same results, for rows (low, high). One that is not
        exact adds its statistics' expectation there (NKM 3.3)."""
        raise NotImplementedError

    def on_noisy_rows(self) -> "Density":
        """For rows with an `error_variance`."""
        raise NotImplementedError

    def weigh(self, rows: Batch, model: Model, joint: Floats, options: dict[str, Any]) -> Floats:
        """As a Weigher. Each row draws its own component."""
        return rows.posteriors(joint, np.zeros((rows.count, self.k)), options)[:, :1]

    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        """Options are those of the compiled sweep."""
        outputs = {name: options.pop(name) for name in _ROW_OUTPUTS if name in options}

        def weigh(block: Block, pieces: Batch, joint: Floats) -> Floats:
            own = {name: values[block.rows] for name, values in outputs.items()}
            part = [array[block.problems] for array in model]
            results = self.weigh(pieces, part, joint, own | block.options(options))
            for name, values in own.items():
                outputs[name][block.rows] = values
            return results

        return self.by_blocks(rows, sets, model, weigh, statistics=statistics)

    @quietly
    def by_blocks(
        self, rows: Batch, sets: Indices, model: Model, weigh: Weigher, *, statistics: bool = True
    ) -> Floats:
        valid = ~some(np.isnan(model[0]))
        results = np.zeros((len(sets), self.width if statistics else 1))
        problems = valid.nonzero()[0]
        for block in blocks_of(rows, sets, problems, self.block_rows, whole=self.whole_sets):
            if self.k * block.bounds[-1] > _MOST_CELLS:
                raise ValueError(
                    f"{np.diff(block.bounds).max():,} rows that belong together have k={self.k} "
                    f"densities each, and the limit is {_MOST_CELLS:,} in all"
                )
            is_all = rows.count == len(block.problems) == 1 and block.bounds[-1] == len(rows.sample)
            pieces = rows if is_all else rows.cut(block.rows, block.bounds)
            joint, finish = self.new_joint(pieces, [array[block.problems] for array in model])
            weighed = weigh(block, pieces, joint)
            part = finish(joint) if statistics else np.empty((pieces.count, 1))
            part[:, 0] = weighed[:, 0]
            if statistics:
                part[:, self.width + 1 - weighed.shape[1] :] = weighed[:, 1:]
            np.add.at(results, block.problems, part)
            del joint, finish  # before the next is made
        results[~(valid & np.isfinite(results[:, 0])), 0] = -np.inf
        return results


class CompiledDensity(Density):
    """One that a kernel computes, but for the extra "log_base" of its rows."""

    is_compiled = True

    @abstractmethod
    def run(
        self, rows: Batch, sets: Indices, model: Model, statistics: bool, options: dict[str, Any]
    ) -> Floats: ...

    def some(self, model: Model, components: Indices) -> Model:
        """From one model, one for each row of `components` that has only those."""
        chosen = []
        for array in model:
            own = array.reshape(self.k, -1)[components] if array.ndim == 2 else array[0, components]
            chosen.append(own.reshape(len(own), -1) if array.ndim == 2 else own)
        return chosen

    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        results = self.run(rows, sets, model, statistics, options)
        if "log_base" in rows.extras:
            results[:, 0] += rows.log_base[sets]
            if "log_density" in options:
                options["log_density"] += rows.extras["log_base"]
        return results

    def new_joint(self, rows: Batch, model: Model) -> tuple[Floats, Finish]:
        if np.isnan(model[0]).any():  # the kernel writes nothing for an invalid model
            return super().new_joint(rows, model)
        joint = np.empty((self.k, len(rows.sample)))
        return joint, self._halves(rows, model, joint, "first densities")

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        return self._halves(rows, model, joint, "densities")

    def _halves(self, rows: Batch, model: Model, joint: Floats, stage: str) -> Finish:
        sets = np.arange(rows.count)
        self.run(rows, sets, model, False, {"by_component": joint, "stage": stage})
        if "log_base" in rows.extras:
            joint += rows.extras["log_base"]
        return lambda posterior: self.run(
            rows, sets, model, True, {"by_component": posterior, "stage": "statistics"}
        )


def blocks_of(
    batch: Batch, sets: Indices, problems: Indices, size: int, *, whole: bool
) -> Iterator[Block]:
    """Where a set is cut depends on `size` alone, so its bits do not depend on the batch."""
    first, stop = batch.bounds[sets[problems]], batch.bounds[sets[problems] + 1]
    longest = max(len(batch.sample), 1) if whole else size
    counts = -((first - stop) // longest)
    numbers = runs(np.zeros_like(counts), counts)
    problems, first = problems.repeat(counts), first.repeat(counts) + numbers * longest
    stop, edges_from = np.minimum(stop.repeat(counts), first + longest), units_of(batch).next_edges
    first, lengths = edges_from(first), edges_from(stop) - edges_from(first)
    if not lengths.all():  # a long unit has swallowed some pieces
        problems, numbers, first, lengths = np.stack([problems, numbers, first, lengths])[
            :, lengths > 0
        ]
    group = (lengths.cumsum() - lengths) // size
    edges = np.flatnonzero(np.diff(group, prepend=-1, append=-1)).tolist()
    for these in map(slice, edges, edges[1:]):
        begin, length = first[these], lengths[these]
        rows = slice(begin[0], begin[0] + length[0]) if len(begin) == 1 else runs(begin, length)
        yield Block(problems[these], numbers[these], rows, bounds_of(length))


def by_row(values: Array, rows: Batch) -> Array:
    """From a last axis over the sets to one that broadcasts over their rows."""
    return values if rows.count == 1 else values.repeat(rows.rows, axis=-1)


def by_set(values: Floats, rows: Batch) -> Floats:
    """Sums of (..., rows) over each set, none of which is empty: (sets, ...) with axes reversed."""
    sums: Floats = np.add.reduceat(values, rows.bounds[:-1], axis=-1).T
    return sums


def as_results(statistics: Floats, log_likelihood: Floats | None = None) -> Floats:
    """From (models, ...). In front is the log-likelihood, or a place for it."""
    front = np.zeros(len(statistics)) if log_likelihood is None else log_likelihood
    return np.concatenate([front[:, None], statistics.reshape(len(front), -1)], axis=1)
