"""The stationary distribution of Markov chains, and its slope, for a batch of them.

States are eliminated one by one, without a subtraction (Grassmann, Taksar and Heyman 1985). So a
chain that is all but reducible loses no digits.
"""

import numpy as np

from mixem._support.types import Floats

_RARE = 1e-100  # far below any transition that a fit keeps


class Elimination:
    """Of (models, k, k) irreducible chains."""

    def __init__(self, transition: Floats) -> None:
        self.steps, k = transition.copy(), transition.shape[-1]
        steps, self.exits = self.steps, np.ones(transition.shape[:2])
        for n in range(k - 1, 0, -1):
            self.exits[:, n] = steps[:, n, :n].sum(axis=1)
            steps[:, :n, n] /= self.exits[:, n, None]
            steps[:, :n, :n] += steps[:, :n, n, None] * steps[:, n, None, :n]
        self.stationary = shares = np.ones(transition.shape[:2])
        for n in range(1, k):
            shares[:, n] = (shares[:, :n] * steps[:, :n, n]).sum(axis=1)
            shares[:, : n + 1] /= shares[:, : n + 1].sum(axis=1, keepdims=True)

    def values(self, rewards: Floats) -> Floats:
        """Each state's worth h, up to a constant. A change d of the transitions changes the mean
        reward by stationary' d h."""
        steps, k = self.steps, rewards.shape[1]
        values: Floats = rewards - (self.stationary * rewards).sum(axis=1, keepdims=True)
        for n in range(k - 1, 0, -1):
            values[:, :n] += steps[:, :n, n] * values[:, n, None]
        values[:, 0] = 0
        for n in range(1, k):
            values[:, n] += (steps[:, n, :n] * values[:, :n]).sum(axis=1)
            values[:, n] /= self.exits[:, n]
        return values


def long_run(initial: Floats, transition: Floats) -> Floats:
    """The shares of time in the states. If several distributions are stationary, it is the one
    that `initial` leads to, as a chain that very seldom starts again would find."""
    k = initial.shape[-1]
    again = _RARE * (initial.reshape(-1, 1, k) + _RARE)
    shares = Elimination(transition.reshape(-1, k, k) + again).stationary
    return np.where(shares < 1e10 * _RARE, 0, shares).reshape(initial.shape)
