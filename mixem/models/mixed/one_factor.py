"""The E-step of a mixed model with one grouping factor, by quadrature or importance sampling.

Each group has a separate integral, whose nodes play the part of a mixture's components.
"""

from functools import cache
from typing import Any

import numpy as np

from mixem._kernels.mixed.groups import integrate_groups
from mixem._support.gram import mirrored
from mixem._support.numerics import special
from mixem._support.types import Floats, Indices, Random
from mixem.data.batch import bounds_of
from mixem.models.mixed.integral import (
    REPLICATES,
    Effects,
    Expected,
    Integral,
    Simulation,
    Values,
    require_finite,
)
from mixem.models.mixed.rows import Rows

MOST_EFFECTS = 5  # per group, for quadrature. With more, too few nodes are left for each effect.
# The orders of the Gauss-Hermite rules. They grow slowly at first, since a product rule multiplies
# the numbers of nodes. The last order is enough for a group of only successes, when the random
# effect has a standard deviation of 30.
_ORDERS = [*range(2, 17, 2), 20, *(base << power for power in range(3, 11) for base in (3, 4))]
_EFFECT_DRAWS = 4096


@cache
def hermite_rules() -> tuple[Floats, Floats, Indices]:
    """Return the Gauss-Hermite rules of all orders, concatenated: their nodes, their weights
    divided by the normal density, and the index at which each rule begins.
    """
    lines, ratios = [], []
    for order in _ORDERS:
        line, weights = special.roots_hermitenorm(order)
        lines.append(line[kept := weights > 1e-290])
        ratios.append(np.exp(np.log(weights[kept]) + lines[-1] ** 2 / 2) / np.sqrt(2 * np.pi))
    return np.hstack(lines), np.hstack(ratios), bounds_of(np.array([len(nodes) for nodes in lines]))


class _Groups:
    """A wrapper of the kernel that integrates each group. `rule` selects quadrature or draws."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.bounds = rows, bounds_of(np.bincount(rows.groups[0]))

    def expected(self, values: Values, **rule: Any) -> Expected:
        rows, p, q = self.rows, len(self.rows.x), len(self.rows.z)
        each, shared = integrate_groups(
            rows.link.formula, values.dispersion, rows.observed, rows.x, rows.z, rows.offset,
            values.coef, np.ascontiguousarray(values.roots[0]), self.bounds, rows.threads, **rule,
        )  # fmt: skip
        require_finite(each, shared)
        return Expected(
            each[:, 0],
            each[:, 1:3],
            each[:, 3 : 3 + p],
            [each[:, 3 + p :].reshape(-1, q, q)],
            mirrored(shared[1 + q * q :].reshape(p, p)),
            [shared[1 : 1 + q * q].reshape(q, q)],
        )

    def effects(self, values: Values, **rule: Any) -> Effects:
        count, q = self.rows.counts[0], len(self.rows.z)
        means, squares = np.empty((count, q)), np.empty((count, q, q))
        self.expected(values, means=means, squares=squares, **rule)
        return [(means, squares)]


class Quadrature(Integral):
    """The E-step of one factor by adaptive Gauss-Hermite quadrature, or exact for a normal
    response.

    `accuracy` is the tolerated error in the total log-likelihood.
    """

    def __init__(self, rows: Rows, accuracy: float) -> None:
        super().__init__(rows)
        self.groups = _Groups(rows)
        self.rule: dict[str, Any] = {}
        if not rows.is_normal:
            each = max(accuracy / (max(rows.counts[0], 1) * len(rows.z)), 1e-12)
            self.rule = {"rules": hermite_rules(), "accuracy": each}

    def expected(self, values: Values) -> Expected:
        return self.groups.expected(values, **self.rule)

    def effects(self, values: Values) -> Effects:
        if self.rows.is_normal or len(self.rows.z) == 1:
            return self.groups.effects(values, **self.rule)
        # Align the rules with the covariance's principal axes, so that an axis of little variance
        # takes few nodes.
        axes, deviations, turn = np.linalg.svd(values.roots[0])
        turned = values._replace(roots=[axes * deviations])
        ((means, squares),) = self.groups.effects(turned, **self.rule)
        return [(means @ turn, turn.T @ squares @ turn)]


class ImportanceSampling(Simulation):
    """The E-step of one factor by importance sampling about each group's posterior mode, as in
    Booth and Hobert 1999.
    """

    least_draws = 16  # with four, the ratio estimator's bias is as large as its Monte Carlo error

    def __init__(self, rows: Rows, rng: Random) -> None:
        super().__init__(rows, rng)
        self.groups, self.seed, self.draws = _Groups(rows), 0, self.n_kept
        self.most_draws = max(
            512, int(2e8 / (len(rows.y) + 10 * len(rows.z) * rows.counts[0]))
        )  # about ten seconds per E-step

    def _simulated(self, values: Values, draws: int) -> Expected:
        return self.groups.expected(values, draws=draws, replicates=REPLICATES, seed=self.seed)

    def drawn(self, values: Values, draws: int) -> Expected:
        self.seed, self.draws = int(self.rng.integers(1 << 63)), draws + draws % 2
        return self._simulated(values, self.draws)

    def expected(self, values: Values) -> Expected:
        return self._simulated(values, min(self.draws, self.n_kept))

    def effects(self, values: Values) -> Effects:
        return self.groups.effects(values, draws=_EFFECT_DRAWS)
