"""Combines several SciPy distributions into one that has an axis over the components."""

from typing import Any

import numpy as np

from mixem._support.types import Floats, Indices


class Stacked:
    """Several distributions as one, whose `cdf`, `sf` and `ppf` have a last axis over the
    components.

    `places` lists the components of each member. By default member c is component c.
    """

    def __init__(self, members: list[Any], places: list[Indices] | None = None) -> None:
        self.members = members
        self.places = places or [np.array([c]) for c in range(len(members))]

    def _each(self, method: str, x: Floats) -> Floats:
        values = np.empty((*x.shape[:-1], sum(map(len, self.places))))
        for member, place in zip(self.members, self.places, strict=True):
            values[..., place] = getattr(member, method)(x)
        return values

    def cdf(self, x: Floats) -> Floats:
        return self._each("cdf", x)

    def sf(self, x: Floats) -> Floats:
        return self._each("sf", x)

    def ppf(self, q: Floats) -> Floats:
        return self._each("ppf", q)
