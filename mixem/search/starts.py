"""Starting values (NKM 3.4). Each strategy assigns the rows, and an M-step follows.

Start j of every data set uses the same random stream, so that a set's starts do not depend on
its place in a batch.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mixem._kernels.support.centers import METHODS, VARIED, centers
from mixem._support.types import Array, Floats, Indices, Mask, Seeds
from mixem.data.units import units_of
from mixem.families.steps import Steps
from mixem.models.em_map import EMMap
from mixem.search import policy
from mixem.search.plan import Plan


class Starts(NamedTuple):
    """A row for each start, in order of their data sets."""

    sets: Indices
    seeds: Seeds
    theta: Floats
    floored: Mask  # (k, d): where the data's floor lies from the start

    @classmethod
    def fresh(cls, steps: Steps, sets: Indices, seeds: Seeds, theta: Floats) -> "Starts":
        return cls(sets, seeds, theta, np.zeros((len(sets), *steps.floored.shape), bool))

    def take(self, rows: Array) -> "Starts":
        return Starts(self.sets[rows], self.seeds[rows], self.theta[rows], self.floored[rows])

    def then(self, others: "Starts") -> "Starts":
        return Starts._make(map(np.concatenate, zip(self, others, strict=True)))

    def beside(self, others: "Starts") -> "Starts":
        both = self.then(others)
        return both.take(both.sets.argsort(kind="stable"))


class _Request(NamedTuple):
    model: EMMap
    plan: Plan
    sets: Indices
    numbers: Indices  # of the starts within their sets
    seeds: Seeds

    @property
    def steps(self) -> Steps:
        return self.model.steps


def draw_starts(model: EMMap, plan: Plan, sets: Indices, counts: Indices) -> Starts:
    """So many starts for each set, by the strategy that the plan names."""
    assert isinstance(plan.init, str)
    repeated = sets.repeat(counts)
    numbers = np.arange(len(repeated)) - (counts.cumsum() - counts).repeat(counts)
    seeds = numbers.astype(np.uint64) + np.uint64(plan.seed)
    theta = _STRATEGIES[plan.init](_Request(model, plan, repeated, numbers, seeds))
    return Starts.fresh(model.steps, repeated, seeds, theta)


def from_partition(
    model: EMMap, sets: Indices, partition: Indices, *, is_exact: bool = False
) -> Floats:
    """With `is_exact`, each part's own estimate, even if that is on a boundary."""
    labelled = model.on(model.steps.on(model.steps.batch.partitioned(partition)))
    return _without_centers(labelled, sets, is_exact=is_exact)


def _without_centers(model: EMMap, sets: Indices, **options: Any) -> Floats:
    """Every row is as near to one center as to another."""
    mean = model.steps.survey.mean[sets]
    centers = np.tile(mean, model.steps.layout.k)
    return model.compiled.starts(sets, centers, np.zeros_like(mean), **options)


def place_centers(
    steps: Steps, sets: Indices, methods: int | Indices, seeds: Seeds, k: int
) -> tuple[Floats, Floats]:
    survey, batch = steps.survey, steps.points
    return centers(
        batch.table, sets, survey.total, survey.mean, survey.scale, k,
        np.full(len(sets), methods, np.intp), seeds, batch.threads,
    )  # fmt: skip


def _centers(request: _Request, methods: int | Indices) -> tuple[Floats, Floats]:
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
    steps = request.steps
    found, metric = _centers(request, methods)
    each = found.reshape(len(found), steps.layout.k, -1)
    if steps.layout.owners or not request.plan.specification.exchangeable:
        _deal_in_turn(each, request.numbers)
    if steps.labelled.any():
        _match_to_labels(request, each, metric)
    return request.model.compiled.starts(request.sets, found, metric, hard=hard)


