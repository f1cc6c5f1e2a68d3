"""Two shortcuts by which method="auto" takes fewer passes over large data.

The empirical information from a subsample is accurate to a few percent, even in the directions in
which EM is slowest. BFGS starts from its inverse, and so has little curvature left to learn. With
few columns, a k-d tree's summary of the rows also lets BFGS follow a long curved ridge at a
fraction of the cost. Neither shortcut changes the optimum that is sought.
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


class _DataSet:
    """The subsample, the k-d tree and the cost estimates that all starts of one data set share."""

    def __init__(self, prepared: Preparation, steps: Steps, plan: Plan, index: int) -> None:
        self.prepared, self.steps, self.plan, self.index = prepared, steps, plan, index
        specification, d, size = plan.specification, steps.batch.d, steps.layout.size
        family, k = specification.family, specification.k
        rows = int(steps.data_summary.n_positive[index])
        work, sample = k * family._row_work(d), steps.batch.sample
        is_plain = (
            "moments" in family._traits
            and set(sample._given) <= {"weight"}
            and prepared.data_summary.fill is None
        )
        # Unless `is_plain`, the rows' scores come from finite differences, which take two sweeps
        # for each parameter.
        self.size = max(
            policy.SUBSAMPLE_ROWS, policy.ROWS_PER_PARAMETER * specification.n_params(d)
        )
        cost = self.size * size * (500 + 2 * size + 2 * work * (not is_plain)) + 3 * size**3
        # The iterations between two estimates, so that estimating takes a third of the time.
        self.wait = int(np.ceil(3 * cost / (rows * work)))
        self.is_informed = (
            steps.exact_score and self.wait <= policy.LONGEST_WAIT and rows > 8 * self.size
        )
        self.is_informed &= specification.latent.is_fused  # dependent rows may form too few units
        self.leaves = min(leaves_for(k, d), rows // (32 * d))
        has_tree = is_plain and d <= policy.TREE_COLUMNS and self.leaves >= 250 * k
        self.restart_after = 2 + int(policy.TREE_WORK / work) if has_tree else None

    def _problem(self, rows: Batch) -> EMMap:
        seeds = np.zeros(1, np.uint64)
        return EMMap(self.plan.specification, self.steps.on(rows), ONLY_SET + self.index, seeds)

    @cached_property
    def subsample(self) -> EMMap:
        """The EM map on the subsample from which the empirical information is estimated."""
        return self._problem(
            subsample(self.prepared, ONLY_SET + self.index, self.size, self.plan.seed)
        )

    def inverse(self, point: Point, damping: float) -> Floats:
        """Return the damped inverse of the empirical information J at the point.

        It is M (J M + damping I)^-1, where M is EM's preconditioner (the inverse complete-data
        information). Because of the factor M, every row keeps the parameters' constraints.
        """
        problem, layout = self.subsample, self.steps.layout
        information, counts = problem.empirical_information(point)[0], point.counts[0]
        # The subsample says nothing about a component with few of its rows. Heavy damping keeps
        # EM's step for such a component.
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
        """The EM map on the weighted points by which a k-d tree summarizes the rows."""
        points = tree_points(self.prepared.data_summary, self.index, self.leaves, self.plan.seed)
        bounds = len(points) * (np.arange(self.steps.batch.count + 1) > self.index)
        return self._problem(Batch(points, self.steps.batch.threads, bounds))


@dataclass
class _Start:
    """The state of the shortcuts for one run."""

    data: _DataSet
    iterations: int = 0  # counts only the iterations at new points
    damping: float = policy.FIRST_DAMPING
    inverse: Floats | None = None
    has_restarted: bool = False


def _without_collapse(starts: dict[int, _Start], point: Point) -> Iterator[tuple[int, _Start]]:
    """Yield (row, state) for the rows of `point` in `starts` that have no collapse or floor."""
    for row, number in enumerate(point.ids.tolist()):
        if number in starts and not point.collapsed[row].any():
            yield row, starts[number]


class _Informed(Problem):
    """A problem whose preconditioner is the inverse empirical information, where that is usable."""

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
            # BLAS is avoided, since it may round the two halves of a symmetric matrix differently.
            informed = (start.inverse * vector[row, :, None]).sum(axis=0)
            if informed @ vector[row] > 0:
                product[row] = informed
        return product


class LargeData(BfgsRun):
    """The quasi-Newton method with both large-data shortcuts, for the runs of one multistart."""

    def __init__(self, prepared: Preparation, plan: Plan, problem: EMMap, like: BfgsRun) -> None:
        steps, sets = problem.steps, problem.sets
        huge = np.flatnonzero(steps.data_summary.n_positive[sets] * steps.batch.d > policy.HUGE)
        by_set = {
            index: _DataSet(prepared, steps, plan, index) for index in set(sets[huge].tolist())
        }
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

    def _restart(self, trial: Point, row: int, data: _DataSet) -> None:
        """Move one row of `trial`, in place, to the optimum on the k-d tree, if that is better."""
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
    """Return one row of `point` as the point of a problem with a single run."""
    return point.take(np.array([row]))._replace(ids=ONLY_SET)
