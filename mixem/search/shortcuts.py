"""What makes "auto" take fewer passes over large data. Neither moves the optimum that it seeks.

The rows' empirical information, from a subsample, is right to a few percent even in the directions
in which EM is slowest. BFGS then starts from that, and has little left to learn. And in few
columns, a kd-tree's summary lets it walk a long curved valley at a fraction of the cost.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixem._support.types import Floats, Indices
from mixem.data.batch import ONLY_SET, Batch
from mixem.families.steps import Steps
from mixem.large.regions import leaves_for, tree_points
from mixem.models.em_map import EMMap
from mixem.models.preparation import Preparation
from mixem.search import policy
from mixem.search.plan import Plan
from mixem.search.subsample import subsample
from mixem.solvers.base import Point, Problem
from mixem.solvers.iterate import iterate
from mixem.solvers.methods.quasi_newton import Auto, BfgsRun


class _Set:
    """What the starts of one data set share."""

    def __init__(self, prepared: Preparation, steps: Steps, plan: Plan, index: int) -> None:
        self.prepared, self.steps, self.plan, self.index = prepared, steps, plan, index
        specification, d, size = plan.specification, steps.batch.d, steps.layout.size
        family, k, rows = specification.family, specification.k, int(steps.data_summary.live[index])
        work, sample = k * family._row_work(d), steps.batch.sample
        is_plain = (
            "moments" in family._traits
            and set(sample._given) <= {"weight"}
            and prepared.data_summary.fill is None
        )
        # Other families have their rows' scores from differences, at two sweeps for an entry.
        self.size = max(
            policy.SUBSAMPLE_ROWS, policy.ROWS_PER_PARAMETER * specification.n_params(d)
        )
        cost = self.size * size * (500 + 2 * size + 2 * work * (not is_plain)) + 3 * size**3
        self.wait = int(np.ceil(3 * cost / (rows * work)))  # so that it takes a third of the time
        self.is_informed = (
            steps.exact_score and self.wait <= policy.LONGEST_WAIT and rows > 8 * self.size
        )
        self.is_informed &= specification.latent.is_fused  # or else the units may be too few
        self.leaves = min(leaves_for(k, d), rows // (32 * d))
        has_tree = is_plain and d <= policy.TREE_COLUMNS and self.leaves >= 250 * k
        self.restart_after = 2 + int(policy.TREE_WORK / work) if has_tree else None

    def _problem(self, rows: Batch) -> EMMap:
        seeds = np.zeros(1, np.uint64)
        return EMMap(self.plan.specification, self.steps.on(rows), ONLY_SET + self.index, seeds)

    @cached_property
    def subsample(self) -> EMMap:
        return self._problem(
            subsample(self.prepared, ONLY_SET + self.index, self.size, self.plan.seed)
        )

    def inverse(self, point: Point, damping: float) -> Floats:
        """M (J M + damping)^-1 for the information J, where M is EM's preconditioner. So every row
        of it keeps the constraints."""
        problem, layout = self.subsample, self.steps.layout
        information, counts = problem.empirical_information(point)[0], point.counts[0]
        # The subsample tells nothing of a component on few of its rows, so EM's step stands there.
        needed = 3 * problem.dimension / layout.k * counts.sum() / self.size
        doubt = (needed / np.maximum(counts, needed)) ** 4
        weights = layout.weights(np.arange(layout.size))
        information[weights, weights] += (
            doubt * counts.sum() / np.maximum(point.theta[0, weights], 1e-100)
        )
        dampings = np.full(layout.size, damping)
        dampings[layout.by_component(np.arange(layout.size))] += doubt[:, None]
        copies = point.take(np.zeros(layout.size, np.intp))
        product = problem.precondition(copies, information)
        if not np.isfinite(product).all():
            return np.zeros_like(product)
        inverse = np.linalg.inv(product + np.diag(dampings))
        return problem.precondition(copies, np.ascontiguousarray(inverse.T, float))

    @cached_property
    def summary(self) -> EMMap:
        points = tree_points(self.prepared.data_summary, self.index, self.leaves, self.plan.seed)
        bounds = len(points) * (np.arange(self.steps.batch.count + 1) > self.index)
        return self._problem(Batch(points, self.steps.batch.threads, bounds))


@dataclass
class _Start:
    data: _Set
    iterations: int = 0  # at new points
    damping: float = policy.FIRST_DAMPING
    inverse: Floats | None = None
    has_restarted: bool = False


def _without_collapse(starts: dict[int, _Start], point: Point) -> Iterator[tuple[int, _Start]]:
    for row, number in enumerate(point.ids.tolist()):
        if number in starts and not point.collapsed[row].any():
            yield row, starts[number]


class _Informed(Problem):
    """A problem with a better inverse information in place of its preconditioner."""

    has_score = True

    def __init__(self, problem: Problem, starts: dict[int, _Start]) -> None:
        super().__init__(problem.count, problem.size, problem.dimension, problem.threads)
        self.problem, self.starts = problem, starts

    def evaluate(self, ids: Indices, theta: Floats) -> Point:
        return self.problem.evaluate(ids, theta)

    def repair(self, point: Point, theta: Floats) -> Floats:
        return self.problem.repair(point, theta)

    def score(self, point: Point) -> Floats:
        return self.problem.score(point)

    def precondition(self, point: Point, vector: Floats) -> Floats:
        product = self.problem.precondition(point, vector.copy())
        for row, start in _without_collapse(self.starts, point):
            start.iterations += 1
            age = start.iterations - policy.PLAIN_ITERATIONS - 1
            if age < 0 or not start.data.is_informed:
                continue
            if start.inverse is None or age % start.data.wait == 0:
                start.inverse = start.data.inverse(_alone(point, row), start.damping)
            start.damping = max(start.damping / 2, policy.LEAST_DAMPING)
            # Not by BLAS, which may round the two halves of a symmetric matrix differently.
            informed = (start.inverse * vector[row, :, None]).sum(axis=0)
            if informed @ vector[row] > 0:
                product[row] = informed
        return product


class LargeData(BfgsRun):
    """The quasi-Newton method for the starts of one race."""

    def __init__(self, prepared: Preparation, plan: Plan, problem: EMMap, like: BfgsRun) -> None:
        steps, sets = problem.steps, problem.sets
        huge = np.flatnonzero(steps.data_summary.live[sets] * steps.batch.d > policy.HUGE)
        by_set = {index: _Set(prepared, steps, plan, index) for index in set(sets[huge].tolist())}
        self.starts = {int(start): _Start(by_set[sets[start]]) for start in huge}
        self.tol = plan.tol * steps.data_summary.row_weight
        super().__init__(_Informed(problem, self.starts), like.starts_with_em)

    def advance(self, point: Point) -> Point:
        trial = super().advance(point)
        for row, start in _without_collapse(self.starts, trial):
            if self.waiting is not None and self.waiting[row]:
                start.damping = min(start.damping * policy.AFTER_REJECTION, 1.0)
            if start.iterations == start.data.restart_after and not start.has_restarted:
                start.has_restarted = True
                self._restart(trial, row, start.data)
        return trial

    def _restart(self, trial: Point, row: int, data: _Set) -> None:
        """Move a row, in place, to the optimum on the kd-tree's summary, if that is better."""
        problem, tol = data.summary, np.maximum(self.tol[[data.index]], 1e-4)
        end = iterate(
            problem, problem.evaluate(ONLY_SET, trial.theta[[row]]), Auto(), tol,
            policy.TREE_ITERATIONS, seeks_saddles=False, revises=False,
        ).point  # fmt: skip
        if not end.collapsed.any():
            restart = self.problem.evaluate(trial.ids[[row]], end.theta)
            if restart.objective[0] > trial.objective[row]:
                trial.put(np.array([row]), restart)
                self.forget(restart.ids)


def _alone(point: Point, row: int) -> Point:
    return point.take(np.array([row]))._replace(ids=ONLY_SET)
