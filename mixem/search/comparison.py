"""What one fit in a model selection knows about the other candidate models."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices
from mixem.search import policy


@dataclass(frozen=True)
class Comparison:
    """The results of other candidate models that guide one fit in a model selection.

    Arrays have a row for each data set.
    """

    # The best criterion so far, if the model is only being screened. It then gets no moves, and its
    # starts may be dropped unless they are heading for a criterion within `margin` of this value.
    bar: Floats | None = None
    is_aic: bool = False  # otherwise the criterion is BIC, or one that is never below BIC
    # Parameter vectors to start from: fits of the same family with the same k, or with one
    # component more or fewer. A row is NaN if its data set has no such fit.
    earlier: Floats | None = None
    layout: Layout | None = None  # the layout of `earlier`
    # A cache of starting centers for untransformed rows, which do not depend on the family.
    centers: dict[Any, tuple[Floats, Floats]] = field(default_factory=dict)
    first: int = 0  # the index of the first of these data sets in the whole batch

    def part(self, first: int, stop: int) -> Self:
        """Return the comparison for the data sets from `first` up to `stop`."""
        bar, earlier = (
            None if values is None else values[first:stop] for values in (self.bar, self.earlier)
        )
        return replace(self, bar=bar, earlier=earlier, first=self.first + first)

    def to_beat(self, sets: Indices, n_params: Indices, n: Floats, k: int) -> Floats:
        """Return the log-likelihood that a screened model needs in order to remain a candidate.

        The criterion is penalty - 2 log-likelihood, so this is (penalty - bar - margin) / 2.
        """
        assert self.bar is not None
        penalty: Floats = n_params[sets].astype(float) * (2.0 if self.is_aic else np.log(n[sets]))
        needed: Floats = (penalty - self.bar[sets] - margin(penalty, k)) / 2
        return needed


def margin(penalty: Floats, k: int | Indices) -> Floats:
    """Return how far the full search may lower the criterion of a model that was only screened.

    `penalty` is the criterion's penalty for the whole model, which has k components.
    """
    return np.maximum(policy.SEARCH_GAIN * penalty / k, policy.LEAST_SEARCH_GAIN)
