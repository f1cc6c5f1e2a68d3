"""What a fit in a selection is told of the other models."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices
from mixem.search import policy


@dataclass(frozen=True)
class Comparison:
    """Arrays have a row for each data set."""

    # It is only screened: it gets no moves, and its starts may be dropped unless they are heading
    # for a criterion within the margin of this one, the best so far.
    bar: Floats | None = None
    is_aic: bool = False  # else the criterion is BIC, or never lower than that
    # Fits of the same family to start from, with up to one component more or fewer. NaN for none.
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

    def to_beat(self, sets: Indices, n_params: Indices, n: Floats, k: int) -> Floats:
        """The log-likelihood at which a model may win."""
        assert self.bar is not None
        penalty: Floats = n_params[sets].astype(float) * (2.0 if self.is_aic else np.log(n[sets]))
        needed: Floats = (penalty - self.bar[sets] - margin(penalty, k)) / 2
        return needed


def margin(penalty: Floats, k: int | Indices) -> Floats:
    """By how much the whole search may lower a screened model's criterion."""
    return np.maximum(policy.SEARCH_GAIN * penalty / k, policy.LEAST_SEARCH_GAIN)
