"""The Gibbs sampler: a sweep draws the labels, and conjugate updates draw the parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from mixem import families
from mixem._support.types import Floats, Params, Random
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.composite.base import parts_of
from mixem.families.composite.parts import Part, Slot, whole_of
from mixem.families.composite.steps import CompositeSteps
from mixem.families.steps import Steps
from mixem.inference.posterior import conjugate
from mixem.inference.posterior.conjugate import Draw, Fitted, by_component
from mixem.inference.posterior.normal import NormalDraws
from mixem.latent.base import Latent
from mixem.latent.chain import Chain
from mixem.latent.grouped import Grouped
from mixem.models.em_map import problem_on
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification

# Looked up by exact type, since a subclass may have another density.
_FAMILIES: dict[type[Family], Callable[[Any, Fitted, Random], Draw]] = {
    families.Normal: NormalDraws,
    families.LogNormal: NormalDraws,
    families.Poisson: conjugate.rate_draws,
    families.Exponential: conjugate.rate_draws,
    families.Bernoulli: conjugate.probability_draws,
    families.Binomial: conjugate.probability_draws,
    families.Geometric: conjugate.probability_draws,
    families.Categorical: conjugate.level_draws,
    families.Multinomial: conjugate.level_draws,
}
_STRUCTURES: dict[type[Latent], Callable[..., Draw]] = {
    Latent: conjugate.weight_draws,
    Grouped: conjugate.weight_draws,
    Chain: conjugate.transition_draws,
}
_MOST_COPIES = 2.0**53  # the largest weight of a row, up to which a float represents every integer


def _check(specification: Specification, sample: Sample) -> None:
    """Raise ValueError unless the model and the sample have conjugate Gibbs updates."""
    for part in parts_of(specification.family, specification.k):
        if part.family.parameters and type(part.family) not in _FAMILIES:
            raise ValueError(
                f"{part.family!r} has no conjugate prior to draw from. These families have one: "
                f"{', '.join(family.__name__ for family in _FAMILIES)}"
            )
    for name in ("upper", "window", "error_variance", "concomitants"):
        if getattr(sample, name) is not None:
            raise ValueError(f"the posterior of a sample with {name} has no conjugate form")
    if type(latent := specification.latent) not in _STRUCTURES:
        name = type(latent.declared or latent).__name__
        raise ValueError(f"posterior draws are for mixtures and Markov chains, not for {name}")
    if specification.given_floor is not None:
        raise ValueError("posterior draws cannot keep a floor: give the prior a scale instead")
    weight = sample._weights
    if len(rows := np.flatnonzero((weight % 1 > 0) | (weight > _MOST_COPIES))):
        raise ValueError(
            "each copy of a row draws its own label, so weights must be whole numbers up to 2**53, "
            f"but row {rows[0]} has {weight[rows[0]]:g}"
        )


def _draw_parts(parts: list[tuple[Draw, Slot, slice]], theta: Floats, results: Floats) -> None:
    """Apply the Gibbs update of each part of a composite family to its slice of `theta`."""
    for draw, slot, place in parts:
        draw(part_theta := slot.take(theta), results[:, place])
        slot.put(theta, part_theta)


class Gibbs:
    """A Gibbs sampler that runs several chains as one batch, all starting from `model`.

    `specification` has the prior on the weights, and `settings` are those of the prior on the
    components. `theta` has the current parameter vector of each chain.
    """

    def __init__(
        self,
        specification: Specification,
        settings: Params | None,
        sample: Sample,
        model: Mixture,
        chains: int,
        threads: int,
        rng: Random,
    ) -> None:
        _check(specification, sample)
        problem, point = problem_on(replace(specification, floor=None), sample, model, threads)
        steps, latent = problem.steps, problem.latent
        self.steps, self.latent, self.held, self.rng = steps, latent, problem.held, rng
        self.start, self.theta = point.theta, point.theta.repeat(chains, axis=0)
        self.sets = np.zeros(chains, np.intp)
        self.draw_latent = _STRUCTURES[type(latent)](latent, specification.fixed, point.theta, rng)

        sizes = np.where(point.collapsed > 0, 0, point.counts)[0]

        def draws_of(part: Part, part_steps: Steps, theta: Floats) -> Draw:
            fitted = Fitted(part.family, theta, sizes[part.components], settings)
            return _FAMILIES[type(part.family)](part_steps, fitted, rng)

        if not isinstance(steps, CompositeSteps):
            self.draw_family = draws_of(whole_of(model.family, model.k), steps, point.theta)
            return
        places = starmap(slice, pairwise(steps.density.edges))
        each = zip(steps.parts, steps.members, steps.density.slots, places, strict=True)
        self.draw_family = partial(
            _draw_parts,
            [
                (draws_of(part, member, slot.take(point.theta)), slot, place)
                for part, member, slot, place in each
                if part.family.parameters
            ],
        )

    def _latent_statistics(self, results: Floats) -> Floats:
        """Extract the latent structure's sufficient statistics from a sweep's results."""
        k = self.steps.layout.k
        if not self.latent.is_fused:
            return results[:, -self.latent.n_statistics(k) :]
        if isinstance(self.steps, CompositeSteps):
            return results[:, 1 : 1 + k]
        return by_component(results, k)[..., 0]

    def step(self) -> Floats:
        """Take one Gibbs iteration, overwriting `theta`. Return the previous log-likelihoods."""
        theta, steps = self.theta, self.steps
        model = steps.density.prepare(theta, self.sets, given=True)
        seeds = self.rng.bit_generator.random_raw(len(theta))
        results = steps.sweep(self.sets, model, draws=1, seeds=seeds)
        if not results[:, 0].min() > -np.inf:
            raise ValueError(
                "a draw is singular to working precision: give the prior a larger scale"
            )
        self.draw_latent(theta, self._latent_statistics(results))
        self.draw_family(theta, results)
        if self.held is not None:
            np.copyto(theta, self.start, where=self.held)
        return results[:, 0]
