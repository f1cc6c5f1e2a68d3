"""Starting values (NKM 3.4). Each strategy assigns the rows to components, and an M-step follows.

Start j of every data set uses the same random stream, so that a data set's starts do not depend on
its position in a batch.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixem._kernels.support.centers import METHODS, VARIED, centers, order_centers
from mixem._support.types import Array, Floats, Indices, Mask, Seeds
from mixem.data.units import units_of
from mixem.families.steps import Steps
from mixem.models.em_map import EMMap
from mixem.search import policy
from mixem.search.plan import Plan


class Starts(NamedTuple):
    """Starting values for some runs. Each array has a row for each start, sorted by data set."""

    sets: Indices
    seeds: Seeds
    theta: Floats
    floored: Mask  # (k, d): the variances that have the data's variance floor from the start

    @classmethod
    def fresh(cls, steps: Steps, sets: Indices, seeds: Seeds, theta: Floats) -> "Starts":
        """Return starts at `theta` in which no variance has the data's floor yet."""
        return cls(sets, seeds, theta, np.zeros((len(sets), *steps.floored.shape), bool))

    def take(self, rows: Array) -> "Starts":
        return Starts(self.sets[rows], self.seeds[rows], self.theta[rows], self.floored[rows])

    def then(self, others: "Starts") -> "Starts":
        """Return these starts followed by `others`, without sorting."""
        return Starts._make(map(np.concatenate, zip(self, others, strict=True)))

    def beside(self, others: "Starts") -> "Starts":
        """Return these starts merged with `others`, sorted by data set."""
        both = self.then(others)
        return both.take(both.sets.argsort(kind="stable"))


class _Request(NamedTuple):
    """The starts that a strategy is asked to make. Each array has an entry for each start."""

    model: EMMap
    plan: Plan
    sets: Indices
    numbers: Indices  # the index of each start within its data set
    seeds: Seeds

    @property
    def steps(self) -> Steps:
        return self.model.steps


def draw_starts(model: EMMap, plan: Plan, sets: Indices, counts: Indices) -> Starts:
    """Return `counts[i]` starts for data set `sets[i]`, by the strategy that `plan.init` names."""
    assert isinstance(plan.init, str)
    repeated = sets.repeat(counts)
    numbers = np.arange(len(repeated)) - (counts.cumsum() - counts).repeat(counts)
    seeds = numbers.astype(np.uint64) + np.uint64(plan.seed)
    theta = _STRATEGIES[plan.init](_Request(model, plan, repeated, numbers, seeds))
    return Starts.fresh(model.steps, repeated, seeds, theta)


def from_partition(
    model: EMMap, sets: Indices, partition: Indices, *, is_exact: bool = False
) -> Floats:
    """Return a parameter vector for each data set, estimated from a partition of the rows.

    With `is_exact`, each component gets exactly the estimate from its part, even if that is on a
    boundary of the parameter space.
    """
    labelled = model.on(model.steps.on(model.steps.batch.partitioned(partition)))
    return _without_centers(labelled, sets, is_exact=is_exact)


def _without_centers(model: EMMap, sets: Indices, **options: Any) -> Floats:
    """Return starting parameters for which only labels or random draws assign the rows.

    The centers coincide, so every row is equally near to all of them.
    """
    mean = model.steps.data_summary.mean[sets]
    centers = np.tile(mean, model.steps.layout.k)
    return model.compiled.starts(sets, centers, np.zeros_like(mean), **options)


def place_centers(
    steps: Steps, sets: Indices, methods: int | Indices, seeds: Seeds, k: int
) -> tuple[Floats, Floats]:
    """Return k cluster centers for each of `sets`, flattened, and the metric of their distances.

    `methods` are values of METHODS: one for all starts, or one for each.
    """
    data_summary, batch = steps.data_summary, steps.points
    return centers(
        batch.table, sets, data_summary.total, data_summary.mean, data_summary.scale, k,
        np.full(len(sets), methods, np.intp), seeds, batch.threads,
    )  # fmt: skip


def _centers(request: _Request, methods: int | Indices) -> tuple[Floats, Floats]:
    """Return the centers and metric for the requested starts. Screening fits cache them."""
    steps, comparison, sets = request.steps, request.plan.comparison, request.sets
    if comparison is None or not request.plan.screens or not steps.points.is_as_given:
        return place_centers(steps, sets, methods, request.seeds, steps.layout.k)
    if (
        key := (comparison.first, sets.tobytes(), np.asarray(methods).tobytes())
    ) not in comparison.centers:
        comparison.centers[key] = place_centers(steps, sets, methods, request.seeds, steps.layout.k)
    found, metric = comparison.centers[key]
    return found.copy(), metric


def _around_centers(request: _Request, methods: int | Indices, *, hard: bool = True) -> Floats:
    """Return starting parameters from an assignment of the rows to cluster centers by distance.

    With `hard`, each row goes wholly to its nearest center.
    """
    steps = request.steps
    found, metric = _centers(request, methods)
    if (differ := components_differ(request.plan, steps)) or steps.labelled.any():
        order_centers(steps.points.table, request.sets, request.numbers, differ, found, metric)
    return request.model.compiled.starts(request.sets, found, metric, hard=hard)


