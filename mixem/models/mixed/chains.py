"""Markov chains of crossed effects, by Hamiltonian Monte Carlo.

They move in coordinates that are whitened about the mode. There the normal approximation's part of
the motion is a rotation, and only the excess over it needs steps (Shahbaba and others 2014). After
a quarter turn, a chain is nearly independent of where it was.
"""

from collections.abc import Iterator

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Random
from mixem.models.mixed.crossed import Crossing, Laplace, Sums
from mixem.models.mixed.integral import REPLICATES, Effects, Expected, Simulation, Values
from mixem.models.mixed.rows import Rows

_ACCEPTED = 0.75  # of the moves, below which they take more steps
_MOST_STEPS = 64
_WARM_UP = 4  # moves that are accepted that often, after a change of the target
_EFFECT_DRAWS = 256
_MOVES_TO_FORGET = 16  # after the warm-up, for a single draw that owes nothing to the start
_MOST_WORK = 2e7  # rows times draws in one E-step: some ten seconds
# Of the path from the approximation to the posterior. Its nodes are cubed, since the mean excess
# rises steeply at first where the posterior has a wall.
_PATH_NODES = 8


class Chains(Simulation):
    least_draws = 4

    def __init__(self, rows: Rows, rng: Random) -> None:
        super().__init__(rows, rng)
        self.crossing, self.steps = Crossing(rows), 2
        pattern = self.crossing.pattern
        self.points = np.zeros((REPLICATES, pattern.size))
        self.kept: list[tuple[Floats, Floats]] = []  # points, and their excess
        # An entry of the factor costs a twentieth of a row.
        self.most_draws = max(
            512, int(_MOST_WORK / (len(rows.y) + pattern.columns.n_values / 20 + 500))
        )

    @quietly
    def _move(self, laplace: Laplace, share: float, excess: Floats, push: Floats) -> float:
        """Under that share of the excess, which is kept up in place. Returns the mean chance."""
        points, momentum = self.points, self.rng.standard_normal(self.points.shape)
        before = ((points**2).sum(axis=1) + (momentum**2).sum(axis=1)) / 2 - share * excess
        angle = self.rng.uniform(0.8, 1.2, (REPLICATES, 1)) * np.pi / (2 * self.steps)
        cos, sin, kick = np.cos(angle), np.sin(angle), share * np.tan(angle / 2)
        new_excess, new_push = excess, push
        for step in range(self.steps):
            momentum += (2 if step else 1) * kick * new_push
            points, momentum = cos * points + sin * momentum, cos * momentum - sin * points
            new_excess, new_push = laplace.excess(points)
        momentum += kick * new_push
        after = ((points**2).sum(axis=1) + (momentum**2).sum(axis=1)) / 2 - share * new_excess
        chance = np.nan_to_num(np.exp(np.minimum(before - after, 0)))
        taken = self.rng.random(REPLICATES) < chance
        self.points = np.where(taken[:, None], points, self.points)
        excess[taken], push[taken] = new_excess[taken], new_push[taken]
        return float(chance.mean())

    def _run(self, laplace: Laplace, draws: int, share: float = 1.0) -> Iterator[Floats]:
        """Yields the excess after each move."""
        excess, push = laplace.excess(self.points)
        # A chain that the new target has left far in a tail would never move.
        if (is_lost := ~(excess > np.nanmax(excess, initial=0) - 50 - len(push[0]))).any():
            self.points = np.where(is_lost[:, None], 0, self.points)
            excess, push = laplace.excess(self.points)
        self.steps = max(2, self.steps * 3 // 4)
        while (
            np.mean([self._move(laplace, share, excess, push) for _ in range(_WARM_UP)]) < _ACCEPTED
            and self.steps < _MOST_STEPS
        ):
            self.steps += (self.steps + 1) // 2
        for _ in range(draws):
            self._move(laplace, share, excess, push)
            yield excess

    def _means(self, laplace: Laplace, draws: int) -> Sums:
        totals: list[Floats] = [np.zeros(1)] * len(Sums._fields)
        self.kept = []
        for number, _ in enumerate(self._run(laplace, draws)):
            excess, terms = laplace.weighed(self.points)
            totals = [total + own / draws for total, own in zip(totals, terms, strict=True)]
            if number % -(-draws // self.n_kept) == 0:
                self.kept.append((self.points, excess))
        return Sums(*totals)

    def drawn(self, values: Values, draws: int) -> Expected:
        laplace = Laplace(self.crossing, values)
        return laplace.expected(self._means(laplace, draws))

    def expected(self, values: Values) -> Expected:
        """The kept points go along with the mode, and are weighed by the change of their excess."""
        laplace, mass = Laplace(self.crossing, values), 0.0
        totals: list[Floats] = [np.zeros(1)] * len(Sums._fields)
        for points, before in self.kept:
            excess, terms = laplace.weighed(points)
            weights = np.exp(excess - before)[:, None]
            totals = [
                total + (weights * own).sum(axis=0, keepdims=True)
                for total, own in zip(totals, terms, strict=True)
            ]
            mass += weights.sum()
        found = laplace.expected(Sums(*(total / mass for total in totals)))
        found.log_likelihood[:] += np.log(mass / (REPLICATES * len(self.kept)))
        return found

    def log_likelihoods(self, values: Values, draws: int) -> Floats:
        """By path sampling (Gelman and Meng 1998): the integral of the mean excess over its
        share."""
        laplace = Laplace(self.crossing, values)
        found = np.full(REPLICATES, laplace.log_likelihood)
        nodes, weights = np.polynomial.legendre.leggauss(_PATH_NODES)
        for node, weight in zip(
            (1 - nodes) / 2, 1.5 * weights * ((1 - nodes) / 2) ** 2, strict=True
        ):
            count = max(8, round(weight * draws))
            for excess in self._run(laplace, count, node**3):
                found += weight / count * excess
        return found

    def drawn_predictor(self, values: Values) -> Floats:
        """The effects' part of each row's predictor, at one draw from their posterior."""
        laplace = Laplace(self.crossing, values)
        point = self.rng.standard_normal((1, len(laplace.mode)))
        if not self.rows.is_normal:  # for which the approximation is exact
            for _ in self._run(laplace, _MOVES_TO_FORGET):
                point = self.points[:1]
            if not point.any():
                raise np.linalg.LinAlgError(
                    "the random effects cannot be drawn, as their posterior is too far from normal"
                )
        shift = laplace.pattern.columns.solved(laplace.factor, point, True)[0]
        return laplace._predictor(laplace.mode + shift)

    def effects(self, values: Values) -> Effects:
        laplace = Laplace(self.crossing, values)
        means = self._means(laplace, min(_EFFECT_DRAWS, self.most_draws))
        pooled = Sums(*(own.mean(axis=0, keepdims=True) for own in means))
        return [(mean[0], square[0]) for mean, square in laplace.moments(pooled)]
