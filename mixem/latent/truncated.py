"""Independent rows, each of which could be seen only within a window of its own."""

import numpy as np

from mixem._support.conditions import WEIGHTS_UNDETERMINED, Finding
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices
from mixem.data.windows import UNSEEN_CAUSE, are_unseen
from mixem.latent.base import Latent


class Truncated(Latent):
    """The weights are those of the uncut population. Its statistics are the counts, and then those
    that the rows' windows alone would let one expect. models/truncation.py has its E-step."""

    is_fused = is_sufficient = ascends = False
    may_diverge = True

    def n_statistics(self, k: int) -> int:
        return 2 * k

    def _unpacked(self, theta: Floats, statistics: Floats) -> tuple[Floats, Floats, Floats]:
        counts, expected = np.split(statistics, 2, axis=1)
        return self.layout.weights(theta), counts, np.where(expected > 0, expected, np.inf)

    @quietly
    def maximize(self, sets: Indices, theta: Floats, statistics: Floats, update: Floats) -> None:
        """This is exact where all windows are the same."""
        weights, counts, expected = self._unpacked(theta, statistics)
        counts = weights * counts / expected
        self.simplex.apply("maximize", sets, theta=theta, statistics=counts, update=update)

    @quietly
    def score(self, sets: Indices, theta: Floats, statistics: Floats, score: Floats) -> None:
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
