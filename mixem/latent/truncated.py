"""The latent structure of independent rows that are each truncated to a different window."""

import numpy as np

from mixem._kernels.structures.structure import TruncatedRows
from mixem._support.conditions import WEIGHTS_UNDETERMINED, Finding
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats
from mixem.data.windows import UNSEEN_CAUSE, are_unseen
from mixem.latent.base import Latent


class Truncated(Latent):
    """Estimates the mixing weights when each row has its own truncation window.

    The weights are those of the population before truncation. The statistics are the k counts n_c,
    and then the k counts e_c that would be expected from the rows' windows alone.
    models/truncation.py has the E-step, and _kernels/structures/truncated.pxi the M-step.
    """

    is_fused = is_sufficient = ascends = False
    may_diverge = True
    _table = TruncatedRows

    def n_statistics(self, k: int) -> int:
        return 2 * k

    @quietly
    def conditions(self, theta: Floats, statistics: Floats, unit: Floats) -> Array:
        seen = np.split(statistics, 2, axis=1)[1] / self.layout.weights(theta)
        return WEIGHTS_UNDETERMINED * are_unseen(np.log(seen))

    def undetermined(self, theta: Floats, statistics: Floats, unit: Floats) -> list[Finding]:
        if not (unseen := self.conditions(theta, statistics, unit)[0] > 0).any():
            return []
        masks = dict.fromkeys(self.layout.shapes.keys() - self.layout.shared, unseen)
        return [Finding(self.layout.entries(masks | {"weights": unseen | True}), UNSEEN_CAUSE)]
