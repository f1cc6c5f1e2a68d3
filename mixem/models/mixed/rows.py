"""Conversion of a Sample to the arrays that the kernels of a mixed model take."""

from copy import copy
from typing import Self

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.convert.arrays import key_numbers
from mixem.data.sample import Sample
from mixem.data.terms import Terms
from mixem.families.base import Family
from mixem.families.growth.terms import covariates_of
from mixem.families.regression.links import Link, link_of


def combined(weights: Floats, lines: Floats) -> Floats:
    """Return `weights @ lines`, without BLAS.

    BLAS threads would change the rounding, and then busy-wait beside the kernels' threads.
    """
    total: Floats = np.einsum("p,pn->n", weights, lines)
    return total


def check_fields(sample: Sample, response: Family) -> None:
    """Raise ValueError if the sample has fields or values that this mixed model cannot take."""
    takes = {"weight", "group", "covariates", *response._takes & {"trials", "exposure"}}
    for name in set(sample._given) - takes:
        raise ValueError(f"a mixed model of {response!r} does not take a sample with {name}")
    if sample.x.shape[1] != 1:
        raise ValueError(
            f"a mixed model needs an x of one column, the response, not {sample.x.shape[1]}"
        )
    response._check_levels(sample)
    if infinite := sample._infinite_entry():
        raise ValueError(infinite)
    for invalid in response._outside(sample):
        if found := sample._first_entry(invalid.entries):
            raise ValueError(f"{invalid.demand}, but {found}")


def design(sample: Sample, terms: Terms | None) -> Floats:
    """Return the transposed design matrix `(p, n)`: a row of ones, and then a row for each term."""
    columns, ones = covariates_of(sample, terms), np.ones((1, len(sample)))
    return ones if columns is None else np.vstack([ones, columns.T])


def sorted_numbers(keys: Array) -> Indices:
    """Number the distinct keys from 0 in sorted order, and return each row's number.

    Keys that cannot be compared, being of different types, keep the order of `key_numbers`.
    """
    numbers = key_numbers(keys)
    if keys.dtype != object:
        return numbers
    try:
        return keys[np.unique(numbers, return_index=True)[1]].argsort().argsort()[numbers]
    except TypeError:
        return numbers


class Rows:
    """The data of a mixed model, sorted by the groups of the first factor.

    The linear predictor is `offset + coef @ x`, plus `effects @ designs[f]` for each factor f; `z`
    is `designs[0]`. `observed` is `(3, n)`: the encoded responses, the trials or exposure, and the
    weights. A row with a missing response has zero weight.
    """

    @quietly
    def __init__(
        self, sample: Sample, response: Family, terms: Terms | None, sloped: Mask, threads: int
    ) -> None:
        if sample.group is None:
            raise ValueError("a mixed model needs groups: pass Sample(y, group=...)")
        self.link: Link = link_of(response)
        self.threads, n = threads, len(sample)
        groups = np.array([sorted_numbers(keys) for keys in sample._factors], np.intp)
        self.order = groups[0].argsort(kind="stable")
        self.groups = groups.take(self.order, axis=1)
        self.counts = [int(numbers.max(initial=-1)) + 1 for numbers in groups]
        self.sizes = self.link.sizes(sample)[self.order]
        y, weights = sample.x[self.order, 0].astype(float), sample._weights[self.order]
        is_seen = ~np.isnan(y) & (weights > 0) & (self.sizes > 0)
        self.y, sizes = np.where(is_seen, y, 1), np.where(is_seen, self.sizes, 1)
        self.observed = np.array([self.link.encoded(self.y, sizes)[0], sizes, weights * is_seen])
        self.total = float(self.weights.sum())
        self.x = design(sample, terms).take(self.order, axis=1)
        self.designs, self.offset = [self.x[terms] for terms in sloped], np.zeros(n)

    @property
    def z(self) -> Floats:
        return self.designs[0]  # type: ignore[no-any-return]

    @property
    def is_normal(self) -> bool:
        return self.link.formula == "normal"

    @property
    def weights(self) -> Floats:
        return self.observed[2]  # type: ignore[no-any-return]

    @property
    def widths(self) -> list[int]:
        """The number of random effects per group, for each factor."""
        return [len(design) for design in self.designs]

    def rebased(self, offset: Floats, x: Floats, designs: list[Floats]) -> Self:
        """Return a copy with a new offset, fixed-effects design and random-effects designs.

        For a normal response the offset is subtracted from the responses here, once, so that the
        rounding is the same in every E-step.
        """
        rows = copy(self)
        rows.offset, rows.x = offset, np.ascontiguousarray(x)
        rows.designs = [np.ascontiguousarray(design) for design in designs]
        if self.is_normal:
            rows.offset, rows.observed = 0 * offset, self.observed.copy()
            rows.observed[0] = np.where(self.weights > 0, self.y - offset, 0)
        return rows

    def as_given(self, values: Floats) -> Floats:
        """Put values of the sorted rows back into the sample's original row order."""
        found = np.empty(len(values))
        found[self.order] = values
        return found
