"""The latent structure of independent rows that are each truncated to a different window."""

import numpy as np

from mixem._support.conditions import WEIGHTS_UNDETERMINED, Finding
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices
from mixem.data.windows import UNSEEN_CAUSE, are_unseen
from mixem.latent.base import Latent


class Truncated(Latent):
    """Estimates the mixing weights when each row has its own truncation window.

    The weights are those of the population before truncation. The statistics are the k counts n_c,
    and then the k counts e_c that would be expected from the rows' windows alone.
    models/truncation.py has the E-step.
    """

    is_fused = is_sufficient = ascends = False
    may_diverge = True

    def n_statistics(self, k: int) -> int:
        return 2 * k

    def _unpacked(self, theta: Floats, statistics: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the weights, the counts, and the counts expected from the windows alone, with
        infinity in place of an expected count of zero."""
        counts, expected = np.split(statistics, 2, axis=1)
        return self.layout.weights(theta), counts, np.where(expected > 0, expected, np.inf)

    @quietly
    def maximize(self, sets: Indices, theta: Floats, statistics: Floats, update: Floats) -> None:
        """Update each weight w_c in proportion to w_c * count_c / expected_c.

        This is the exact maximum if all rows have the same window.
        """
        weights, counts, expected = self._unpacked(theta, statistics)
        counts = weights * counts / expected
        self.simplex.apply("maximize", sets, theta=theta, statistics=counts, update=update)

    @quietly
    def score(self, sets: Indices, theta: Floats, statistics: Floats, score: Floats) -> None:
        """Write the gradient in each weight w_c into `score`: (count_c - expected_c) / w_c."""
        weights, counts, expected = self._unpacked(theta, statistics)
        self.layout.weights(score)[:] = np.where(
            expected < np.inf, (counts - expected) / weights, 0
        )

    @quietly
    def precondition(
        self, sets: Indices, theta: Floats, statistics: Floats, vector: Floats
    ) -> None:
        (weights, _, expected), part = (
            self._unpacked(theta, statistics),
            self.layout.weights(vector),
        )
        logs = weights * (part - (weights * part).sum(axis=1, keepdims=True)) / expected
        part[:] = weights * (logs - (weights * logs).sum(axis=1, keepdims=True))

    @quietly
    def conditions(self, theta: Floats, statistics: Floats, unit: Floats) -> Array:
        seen = np.split(statistics, 2, axis=1)[1] / self.layout.weights(theta)
        return WEIGHTS_UNDETERMINED * are_unseen(np.log(seen))

    def undetermined(self, theta: Floats, statistics: Floats, unit: Floats) -> list[Finding]:
        if not (unseen := self.conditions(theta, statistics, unit)[0] > 0).any():
            return []
        masks = dict.fromkeys(self.layout.shapes.keys() - self.layout.shared, unseen)
        return [Finding(self.layout.entries(masks | {"weights": unseen | True}), UNSEEN_CAUSE)]
