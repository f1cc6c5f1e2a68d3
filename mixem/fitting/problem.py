"""A family's steps and the mixing weights, as the EM map that solvers see."""

from typing import Any

import numpy as np

from mixem._kernels.proportions import Proportions
from mixem._support.types import Floats, Indices, Mask, Seeds
from mixem.data.batch import Batch
from mixem.families.base import Steps
from mixem.fitting.options import Specification
from mixem.mixture import sweep_rows
from mixem.solvers.base import MixtureMap, Point

_NUMBERS_AT_ONCE = 1 << 19


class MixtureProblem(MixtureMap):
    """Problem i fits data set sets[i], with random numbers from seeds[i]."""

    def __init__(
        self, specification: Specification, steps: Steps, sets: Indices, seeds: Seeds
    ) -> None:
        layout, fixed, prior = steps.layout, specification.fixed, specification.prior
        self.family = specification.family
        dimension = self.family._count_free(layout, steps.batch.d, fixed)
        super().__init__(len(sets), layout.size, dimension, steps.batch.threads)
        self.steps, self.sets, self.seeds = steps, sets, seeds
        self.has_prior = prior is not None
        self.extra_counts = None if prior is None else prior._extra_counts(layout.k)
        free = ~fixed["weights"] if "weights" in fixed else None
        if self.extra_counts is not None and free is not None:
            self.extra_counts *= free
        self.proportions = Proportions(layout.k, layout.size, free)
        self.held: Mask | None = None
        if fixed:
            self.held = np.zeros(layout.size, bool)
            for name, mask in fixed.items():
                layout.view(self.held, name)[... if name in layout.shared else mask] = True

    def evaluate(self, ids: Indices, theta: Floats, **options: Any) -> Point:
        sets = self.sets[ids]
        objective, update, counts, collapsed = self.steps.step(sets, theta, **options)
        self.passes[ids] += objective > -np.inf
        self.proportions.maximize(theta, self._with_prior(counts), update)
        if self.held is not None:
            np.copyto(update, theta, where=self.held)
        if self.has_prior:
            valid = objective > -np.inf
            if valid.any():
                objective[valid] += self.log_prior(sets[valid], theta[valid])
        return Point(ids, theta, objective, update, counts, collapsed)

    def simulate(self, ids: Indices, theta: Floats, draws: int, iteration: int) -> Point:
        seeds = self.seeds[ids] + np.uint64((iteration + 1) << 32)
        return self.evaluate(ids, theta, draws=draws, seeds=seeds)

    def _with_prior(self, counts: Floats) -> Floats:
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
        self.steps.constrain(theta, point.counts)
        if self.held is not None:
            np.copyto(theta, point.theta, where=self.held)
        return theta

    def score(self, point: Point) -> Floats:
        score = self.steps.score(point.theta, point.update, point.counts)
        self.proportions.score(point.theta, self._with_prior(point.counts), score)
        return self._free_part(score)

    def precondition(self, point: Point, vector: Floats) -> Floats:
        self.steps.precondition(point.theta, point.counts, vector)
        self.proportions.precondition(point.theta, self._with_prior(point.counts), vector)
        return self._free_part(vector)

    def _free_part(self, vector: Floats) -> Floats:
        if self.held is not None:
            vector[:, self.held] = 0
        return vector

    def caution(self, point: Point) -> Floats | float:
        return self.steps.caution(self.sets[point.ids], point.theta)

    def escapes(self, point: Point) -> list[tuple[Indices, Floats]]:
        first = self.steps.part_twins(point.theta, 1)
        return [first, self.steps.part_twins(point.theta, -1)] if len(first[0]) else []

    def empirical_information(self, point: Point) -> Floats:
        information = np.zeros((len(point.ids), self.size, self.size))
        step = max(1, _NUMBERS_AT_ONCE // self.size)
        for total, index, theta in zip(information, self.sets[point.ids], point.theta, strict=True):
            sample = self.steps.batch.sample_of(index)
            for first in range(0, len(sample), step):
                part = sample._rows(slice(first, first + step))
                weight = np.ones(len(part)) if part.weight is None else part.weight
                part = part._rows(np.flatnonzero(weight))._with(weight=None)
                scores = self._row_scores(Batch(part, self.threads), theta)
                scores *= np.sqrt(weight[weight > 0, None])
                total += scores.T @ scores
        self.passes[point.ids] += 1
        return information

    def _row_scores(self, batch: Batch, theta: Floats) -> Floats:
        layout = self.steps.layout
        posterior, _ = sweep_rows(
            self.family, layout, batch, np.zeros(1, np.intp), theta[None], "posterior"
        )
        scores = layout.join(
            posterior, self.steps.component_scores(theta, batch.sample.x, posterior)
        )
        self.proportions.score(np.tile(theta, (len(scores), 1)), posterior, scores)
        return self._free_part(scores)
