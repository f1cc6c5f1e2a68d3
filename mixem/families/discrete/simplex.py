"""What is diagnosed in groups of probabilities that each sum to one."""

import numpy as np

from mixem._kernels.families.discrete import least_probability
from mixem._support.conditions import shares_on_boundary
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.families.encoded import Encoded, EncodedSteps
from mixem.families.steps import Binding, State


def count_unseen(p: Floats, used: Mask, fixed: Mask | None) -> Indices:
    """Of p (models, k, groups, levels): the free entries of levels that no free component has."""
    p = p if fixed is None else p[:, ~fixed]
    is_unseen = (p <= 2 * least_probability).all(axis=1) & used
    unseen: Indices = is_unseen.sum(axis=(1, 2)) * p.shape[1]
    return unseen


class SimplexSteps(EncodedSteps):
    def __init__(self, family: Encoded, binding: Binding, used: Mask) -> None:
        """`used` is (groups, levels)."""
        super().__init__(family, binding)
        self.used = used
        self.n_unidentified += (self.average == 0).sum(axis=1) * binding.free("p").sum()

    def grouped(self, theta: Array) -> Array:
        """A view (models, k, groups, levels) of the probabilities."""
        return theta[:, self.layout.k :].reshape(len(theta), self.layout.k, *self.used.shape)

    def spread(self, sums: Floats) -> Floats:
        """From a last axis over the levels in use to two, (groups, levels)."""
        grouped = np.zeros((*sums.shape[:-1], *self.used.shape))
        grouped[..., self.used] = sums
        return grouped

    def on_boundary(self, sets: Indices, at: State) -> Mask:
        p, found = self.grouped(at.theta), np.zeros(at.theta.shape, bool)
        totals = at.cache.reshape(p.shape).sum(axis=-1, keepdims=True)
        trials = totals / self.data_summary.row_weight[sets, None, None, None]
        is_seen = self.spread(self.average[sets, None]) > 0
        self.grouped(found)[:] = shares_on_boundary(p, trials, is_seen)
        return found
