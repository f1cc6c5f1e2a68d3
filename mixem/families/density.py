"""The contract of a Density, a family's E-step: from rows and models to log-likelihoods and
additive statistics."""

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

# The target for rows * k * d in one block of a two-stage sweep.
_VALUES_AT_ONCE = 1 << 16
MOST_DENSITIES = 1 << 29  # the most log-densities in memory at one time, which take 4 GB
# The options of a sweep that are output arrays with an entry for each row.
_ROW_OUTPUTS = ("log_density", "posterior", "filtered", "label")

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Parameters in the form that a sweep uses: arrays with a row for each model. The first has the k
# offsets, which include the log weights and are NaN for an invalid model.
Model = list[Floats]
# The second stage of an E-step: from the weighted posteriors (k, rows) to each data set's results.
Finish = Callable[[Floats], Floats]


class Block(NamedTuple):
    """Rows that are swept together: consecutive pieces, each from the data set of one model.

    `bounds` delimits the pieces, which the sweep treats as separate data sets.
    """

    problems: Indices  # the model that each piece belongs to
    numbers: Indices  # each piece's position among those of its model
    rows: slice | Indices
    bounds: Indices

    def options(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return a sweep's options, with the per-model ones expanded to one for each piece.

        Pieces of the same model get different seeds.
        """
        if "memory" in options:
            options = options | {"memory": [options["memory"][i] for i in self.problems]}
        if "seeds" not in options:
            return options
        seed_offsets = self.numbers.astype(np.uint64) << np.uint64(52)
        return options | {"seeds": options["seeds"][self.problems] + seed_offsets}


class DensityOptions:
    """The members of a Density that only some families and features need.

    - `working`, `public`: the conversions between the fitting coordinates and those users see.
    - `sufficient`, `origin`, `moved`: statistics that incremental and online EM can keep.
    - `on_intervals`, `on_noisy_rows`: its versions for censored rows and for an `error_variance`.
    """

    # The statistics are sufficient: once `moved`, they serve an M-step at any parameters.
    sufficient = False

    def working(self, theta: Floats) -> Floats:
        """Convert parameter vectors from the coordinates that users see to those used in
        fitting."""
        return theta

    def public(self, theta: Floats) -> Floats:
        """Convert parameter vectors from the coordinates used in fitting to those that users
        see."""
        return theta

    def origin(self, model: Model) -> Any:
        """Return the centers about which one model's statistics are taken, or None."""
        return None

    def moved(self, results: Floats, old: Any, new: Any) -> Floats:
        """Convert one model's statistics from moments about the `old` origin to the `new` one."""
        return results

    def on_intervals(self) -> "Density":
        """Return the version of this one-column density for censored rows `(low, high)`.

        Its results have the same layout. A row with low < high contributes the conditional
        expectation of its statistics in that interval (NKM 3.3).
        """
        raise NotImplementedError

    def on_noisy_rows(self) -> "Density":
        """Return the version of this density for rows with a known `error_variance`."""
        raise NotImplementedError


class Density(DensityOptions, ABC):
    """A family's E-step, which is not tied to any data set. A subclass must define the first three.

    - `width`: the length of a model's results: its log-likelihood, and then its statistics.
    - `prepare`: the arrays that a sweep uses, from vectors in `layout`. `log_weights` helps it.
    - `add_joint`: the log-densities, and a function that takes the statistics.
    - `encode`: whatever can be computed from the rows before there is a model.
    - `weigh`: the posteriors, if the rows do not draw their components independently.
    - `sweep`, `by_blocks`: the whole E-step, by default in those stages on `block_rows` at a time.
    - `whole_sets`: whether a data set may not be split.
    - `is_compiled`: whether it is a TableDensity, whose `sweep` is one fused pass.
    - `is_wide`, `guarded`: whether an operation needs a helper thread for Ctrl-C to interrupt it.
    """

    width: int
    whole_sets = False  # the statistics are not additive, so a sweep needs a whole data set
    is_compiled = False  # it is a TableDensity
    is_wide = False  # a single kernel operation may take too long for Ctrl-C to wait for it

    def __init__(self, layout: Layout, d: int) -> None:
        self.layout, self.k, self.d = layout, layout.k, d

    def guarded(self, function: _Function) -> _Function:
        """Wrap a kernel method so that, in a wide model, it runs on a helper thread and Ctrl-C can
        interrupt it."""
        return interruptible(lambda *_: np.inf)(function) if self.is_wide else function

    @property
    def block_rows(self) -> int:
        """The number of rows that a two-stage sweep handles at a time."""
        return max(128, _VALUES_AT_ONCE // (self.k * self.d))

    def encode(self, batch: Batch) -> Batch:
        """Return the rows in the form that the other methods take, with everything precomputed that
        does not depend on the model."""
        return batch

    @abstractmethod
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        """Convert parameter vectors to the arrays that a sweep uses, such as matrix factors.

        With `given`, a model is valid even if a variance is below the family's numerical limit.
        """

    @abstractmethod
    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        """Add log(weight * density) to `joint` `(k, rows)`, for each data set under its own model.

        Returns a function that computes the statistics from the weighted posteriors.
        """

    def log_weights(self, theta: Floats, valid: Array) -> Floats:
        """Return the log mixing weights `(models, k)`, with NaN for any model that has a false
        entry in `valid`."""
        is_valid = every(valid.reshape(len(theta), -1))[:, None]
        return np.where(is_valid, np.log(self.layout.weights(theta)), np.nan)

    def weigh(self, rows: Batch, model: Model, joint: Floats, options: dict[str, Any]) -> Floats:
        """Turn log joint densities `(k, rows)` into weighted posteriors, in place.

        Returns a row for each data set: its log-likelihood, and then any statistics of the latent
        structure, which go at the end of the sweep's results.
        """
        return rows.posteriors(joint, np.zeros((rows.count, self.k)), options)[:, :1]

    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        """Run the E-step of each model on its data set, and return the log-likelihood and
        statistics. The `options` are those of `Batch.posteriors`."""
        return self.by_blocks(rows, sets, model, statistics, options)

    @quietly
    def by_blocks(
        self, rows: Batch, sets: Indices, model: Model, statistics: bool, options: dict[str, Any]
    ) -> Floats:
        """Run the E-step a block of rows at a time, in two stages: log-densities, then statistics.

        One more option, `given`, supplies weighted posteriors `(k, rows)` from which to take the
        statistics. The log-likelihood is then zero.
        """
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
            del joint, finish  # free them before the next block allocates its arrays
        results[~(valid & np.isfinite(results[:, 0])), 0] = -np.inf
        return results


def blocks_of(
    batch: Batch, sets: Indices, problems: Indices, size: int, *, whole: bool
) -> Iterator[Block]:
    """Split the data sets of the models in `problems` into blocks of about `size` rows.

    Units are never split, nor are data sets if `whole` is set. Where a data set is split depends
    only on `size`, so its results are bit-identical whatever else is in the batch.
    """
    first, stop = batch.bounds[sets[problems]], batch.bounds[sets[problems] + 1]
    longest = max(len(batch.sample), 1) if whole else size
    counts = -((first - stop) // longest)
    numbers = runs(np.zeros_like(counts), counts)
    problems, first = problems.repeat(counts), first.repeat(counts) + numbers * longest
    stop, next_unit_start = (
        np.minimum(stop.repeat(counts), first + longest),
        units_of(batch).next_edges,
    )
    first, lengths = next_unit_start(first), next_unit_start(stop) - next_unit_start(first)
    if not lengths.all():  # drop the pieces that lie wholly inside a long unit
        problems, numbers, first, lengths = np.stack([problems, numbers, first, lengths])[
            :, lengths > 0
        ]
    group = (lengths.cumsum() - lengths) // size
    block_bounds = np.flatnonzero(np.diff(group, prepend=-1, append=-1)).tolist()
    for these in map(slice, block_bounds, block_bounds[1:]):
        begin, length = first[these], lengths[these]
        rows = slice(begin[0], begin[0] + length[0]) if len(begin) == 1 else runs(begin, length)
        yield Block(problems[these], numbers[these], rows, bounds_of(length))


def by_row(values: Array, rows: Batch) -> Array:
    """Expand a last axis over the data sets into one that broadcasts over their rows."""
    return values if rows.count == 1 else values.repeat(rows.rows, axis=-1)


def by_set(values: Floats, rows: Batch) -> Floats:
    """Sum `(..., rows)` over the rows of each data set, none of which may be empty.

    The result is `(sets, ...)`, with the axes reversed.
    """
    sums: Floats = np.add.reduceat(values, rows.bounds[:-1], axis=-1).T
    return sums


def as_results(statistics: Floats, log_likelihood: Floats | None = None) -> Floats:
    """Flatten statistics `(models, ...)` into a sweep's results, whose first column is the
    log-likelihood, or zero if none is given."""
    front = np.zeros(len(statistics)) if log_likelihood is None else log_likelihood
    return np.concatenate([front[:, None], statistics.reshape(len(front), -1)], axis=1)
