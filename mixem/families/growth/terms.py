"""The terms of a mixed model that have random effects."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats, Mask
from mixem.data.sample import Sample
from mixem.data.terms import Terms

_MOST_EFFECTS = 32  # whose covariance has 528 parameters


def with_random_effects(slopes: tuple[str | int, ...], terms: Terms | None) -> Mask:
    """Of the coefficients: the intercept, and those of the covariates in `slopes`."""
    if terms is None and slopes:
        raise ValueError("slopes names covariates, and there are none")
    sloped = np.array([True, *(() if terms is None else terms.chosen(slopes, "slopes"))])
    if sloped.sum() > _MOST_EFFECTS:
        raise ValueError(f"slopes gives a group {sloped.sum()} effects, above {_MOST_EFFECTS}")
    return sloped


def covariates_of(sample: Sample, terms: Terms | None) -> Floats | None:
    """A column for each term but the intercept."""
    if terms is None and sample.covariates is not None:
        raise ValueError("the model has no covariates, but the sample has")
    if terms is None:
        return None
    if sample.covariates is None:
        raise ValueError("the model needs covariates: pass Sample(y, covariates=...)")
    return terms.design(sample.covariates, sample._terms["covariates"], "covariates")


class GrowthTerms(NamedTuple):
    """The masks are over the coefficients, of which the intercept is the first."""

    covariates: Terms | None
    is_random: Mask
    is_shared: Mask

    @property
    def labels(self) -> list[str]:
        return ["intercept"] if self.covariates is None else self.covariates.labels()

    def design(self, sample: Sample) -> Floats:
        """`(n, p)`."""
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
