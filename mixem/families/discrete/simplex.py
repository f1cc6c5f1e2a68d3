"""The steps of categorical and multinomial components, whose probabilities lie on simplices.

They find the probabilities on the boundary, and the levels that never occur.
"""

import numpy as np

from mixem._kernels.families.discrete import least_probability
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.families.bound import Binding
from mixem.families.encoded import Encoded, EncodedSteps


def count_unseen(p: Floats, used: Mask, fixed: Mask | None) -> Indices:
    """Count, for each model, the free probabilities of levels that never occur.

    `p` is `(models, k, groups, levels)`. A level in `used` never occurs if its probability is at
    the lower limit in every component that is not `fixed`.
    """
    p = p if fixed is None else p[:, ~fixed]
    is_unseen = (p <= 2 * least_probability).all(axis=1) & used
    unseen: Indices = is_unseen.sum(axis=(1, 2)) * p.shape[1]
    return unseen


class SimplexSteps(EncodedSteps):
    """The EM steps of a family whose parameter is groups of probabilities that each sum to one.

    A Categorical has a group for each column, and a Multinomial has a single group.
    """

    def __init__(self, family: Encoded, binding: Binding, used: Mask) -> None:
        """Bind the family. `used` is a mask `(groups, levels)` of the levels that each group
        has."""
        super().__init__(family, binding)
        self.used = used
        self.n_unidentified += (self.average == 0).sum(axis=1) * binding.free("p").sum()

    def grouped(self, theta: Array) -> Array:
        """Return a view `(models, k, groups, levels)` of the probabilities in the parameter
        vectors."""
        return theta[:, self.layout.k :].reshape(len(theta), self.layout.k, *self.used.shape)

    def spread(self, sums: Floats) -> Floats:
        """Expand a last axis over the levels in use into two axes `(groups, levels)`, padded with
        zeros."""
        grouped = np.zeros((*sums.shape[:-1], *self.used.shape))
        grouped[..., self.used] = sums
        return grouped
