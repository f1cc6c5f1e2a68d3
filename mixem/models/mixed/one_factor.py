"""With one factor each group has its own integral, and nodes play the part of components."""

from functools import cache
from typing import Any

import numpy as np

from mixem._kernels.groups import integrate_groups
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

MOST_EFFECTS = 4  # in a group, for quadrature. With five, the nodes that pay are too few.
_MOST_NODES = 32_768
_MOST_ORDER = 4096  # which follows a group of only successes, at a deviation of 30
_TASK_ROWS = 512
_EFFECT_DRAWS = 4096

Rules = tuple[Floats, Floats, Indices]


def _joined(rules: list[tuple[Floats, Floats]]) -> Rules:
    nodes, weights = zip(*rules, strict=True)
    return np.hstack(nodes), np.hstack(weights), bounds_of(np.array([len(own) for own in weights]))


@cache
def _hermite_rules(q: int) -> Rules:
    """Products, each with about twice the nodes of the last, so that those before cost no more."""
    rules, size = [], max(16, 6**q)
    while (order := round(size ** (1 / q))) ** q <= _MOST_NODES and order <= _MOST_ORDER:
        line, weights = special.roots_hermitenorm(order)
        line, weights = line[weights > 1e-290], weights[weights > 1e-290]
        ratios = np.exp(np.log(weights) + line**2 / 2) / np.sqrt(2 * np.pi)
        places = np.indices([len(line)] * q).reshape(q, -1)
        rules.append((line[places].copy(), ratios[places].prod(axis=0)))
        size *= 2
    return _joined(rules)


@cache
def _normal_rule(q: int) -> Rules:
    """Two nodes on each axis have a normal's mean and covariance, and those are all it needs."""
    nodes = np.sqrt(q) * np.hstack([np.eye(q), -np.eye(q)])
    return _joined([(nodes, np.full(2 * q, np.exp(q / 2) / (2 * q)))])


class _Groups:
    def __init__(self, rows: Rows) -> None:
        self.rows, self.bounds = rows, bounds_of(np.bincount(rows.groups[0]))
        firsts = np.flatnonzero(np.diff(self.bounds[:-1] // _TASK_ROWS, prepend=-1))
        self.tasks = np.append(firsts, rows.counts[0])

    def expected(self, values: Values, **rule: Any) -> Expected:
        rows, p, q = self.rows, len(self.rows.x), len(self.rows.z)
        each, shared = integrate_groups(
            rows.link.formula, values.dispersion, rows.cells, rows.x, rows.z, rows.offset,
            values.coef, np.ascontiguousarray(values.roots[0]), self.bounds, self.tasks,
            rows.threads, **rule,
        )  # fmt: skip
        require_finite(each, shared)
        return Expected(
            each[:, 0],
            each[:, 1:3],
            each[:, 3 : 3 + p],
            [each[:, 3 + p :].reshape(-1, q, q)],
            mirrored(shared[1 + q * q :].reshape(p, p)),
            [shared[1 : 1 + q * q].reshape(q, q)],
            float(shared[0]),
        )

    def effects(self, values: Values, **rule: Any) -> Effects:
        count, q = self.rows.counts[0], len(self.rows.z)
        means, squares = np.empty((count, q)), np.empty((count, q, q))
        self.expected(values, means=means, squares=squares, **rule)
        return [(means, squares)]


class Quadrature(Integral):
    """`accuracy` is that of the whole log-likelihood."""

    def __init__(self, rows: Rows, accuracy: float) -> None:
        super().__init__(rows)
        self.groups = _Groups(rows)
        self.rule = {
            "rules": (_normal_rule if rows.is_normal else _hermite_rules)(len(rows.z)),
            "accuracy": max(accuracy / max(rows.counts[0], 1), 1e-12),
        }

    def expected(self, values: Values) -> Expected:
        found = self.groups.expected(values, **self.rule)
        return found._replace(error=0.0) if self.rows.is_normal else found

    def effects(self, values: Values) -> Effects:
        return self.groups.effects(values, **self.rule)


class ImportanceSampling(Simulation):
    """As Booth and Hobert 1999 do it, about each group's mode."""

    def __init__(self, rows: Rows, rng: Random) -> None:
        super().__init__(rows, rng)
        self.groups, self.seed, self.draws = _Groups(rows), 0, self.n_kept
        self.most_draws = max(512, int(3e8 / len(rows.y)))  # some ten seconds

    def _simulated(self, values: Values, draws: int) -> Expected:
        return self.groups.expected(values, draws=draws, replicates=REPLICATES, seed=self.seed)

    def drawn(self, values: Values, draws: int) -> Expected:
        self.seed, self.draws = int(self.rng.integers(1 << 63)), draws + draws % 2
        return self._simulated(values, self.draws)

    def expected(self, values: Values) -> Expected:
        return self._simulated(values, min(self.draws, self.n_kept))

    def effects(self, values: Values) -> Effects:
        return self.groups.effects(values, draws=_EFFECT_DRAWS)