def components_differ(plan: Plan, steps: Steps) -> bool:
    """Return whether the components are not exchangeable, so it matters which gets which rows."""
    return bool(steps.layout.owners) or not plan.specification.exchangeable


def depends_on_units(plan: Plan, steps: Steps) -> bool:
    """Return whether the fit depends on the relative units in which the columns are measured."""
    return steps.points.d > 1 and "units" in plan.specification.family._traits


def starts_in_time_order(plan: Plan) -> bool:
    """Return whether the model is a Markov chain with forbidden transitions, such as a
    left-to-right one. One of its starts then follows the order in time."""
    return (
        plan.specification.latent.key == "sequence" and plan.specification.latent.names_components
    )


def _methods(request: _Request, numbers: Indices) -> Indices:
    """Return the clustering method that init="auto" uses for each of the start `numbers`."""
    methods = VARIED[int(depends_on_units(request.plan, request.steps))]
    chosen: Indices = methods[np.minimum(numbers, numbers % 4 + 4)]
    return chosen


def _in_time_order(model: EMMap, sets: Indices) -> Floats:
    """Return starting parameters for a Markov chain, by dividing each series evenly among the
    states in their order."""
    batch, k = model.steps.batch, model.steps.layout.k
    series = units_of(batch)
    lengths = np.diff(series.bounds)
    partition, label = series.places() * k // lengths.repeat(lengths), batch.sample.label
    return from_partition(
        model, sets, partition if label is None else np.where(label >= 0, label, partition)
    )


def _varied(request: _Request) -> Floats:
    """Return the starting parameters of init="auto", which varies the clustering method.

    If the latent structure can smooth the points, every other start is made from the smoothed
    points. A Markov chain with forbidden transitions, such as a left-to-right one, takes its second
    start from the order in time.
    """
    steps, numbers, latent = request.steps, request.numbers, request.plan.specification.latent
    if (points := latent.smoothed(steps.points)) is None:
        theta = _around_centers(request, _methods(request, numbers))
        if starts_in_time_order(request.plan) and numbers.any():
            theta[numbers == 1] = _in_time_order(request.model, request.sets[numbers == 1])
        return theta
    smooth, theta = copy.copy(steps), np.empty((len(numbers), steps.layout.size))
    smooth.points = points
    for model, rows in (
        (request.model.on(smooth), numbers % 2 == 0),
        (request.model, numbers % 2 == 1),
    ):
        if rows.any():
            part = _Request(model, request.plan, *(values[rows] for values in request[2:]))
            theta[rows] = _around_centers(part, _methods(part, part.numbers // 2))
    return theta


def _random_partition(request: _Request) -> Floats:
    return _without_centers(request.model, request.sets, hard=False, seeds=request.seeds)


def _random_subsample(request: _Request) -> Floats:
    """Return starting parameters from random partitions of a few rows.

    The parts of a few rows differ more from each other than random parts of all rows would.
    """
    steps, k = request.steps, request.steps.layout.k
    size = k * (request.plan.specification.family._rows_needed(steps.batch.d) + 2)
    theta = np.empty((len(request.sets), steps.layout.size))
    for number in range(request.numbers.max() + 1):
        rows = np.flatnonzero(request.numbers == number)
        part = request._replace(sets=request.sets[rows])
        seed = int(request.seeds[rows[0]])
        few = steps.data_summary.subsample(part.sets, size, seed)
        place = np.arange(len(few.sample)) - few.bounds[:-1].repeat(few.rows)
        rounds = np.random.default_rng(seed).permuted(np.arange(size).reshape(-1, k) % k, axis=1)
        parts, label = rounds.ravel()[place], few.sample.label
        parts = parts if label is None else np.where(label >= 0, label, parts)
        theta[rows] = from_partition(request.model.on(steps.on(few)), part.sets, parts)
    return theta


def _annealing(request: _Request) -> Floats:
    """Return starting parameters by deterministic annealing.

    That is EM with the joint densities raised to a power that rises toward one.
    """
    theta = _around_centers(request, METHODS["spread-rows"])
    for power in policy.ANNEALING_POWERS:
        _, theta, counts, _, cache = request.steps.step(request.sets, theta, power=power)
        request.model.compiled.apply(
            "make_start", request.sets, update=theta, counts=counts, cache=cache
        )
    return theta


# The strategies that use a single clustering method: the method's number, and whether each row then
# goes wholly to its nearest center.
BY_CENTERS = {
    "k-means++": (METHODS["k-means"], True),
    "random-means": (METHODS["random-means"], False),
    "hierarchical": (METHODS["ward"], True),
}
_STRATEGIES: dict[str, Callable[[_Request], Floats]] = {
    "auto": _varied,
    "random-partition": _random_partition,
    "random-subsample": _random_subsample,
    "annealing": _annealing,
} | {
    name: partial(_around_centers, methods=method, hard=hard)
    for name, (method, hard) in BY_CENTERS.items()
}
