"""SciPy distributions side by side."""

from typing import Any

import numpy as np

from mixem._support.types import Floats, Indices


class Stacked:
    """Several distributions as one with a component axis.

    `places` are each one's components, by default one each and in order.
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
