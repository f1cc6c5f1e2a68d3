"""The design matrix of a mixed model, and which of its terms have random effects."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats, Mask
from mixem.data.sample import Sample
from mixem.data.terms import Terms

_MOST_EFFECTS = 32  # the limit on a group's random effects, whose covariance has 528 parameters


def with_random_effects(slopes: tuple[str | int, ...], terms: Terms | None) -> Mask:
    """Return a mask of the coefficients with a random effect: the intercept, and the terms of the
    covariates in `slopes`."""
    if terms is None and slopes:
        raise ValueError("slopes names covariates, and there are none")
    sloped = np.array([True, *(() if terms is None else terms.chosen(slopes, "slopes"))])
    if sloped.sum() > _MOST_EFFECTS:
        raise ValueError(
            f"slopes gives a group {sloped.sum()} effects, above {_MOST_EFFECTS}, which is the "
            "limit: use fewer slopes"
        )
    return sloped


def covariates_of(sample: Sample, terms: Terms | None) -> Floats | None:
    """Return the sample's design matrix without the intercept column, or None if the model has no
    covariates."""
    if terms is None and sample.covariates is not None:
        raise ValueError("the model has no covariates, but the sample has some: leave them out")
    if terms is None:
        return None
    if sample.covariates is None:
        raise ValueError("the model needs covariates: pass Sample(y, covariates=...)")
    return terms.design(sample.covariates, sample._terms["covariates"], "covariates")


class GrowthTerms(NamedTuple):
    """The covariates of a growth mixture, with masks of the coefficients that have a random effect
    and of those that all components share. The intercept is the first coefficient."""

    covariates: Terms | None
    is_random: Mask
    is_shared: Mask

    @property
    def labels(self) -> list[str]:
        return ["intercept"] if self.covariates is None else self.covariates.labels()

    def design(self, sample: Sample) -> Floats:
        """Return the design matrix `(n, p)`, with the intercept as its first column."""
        columns, ones = covariates_of(sample, self.covariates), np.ones((len(sample), 1))
        return ones if columns is None else np.hstack([ones, columns])


@lru_cache(maxsize=64)
def growth_terms(
    terms: Terms | None, slopes: tuple[str | int, ...], shared: tuple[str | int, ...]
) -> GrowthTerms:
    if terms is None and shared:
        raise ValueError("shared names covariates, and there are none")
    is_shared = np.array([False, *(() if terms is None else terms.chosen(shared, "shared"))])
    return GrowthTerms(terms, with_random_effects(slopes, terms), is_shared)
