"""The E-step: from rows and models to log-likelihoods and additive statistics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mixem._support.interruptible import interruptible
from mixem._support.layout import Layout
from mixem._support.numerics import every, quietly, some
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch, bounds_of, runs
from mixem.data.units import units_of

_VALUES_AT_ONCE = 1 << 16
MOST_DENSITIES = 1 << 29  # at one time, which take 4 GB
_ROW_OUTPUTS = ("log_density", "posterior", "filtered", "label")

_Function = TypeVar("_Function", bound=Callable[..., Any])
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


class Density(ABC):
    """A family's E-step, apart from any data set.

    A subclass sets `width`, and defines `prepare` and `add_joint`. From these `sweep` follows,
    which a compiled density replaces by one fused pass. It may also define:

    - `encode`, to compute once what no model changes.
    - `working` and `public`, if its thetas are in other coordinates than users see.
    - `origin` and `moved`, if it is `sufficient` and its statistics are moments about a center.
    - `on_intervals` and `on_noisy_rows`, to take censored rows or an `error_variance`.
    - `weigh`, if the rows do not draw their components independently.

    Results have a row for each model: the log-likelihood, then `width - 1` statistics.
    """

    width: int
    whole_sets = False  # its statistics do not add, so it needs all rows of a set at once
    sufficient = False  # its statistics serve an M-step at any model, once they are `moved`
    is_compiled = False  # it is a TableDensity
    is_wide = False  # one operation of its kernel may take too long for Ctrl-C to wait

    def __init__(self, layout: Layout, d: int) -> None:
        self.layout, self.k, self.d = layout, layout.k, d

    def guarded(self, function: _Function) -> _Function:
        """A method of the kernel, which runs on a helper thread if the model is wide."""
        return interruptible(lambda *_: np.inf)(function) if self.is_wide else function

    @property
    def block_rows(self) -> int:
        """That are swept together, if that is done in halves."""
        return max(128, _VALUES_AT_ONCE // (self.k * self.d))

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
        """Turn log joint densities into weighted posteriors, in place. Returns a row for each set:
        its log-likelihood, and then any statistics of a latent structure, which end its results."""
        return rows.posteriors(joint, np.zeros((rows.count, self.k)), options)[:, :1]

    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        """The results of each model on its data set. Options are those of `Batch.posteriors`."""
        return self.by_blocks(rows, sets, model, statistics, options)

    @quietly
    def by_blocks(
        self, rows: Batch, sets: Indices, model: Model, statistics: bool, options: dict[str, Any]
    ) -> Floats:
        """The sweep in two halves. One more option, `given`, has weighted posteriors (k, rows) to
        take the statistics from. The log-likelihood is then zero."""
        outputs = {name: options.pop(name) for name in _ROW_OUTPUTS if name in options}
        valid = ~some(np.isnan(model[0]))
        results = np.zeros((len(sets), self.width if statistics else 1))
        problems = valid.nonzero()[0]
        for block in blocks_of(rows, sets, problems, self.block_rows, whole=self.whole_sets):
            if self.k * block.bounds[-1] > MOST_DENSITIES:
                raise ValueError(
                    f"{np.diff(block.bounds).max():,} rows that belong together have k={self.k} "
                    f"densities each, and the limit is {MOST_DENSITIES:,} in all"
                )
            is_all = rows.count == len(block.problems) == 1 and block.bounds[-1] == len(rows.sample)
            pieces = rows if is_all else rows.cut(block.rows, block.bounds)
            models = [array[block.problems] for array in model]
            joint = np.zeros((self.k, len(pieces.sample)))
            finish = self.add_joint(pieces, models, joint)
            filled = {name: values[block.rows] for name, values in outputs.items()}
            if "given" in options:
                joint[:], weighed = options["given"][:, block.rows], np.zeros((pieces.count, 1))
            else:
                weighed = self.weigh(pieces, models, joint, filled | block.options(options))
            for name, values in filled.items():
                outputs[name][block.rows] = values
            part = finish(joint) if statistics else np.empty((pieces.count, 1))
            part[:, 0] = weighed[:, 0]
            if statistics:
                part[:, self.width + 1 - weighed.shape[1] :] = weighed[:, 1:]
            np.add.at(results, block.problems, part)
            del joint, finish  # before the next is made
        results[~(valid & np.isfinite(results[:, 0])), 0] = -np.inf
        return results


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
