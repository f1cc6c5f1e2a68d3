"""A latent structure times a family: their E-step and the family's M-step.

Independent rows keep the family's fused sweep. Any other structure runs it in halves: the family
gives log-densities, the structure turns them into posteriors, and the family takes its statistics.
"""

from typing import Any

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import every
from mixem._support.types import Floats, Indices, Params
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.composite import base as composite
from mixem.families.composite.density import CompositeDensity
from mixem.families.composite.steps import CompositeSteps
from mixem.families.density import Density, Finish, Model
from mixem.families.steps import Binding, State, Step, Steps
from mixem.latent import Latent


class _Density(CompositeDensity):
    """Its model ends with theta, and its results with the structure's statistics.

    `add_joint` is that of independent rows with the same weights, on which starts and moves work.
    """

    def __init__(self, latent: Latent, parts: CompositeDensity) -> None:
        vars(self).update(vars(parts))
        self.latent, self.tail = latent, latent.n_statistics(self.k)
        self.width, self.is_fused = self.width + self.tail, False

    def encode(self, batch: Batch) -> Batch:
        """A row without weight still has a density."""
        rows = super().encode(batch.refilled(weight=None)).refilled(weight=batch.sample.weight)
        if batch.gaps:
            rows.extras["blank"] = every(np.isnan(batch.sample.x))
        return rows

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        return [*super().prepare(theta, sets, given=given), theta]

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        finish, tail = super().add_joint(rows, model, joint), np.zeros((rows.count, self.tail))
        return lambda posterior: np.hstack([finish(posterior), tail])

    def weigh(self, rows: Batch, model: Model, joint: Floats, options: dict[str, Any]) -> Floats:
        if "blank" in rows.extras:
            joint[:, rows.extras["blank"]] = 0
        return self.latent.weigh(rows, self.layout.views(model[-1]), joint, options)

    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        unweighted = [np.where(np.isnan(model[0]), np.nan, 0), *model[1:]]
        return super().sweep(rows, sets, unweighted, statistics=statistics, **options)

    def moved(self, results: Floats, old: list[Any], new: list[Any]) -> Floats:
        own, tail = np.split(results, [-self.tail], axis=1)
        return np.hstack([super().moved(own, old, new), tail])


class _Steps(CompositeSteps):
    """Its memo ends with the structure's statistics."""

    density: _Density

    def __init__(self, latent: Latent, family: Family, binding: Binding) -> None:
        self.latent = latent
        super().__init__(composite.parts_of(family, binding.layout.k), binding)

    def _whole(self, parts: CompositeDensity) -> CompositeDensity:
        return _Density(self.latent, parts)

    def guess(self, sets: Indices) -> Params:
        return super().guess(sets) | self.latent.guess(self.layout.k)

    def maximize(self, sets: Indices, theta: Floats, results: Floats) -> Step:
        step = super().maximize(sets, theta, results)
        return step._replace(memo=np.hstack([step.memo, results[:, -self.density.tail :]]))

    def scales(self, at: State) -> Floats:
        return np.where(self.layout.places(self.layout.latent[1:]), 1, super().scales(at))


def density_for(latent: Latent, family: Family, layout: Layout, sample: Sample) -> Density:
    """For samples of this kind."""
    if latent.is_fused:
        return composite.density_for(family, layout, sample)
    return _Density(latent, composite.in_parts(family, layout, sample))


def steps_for(latent: Latent, family: Family, binding: Binding) -> Steps:
    if not latent.is_fused:
        return _Steps(latent, family, binding)
    if binding.survey.batch.sample._is_cut:
        return CompositeSteps(composite.parts_of(family, binding.layout.k), binding)
    return family._bind(binding)