def _deal_in_turn(found: Floats, numbers: Indices) -> None:
    """Unlike components must each get a turn at each center, by rising location. In place."""
    k = found.shape[1]
    places = (np.arange(k) + numbers[:, None]) % k
    places = np.where((numbers[:, None] // k) % 2, k - 1 - places, places)
    order = np.take_along_axis(found[..., 0].argsort(axis=1), places, axis=1)
    found[:] = np.take_along_axis(found, order[..., None], axis=1)


def _match_to_labels(request: _Request, found: Floats, metric: Floats) -> None:
    """Give each labelled component, in turn, the center nearest to its rows' mean. In place.

    Every other start takes those means themselves.
    """
    points, (count, k, d) = request.steps.points, found.shape
    assert points.sample.label is not None
    known = points.sample.label >= 0
    weight = known * points.sample._weights
    sums = points.holding(points.sample._with(weight=weight)).sweep(
        request.sets, "linear", "sums", np.zeros((count, k)), None, np.zeros((count, d)), None,
        hard=True,
    )[:, 1:].reshape(count, k, 1 + d)  # fmt: skip
    taken = np.zeros((count, k), bool)
    for c in range(k):
        rows = np.flatnonzero(sums[:, c, 0] > 0)
        mean = sums[rows, c, 1:] / sums[rows, c, :1]
        distance = (((found[rows] - mean[:, None]) * metric[rows, None]) ** 2).sum(axis=2)
        nearest = np.where(taken[rows], np.inf, distance).argmin(axis=1)
        found[rows, c], found[rows, nearest] = found[rows, nearest], found[rows, c]
        found[rows, c] = np.where(request.numbers[rows, None] % 2, found[rows, c], mean)
        taken[rows, c] = True


def _methods(request: _Request, numbers: Indices) -> Indices:
    """Starts ignore the columns' units, unless the model depends on them."""
    methods = VARIED[np.minimum(numbers, numbers % 4 + 4)]
    if request.steps.points.d > 1 and "units" in request.plan.specification.family._traits:
        methods[numbers % 4 == 2] = METHODS["raw k-means"]
    return methods


def _in_time_order(model: EMMap, sets: Indices) -> Floats:
    """For a chain: each series is split evenly among the states, in their order."""
    batch, k = model.steps.batch, model.steps.layout.k
    series = units_of(batch)
    lengths = np.diff(series.bounds)
    partition, label = series.places() * k // lengths.repeat(lengths), batch.sample.label
    return from_partition(
        model, sets, partition if label is None else np.where(label >= 0, label, partition)
    )


def _varied(request: _Request) -> Floats:
    """Where the structure can smooth the points, every other start is from those. A chain with
    forbidden moves, such as a left-to-right one, has its second start from the order in time."""
    steps, numbers, latent = request.steps, request.numbers, request.plan.specification.latent
    if (points := latent.smoothed(steps.points)) is None:
        theta = _around_centers(request, _methods(request, numbers))
        if latent.key == "sequence" and latent.names_components and numbers.any():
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
    """A random partition of a few rows, whose parts differ more than those of all rows would."""
    steps, k = request.steps, request.steps.layout.k
    size = k * (request.plan.specification.family._rows_needed(steps.batch.d) + 2)
    theta = np.empty((len(request.sets), steps.layout.size))
    for number in range(request.numbers.max() + 1):
        rows = np.flatnonzero(request.numbers == number)
        part = request._replace(sets=request.sets[rows])
        seed = int(request.seeds[rows[0]])
        few = steps.survey.subsample(part.sets, size, seed)
        place = np.arange(len(few.sample)) - few.bounds[:-1].repeat(few.rows)
        rounds = np.random.default_rng(seed).permuted(np.arange(size).reshape(-1, k) % k, axis=1)
        parts, label = rounds.ravel()[place], few.sample.label
        parts = parts if label is None else np.where(label >= 0, label, parts)
        theta[rows] = from_partition(request.model.on(steps.on(few)), part.sets, parts)
    return theta


def _annealing(request: _Request) -> Floats:
    """EM with the joint densities to a power that rises towards one."""
    theta = _around_centers(request, METHODS["spread-rows"])
    for power in policy.ANNEALING_POWERS:
        _, theta, counts, _, cache = request.steps.step(request.sets, theta, power=power)
        request.model.compiled.apply(
            "make_start", request.sets, update=theta, counts=counts, cache=cache
        )
    return theta


_STRATEGIES: dict[str, Callable[[_Request], Floats]] = {
    "auto": _varied,
    "k-means++": lambda request: _around_centers(request, METHODS["k-means"]),
    "random-partition": _random_partition,
    "random-subsample": _random_subsample,
    "random-means": lambda request: _around_centers(request, METHODS["random-means"], hard=False),
    "hierarchical": lambda request: _around_centers(request, METHODS["ward"]),
    "annealing": _annealing,
}
