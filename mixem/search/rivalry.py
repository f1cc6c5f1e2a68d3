"""What a fit in a selection is told of the other models."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices


@dataclass(frozen=True)
class Rivalry:
    """Arrays have a row for each data set."""

    # It is only screened: it gets no moves, and its starts are dropped unless they are heading for
    # a criterion below this bar.
    bar: Floats | None = None
    is_aic: bool = False  # else the criterion is BIC, or never lower than that
    # Fits of the same family to start from, with as many components or one fewer. NaN for none.
    earlier: Floats | None = None
    layout: Layout | None = None  # of those
    # Starting centers do not depend on the family, so those of the rows as given are kept here.
    centers: dict[Any, tuple[Floats, Floats]] = field(default_factory=dict)
    first: int = 0  # of its sets, among all

    def part(self, first: int, stop: int) -> Self:
        bar, earlier = (
            None if own is None else own[first:stop] for own in (self.bar, self.earlier)
        )
        return replace(self, bar=bar, earlier=earlier, first=self.first + first)

    def to_beat(self, sets: Indices, n_params: Indices, n: Floats) -> Floats:
        """The log-likelihood at which a model reaches the bar."""
        assert self.bar is not None
        needed: Floats = (
            n_params[sets] * (2 if self.is_aic else np.log(n[sets])) - self.bar[sets]
        ) / 2
        return needed
