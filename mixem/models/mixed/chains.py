"""The Monte Carlo E-step for crossed random effects, by Hamiltonian Monte Carlo (HMC).

The chains move in coordinates w that are whitened about the posterior mode, so that

    log posterior(w) = constant - |w|^2 / 2 + excess(w).

The "excess" is the log-ratio of the posterior to its normal approximation. The normal part of the
dynamics is an exact rotation, and only the excess needs numerical steps (Shahbaba and others 2014).
After a quarter turn, a chain is nearly independent of its previous position.
"""

from collections.abc import Iterator

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Random
from mixem.models.mixed.crossed import Crossing, Laplace, Sums
from mixem.models.mixed.integral import REPLICATES, Effects, Expected, Simulation, Values
from mixem.models.mixed.rows import Rows

_ACCEPTED = 0.75  # the target acceptance rate; below it, each trajectory takes more steps
_MOST_STEPS = 64
_WARM_UP = 4  # HMC iterations that must reach that rate, after the target distribution changes
_EFFECT_DRAWS = 256
# HMC iterations after the warm-up, so that a single draw is independent of the start.
_MOVES_TO_FORGET = 16
_MOST_WORK = 2e7  # rows times draws in one E-step: some ten seconds
# Gauss-Legendre nodes on the path from the approximation to the posterior. They are cubed, since
# the mean excess rises steeply at first where the posterior has a sharp edge.
_PATH_NODES = 8


class Chains(Simulation):
    """The Monte Carlo E-step of a mixed model with several factors: one HMC chain per replicate."""

    least_draws = 4

    def __init__(self, rows: Rows, rng: Random) -> None:
        super().__init__(rows, rng)
        self.crossing, self.steps = Crossing(rows), 2
        pattern = self.crossing.pattern
        self.points = np.zeros((REPLICATES, pattern.size))
        self.kept: list[tuple[Floats, Floats]] = []  # draws kept for reweighting, with their excess
        # An entry of the Cholesky factor costs a twentieth as much as a row.
        self.most_draws = max(
            512, int(_MOST_WORK / (len(rows.y) + pattern.columns.n_values / 20 + 500))
        )

    @quietly
    def _move(self, laplace: Laplace, share: float, excess: Floats, gradient: Floats) -> float:
        """Take one HMC iteration in every chain, and return the mean acceptance probability.

        The target is exp(-|w|^2 / 2 + share * excess(w)). The arrays `excess` and `gradient` hold
        the excess and its gradient at the current points, and are updated in place.
        """
        points, momentum = self.points, self.rng.standard_normal(self.points.shape)
        before = ((points**2).sum(axis=1) + (momentum**2).sum(axis=1)) / 2 - share * excess
        angle = self.rng.uniform(0.8, 1.2, (REPLICATES, 1)) * np.pi / (2 * self.steps)
        cos, sin, kick = np.cos(angle), np.sin(angle), share * np.tan(angle / 2)
        new_excess, new_gradient = excess, gradient
        for step in range(self.steps):
            momentum += (2 if step else 1) * kick * new_gradient
            points, momentum = cos * points + sin * momentum, cos * momentum - sin * points
            new_excess, new_gradient = laplace.excess(points)
        momentum += kick * new_gradient
        after = ((points**2).sum(axis=1) + (momentum**2).sum(axis=1)) / 2 - share * new_excess
        acceptance = np.nan_to_num(np.exp(np.minimum(before - after, 0)))
        taken = self.rng.random(REPLICATES) < acceptance
        self.points = np.where(taken[:, None], points, self.points)
        excess[taken], gradient[taken] = new_excess[taken], new_gradient[taken]
        return float(acceptance.mean())

    def _run(self, laplace: Laplace, draws: int, share: float = 1.0) -> Iterator[Floats]:
        """Tune the number of steps, then yield each chain's excess after each of `draws`
        iterations.

        `share` multiplies the excess in the target: 0 is the normal approximation, 1 the posterior.
        """
        excess, gradient = laplace.excess(self.points)
        # Restart at the mode any chain that is far in a tail of the new target: it would never
        # move.
        if (is_lost := ~(excess > np.nanmax(excess, initial=0) - 50 - len(gradient[0]))).any():
            self.points = np.where(is_lost[:, None], 0, self.points)
            excess, gradient = laplace.excess(self.points)
        self.steps = max(2, self.steps * 3 // 4)
        while (
            np.mean([self._move(laplace, share, excess, gradient) for _ in range(_WARM_UP)])
            < _ACCEPTED
            and self.steps < _MOST_STEPS
        ):
            self.steps += (self.steps + 1) // 2
        for _ in range(draws):
            self._move(laplace, share, excess, gradient)
            yield excess

    def _means(self, laplace: Laplace, draws: int) -> Sums:
        """Return each chain's mean of the E-step terms over `draws` new draws, and keep up to
        `n_kept` of the draws for `expected`.
        """
        totals: list[Floats] = [np.zeros(1)] * len(Sums._fields)
        self.kept = []
        for number, _ in enumerate(self._run(laplace, draws)):
            excess, terms = laplace.weighed(self.points)
            totals = [total + term / draws for total, term in zip(totals, terms, strict=True)]
            if number % -(-draws // self.n_kept) == 0:
                self.kept.append((self.points, excess))
        return Sums(*totals)

    def drawn(self, values: Values, draws: int) -> Expected:
        laplace = Laplace(self.crossing, values)
        return laplace.expected(self._means(laplace, draws))

    def expected(self, values: Values) -> Expected:
        """Return the E-step's expectations at `values`, by importance reweighting of the kept
        draws.

        The draws keep their whitened coordinates, so they move with the mode. Each has the weight
        exp(new excess - old excess).
        """
        laplace, mass = Laplace(self.crossing, values), 0.0
        totals: list[Floats] = [np.zeros(1)] * len(Sums._fields)
        for points, before in self.kept:
            excess, terms = laplace.weighed(points)
            weights = np.exp(excess - before)[:, None]
            totals = [
                total + (weights * term).sum(axis=0, keepdims=True)
                for total, term in zip(totals, terms, strict=True)
            ]
            mass += weights.sum()
        found = laplace.expected(Sums(*(total / mass for total in totals)))
        found.log_likelihood[:] += np.log(mass / (REPLICATES * len(self.kept)))
        return found

    def log_likelihoods(self, values: Values, draws: int) -> Floats:
        """Estimate the log-likelihood in each chain by path sampling (Gelman and Meng 1998).

            log L = log L_Laplace + integral from 0 to 1 of E_t[excess] dt,

        where E_t is the mean under the target exp(-|w|^2 / 2 + t excess(w)).
        """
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
        """Return the random effects' part of each row's predictor, for one posterior draw."""
        laplace = Laplace(self.crossing, values)
        point = self.rng.standard_normal((1, len(laplace.mode)))
        if not self.rows.is_normal:  # for a normal response, the approximation is exact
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
        pooled = Sums(*(by_chain.mean(axis=0, keepdims=True) for by_chain in means))
        return [(mean[0], square[0]) for mean, square in laplace.moments(pooled)]
