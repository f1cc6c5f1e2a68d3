"""A Sample as the rows of a mixed model, in the form that the kernels take."""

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
    """Not by BLAS, whose threads would change the bits, and then spin beside the kernels'."""
    total: Floats = np.einsum("p,pn->n", weights, lines)
    return total


def check_fields(sample: Sample, response: Family) -> None:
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
    for fault in response._outside(sample):
        if found := sample._first_entry(fault.cells):
            raise ValueError(f"{fault.demand}, but {found}")


def design(sample: Sample, terms: Terms | None) -> Floats:
    """A line for the intercept, and one for each term."""
    columns, ones = covariates_of(sample, terms), np.ones((1, len(sample)))
    return ones if columns is None else np.vstack([ones, columns.T])


def sorted_numbers(keys: Array) -> Indices:
    """From 0, in the order of the sorted keys. Keys of unlike types keep their own order."""
    numbers = key_numbers(keys)
    if keys.dtype != object:
        return numbers
    try:
        return keys[np.unique(numbers, return_index=True)[1]].argsort().argsort()[numbers]
    except TypeError:
        return numbers


class Rows:
    """Sorted by the first factor. The predictor is `offset + coef @ x`, plus `effects @ design`
    for each factor, of which the first has `z`. A missing response has no weight."""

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
        self.counts = [int(own.max(initial=-1)) + 1 for own in groups]
        self.sizes = self.link.sizes(sample)[self.order]
        y, weights = sample.x[self.order, 0].astype(float), sample._weights[self.order]
        is_seen = ~np.isnan(y) & (weights > 0) & (self.sizes > 0)
        self.y, sizes = np.where(is_seen, y, 1), np.where(is_seen, self.sizes, 1)
        self.cells = np.array([self.link.encoded(self.y, sizes)[0], sizes, weights * is_seen])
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
        return self.cells[2]  # type: ignore[no-any-return]

    @property
    def widths(self) -> list[int]:
        """How many effects a group of each factor has."""
        return [len(design) for design in self.designs]

    def rebased(self, offset: Floats, x: Floats, designs: list[Floats]) -> Self:
        """A normal response gives up the offset once, so that its rounding is always the same."""
        rows = copy(self)
        rows.offset, rows.x = offset, np.ascontiguousarray(x)
        rows.designs = [np.ascontiguousarray(design) for design in designs]
        if self.is_normal:
            rows.offset, rows.cells = 0 * offset, self.cells.copy()
            rows.cells[0] = np.where(self.weights > 0, self.y - offset, 0)
        return rows

    def as_given(self, values: Floats) -> Floats:
        found = np.empty(len(values))
        found[self.order] = values
        return found
