"""A family's steps and the mixing weights, as the EM map that solvers see."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from mixem._kernels.proportions import Proportions
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Seeds
from mixem.data.batch import Batch
from mixem.data.chunked.batch import batch_of
from mixem.data.sample import Sample
from mixem.families.steps import Steps
from mixem.fitting.options import Specification
from mixem.large import scans as scanning
from mixem.large.single import single_step
from mixem.models.floors import Floors
from mixem.models.mixture import Mixture
from mixem.models.preparation import Preparation
from mixem.models.scores import row_scores
from mixem.solvers.base import MixtureMap, Point, Scans

_NUMBERS_AT_ONCE = 1 << 19
# Of a stratum's rows, so much still counts for its weight, which must stay positive.
_TRACE = 1e-13


class EMMap(MixtureMap):
    """Problem i fits data set sets[i], with random numbers from seeds[i].

    With `textbook`, a family's update is the one in the papers, even if another is cheaper.
    """

    def __init__(
        self,
        specification: Specification,
        steps: Steps,
        sets: Indices,
        seeds: Seeds,
        textbook: bool = False,
    ) -> None:
        layout, fixed, prior = steps.layout, specification.fixed, specification.prior
        batch, self.family = steps.batch, specification.family
        super().__init__(len(sets), layout.size, specification.n_params(batch.d), batch.threads)
        self.steps, self.sets, self.seeds = steps, sets, seeds
        self.has_score = steps.has_score
        self.cycles = steps.has_later_cycles(textbook)
        self.has_prior = prior is not None
        self.extra_counts = None if prior is None else prior._extra_counts(layout.k)
        free = ~fixed["weights"] if "weights" in fixed else None
        if self.extra_counts is not None and free is not None:
            self.extra_counts *= free
        self.proportions = Proportions(layout.k, layout.size, free)
        self.held: Mask | None = specification.layout(batch.d).entries(fixed) if fixed else None
        # By data set: each component's stratified rows, which stay out of the weights (RW 4.2).
        self.strata = None
        if batch.sample.stratified is not None:
            self.strata = batch.total(lambda own: own.sizes_by(own.sample._strata, layout.k))
        self.floors = Floors(steps, sets, specification.given_floor)
        self.blocks: dict[int, Callable[[], Iterable[Batch]]] = {}  # of the last set scanned

    def evaluate(self, ids: Indices, theta: Floats, **options: Any) -> Point:
        sets = self.sets[ids]
        if self.in_single is not None and self.in_single[ids].any():
            step, self.in_single[ids] = single_step(
                self.steps, sets, theta, self.in_single[ids], **options
            )
        else:
            step = self.steps.step(sets, theta, **options)
        objective, update, counts, *_ = step
        valid = objective > -np.inf
        self.passes[ids] += valid
        self.proportions.maximize(theta, self._for_weights(ids, counts), update)
        self.floors.bound_update(point := Point(ids, theta, *step))
        self._hold(update, theta)
        if self.cycles and valid.any():
            later = update[valid]
            passes = self.steps.later_cycles(sets[valid], theta[valid], later)
            self.passes[ids[valid]] += passes
            update[valid] = later
            self.floors.raise_to(ids, update, counts, theta)
            self._hold(update, theta)
        if self.strata is not None:
            objective[valid] -= self._strata_term(sets[valid], theta[valid])
        if self.has_prior and valid.any():
            objective[valid] += self.log_prior(sets[valid], theta[valid])
        return point

    def overshoots(self, ids: Indices) -> Mask | None:
        if not self.steps.ascends:
            return np.ones(len(ids), bool)
        return None if self.steps.ascends_on_floor else self.floors.has_any(ids)

    def revise(self, point: Point) -> Mask | None:
        """A component that collapses gets a floor, and its problem goes on from above that."""
        if (rows := self.floors.catch(point)) is not None:
            point.put(rows, self.begin(point.ids[rows], point.theta[rows]))
        return rows

    def begin(self, ids: Indices, theta: Floats) -> Point:
        """Evaluate parameters that come from outside, and may lie below a floor."""
        if self.floors.has_any(ids) is not None:
            theta, counts = theta.copy(), theta[:, : self.steps.layout.k]
            counts = counts * self.steps.survey.total[self.sets[ids], None]
            self.floors.raise_to(ids, theta, counts, theta.copy())
        return self.evaluate(ids, theta, given=True)

    def log_likelihood(self, point: Point, *, hard: bool = False) -> Floats:
        """Without the prior. `hard` counts each row in its likeliest component alone."""
        sets, density = self.sets[point.ids], self.steps.density
        model = density.prepare(point.theta, sets, given=True)
        total = self.steps.sweep(sets, model, statistics=False, hard=hard)[:, 0]
        return total if self.strata is None else total - self._strata_term(sets, point.theta)

    @quietly
    def _strata_term(self, sets: Indices, theta: Floats) -> Floats:
        """What the sweep has added for the weights of stratified rows."""
        assert self.strata is not None
        sizes, weights = self.strata[sets], theta[:, : self.steps.layout.k]
        total: Floats = np.where(weights > 0, sizes * np.log(weights), 0).sum(axis=1)
        return total

    def _hold(self, theta: Floats, source: Floats) -> None:
        if self.held is not None:
            np.copyto(theta, source, where=self.held)

    def maximize(self, ids: Indices, theta: Floats, results: Floats) -> Floats:
        return self.point_from(ids, theta, results).update

    def point_from(self, ids: Indices, theta: Floats, results: Floats) -> Point:
        """From a sweep's statistics about theta. The objective lacks the prior."""
        step = self.steps.maximize(self.sets[ids], theta, results)
        self.proportions.maximize(theta, self._for_weights(ids, step.counts), step.update)
        self.floors.bound_update(point := Point(ids, theta, *step))
        self._hold(step.update, theta)
        return point

    def check_scans(self, scans: Scans) -> None:
        scanning.check(self.steps, scans, self.family)

    def scan(self, point: Point, scans: Scans) -> Floats:
        sets = self.sets[point.ids]
        if (index := int(sets[0])) not in self.blocks:
            self.blocks = {index: scanning.blocks_of(self.steps, index, scans.blocks)}
        self.passes[point.ids] += 1 + scans.length
        return scanning.scan(
            self.steps.density, self.blocks[index], sets, point.update, scans,
            partial(self.maximize, point.ids),
        )  # fmt: skip

    def simulate(self, ids: Indices, theta: Floats, draws: int, iteration: int) -> Point:
        seeds = self.seeds[ids] + np.uint64((iteration + 1) << 32)
        return self.evaluate(ids, theta, draws=draws, seeds=seeds)

    def _for_weights(self, ids: Indices, counts: Floats) -> Floats:
        if self.strata is not None:
            sizes = self.strata[self.sets[ids]]
            counts = np.maximum(counts - sizes, _TRACE * sizes)
        return counts if self.extra_counts is None else counts + self.extra_counts

    def log_prior(self, sets: Indices, theta: Floats) -> Floats | float:
        """Without its constant."""
        total = self.steps.log_prior(sets, theta)
        if self.extra_counts is not None and self.extra_counts.any():
            used = np.flatnonzero(self.extra_counts)
            with np.errstate(divide="ignore"):
                logs = np.log(theta.take(used, axis=1))
            total = total + (logs * self.extra_counts[used]).sum(axis=1)
        return total

    def repair(self, point: Point, theta: Floats) -> Floats:
        self.proportions.normalize(theta)
        self.steps.constrain(theta, point.counts, point.update)
        self.floors.raise_to(point.ids, theta, point.counts, point.update)
        self._hold(theta, point.theta)
        return theta

    def score(self, point: Point) -> Floats:
        if not self.has_score:
            return super().score(point)
        score = self.steps.score(point)
        self.proportions.score(point.theta, self._for_weights(point.ids, point.counts), score)
        return self._free_part(score)

    def precondition(self, point: Point, vector: Floats) -> Floats:
        if self.has_score:
            self.steps.precondition(point, vector)
            counts = self._for_weights(point.ids, point.counts)
            self.proportions.precondition(point.theta, counts, vector)
        return self._free_part(vector)

    def _free_part(self, vector: Floats) -> Floats:
        if self.held is not None:
            vector[:, self.held] = 0
        return vector

    def tol_factor(self, point: Point) -> Floats:
        return self.steps.tol_factor(self.sets[point.ids], point)

    def escapes(self, point: Point) -> list[tuple[Indices, Floats]]:
        found = self.steps.escapes(point)
        for rows, theta in found:
            self.floors.raise_to(point.ids[rows], theta, point.counts[rows], point.theta[rows])
            self._hold(theta, point.theta[rows])
        return found

    def empirical_information(self, point: Point) -> Floats:
        information = np.zeros((len(point.ids), self.size, self.size))
        step, batch = max(1, _NUMBERS_AT_ONCE // self.size), self.steps.batch
        scales, weight = self.steps.scales(point), batch.sample.weight
        for total, index, theta, unit in zip(
            information, self.sets[point.ids], point.theta, scales, strict=True
        ):
            rows = np.arange(*batch.bounds[index : index + 2])
            rows = rows if weight is None else rows[weight[rows] > 0]
            for first in range(0, len(rows), step):
                part = rows[first : first + step]
                scores = row_scores(self.steps, index, part, theta, unit)
                counts = scores[:, : self.steps.layout.k].copy()
                self.proportions.score(np.tile(theta, (len(part), 1)), counts, scores)
                scores = self._free_part(scores) * (
                    1 if weight is None else np.sqrt(weight[part, None])
                )
                total += scores.T @ scores
        self.passes[point.ids] += 1
        return information


def problem_on(specification: Specification, sample: Sample, model: Mixture) -> tuple[EMMap, Point]:
    """The EM map of one data set, and its point at a model."""
    only = np.zeros(1, np.intp)
    steps, _ = Preparation(specification, batch_of(sample, 0)).bind()
    problem = EMMap(specification, steps, only, np.zeros(1, np.uint64), textbook=True)
    theta = steps.density.working(model._theta[None].copy())
    return problem, problem.evaluate(only, theta, given=True)
