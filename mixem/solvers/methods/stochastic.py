"""Stochastic and Monte Carlo EM (NKM 4.1)."""

from dataclasses import dataclass

import numpy as np

from mixem._support import checks
from mixem._support.types import Floats, Indices
from mixem.solvers.base import MixtureMap, Point, Problem, Run, Solver
from mixem.solvers.methods.quasi_newton import Auto

_MOST_DRAWS = 10**9


@dataclass(frozen=True, kw_only=True)
class Stochastic(Solver):
    """Stochastic or Monte Carlo EM, whose E-step draws each row's component at random.

    The noise can carry the fit away from a poor local optimum. Such a chain never settles, so after
    `iterations` it returns to the best point that it has visited, and finishes from there as "auto"
    does. On a `Potts` field, a draw is one sweep of the Gibbs sampler, and an iteration has up to
    200 of them. The fit then finishes from its last point, and keeps the neighbours' last labels.

    Parameters
    ----------
    draws
        The number of draws per row and iteration. One is stochastic EM, and more are Monte Carlo
        EM.
    growth
        The factor by which the number of draws grows from one iteration to the next.
    iterations
        The number of stochastic iterations.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 4.1.

    Examples
    --------
    >>> import mixem
    >>> method = mixem.solvers.Stochastic(iterations=20)
    >>> round(mixem.fit(mixem.datasets.faithful(), k=2, method=method).log_likelihood, 2)
    -1130.26
    """

    __module__ = "mixem.solvers"
    _name = "stochastic"
    _needs_rows = _draws = True
    draws: int = 1
    growth: float = 1.0
    iterations: int = 100

    def __post_init__(self) -> None:
        checks.integer("draws", self.draws, 1)
        checks.number("growth", self.growth, 1)
        checks.integer("iterations", self.iterations, 1)

    def _start(self, problem: Problem) -> Run:
        return _Run(self._mixture(problem), self)


class _Run(Run):
    """A chain of stochastic EM steps, followed by the default solver from the best
    point visited."""

    problem: MixtureMap
    certifies = True

    def __init__(self, problem: MixtureMap, settings: Stochastic) -> None:
        super().__init__(problem)
        self.settings = settings
        self.draws = float(min(settings.draws, _MOST_DRAWS))
        self.iteration = 0
        self.monotone = False
        self.best = np.zeros((problem.count, problem.size))
        self.best_objective = np.full(problem.count, -np.inf)
        self.finish = Auto()._start(problem)

    def remaining(self, point: Point, hint: Floats, tol: Floats) -> Floats:
        if self.iteration <= self.settings.iterations:
            return np.full(len(hint), np.inf)
        self.monotone = True
        return self.finish.remaining(point, hint, tol)

    def advance(self, point: Point) -> Point:
        if self.monotone:
            advanced = self.finish.advance(point)
            self.waiting = self.finish.waiting
            return advanced
        ids = point.ids
        is_regular = ~(point.collapsed > 0).any(axis=1)
        better = (point.objective > self.best_objective[ids]) | self.problem.has_memory
        better &= is_regular | (self.iteration == 0)
        self.best[ids[better]] = point.theta[better]
        self.best_objective[ids[better]] = point.objective[better]
        self.iteration += 1
        if self.iteration > self.settings.iterations:
            return self.problem.evaluate(ids, self.best[ids])

        drawn = point
        if self.iteration == 1:
            drawn = self._simulate(point.ids, point.theta, 0)
        return self._simulate(ids, drawn.update, self.iteration)

    def _simulate(self, ids: Indices, theta: Floats, iteration: int) -> Point:
        """Evaluate theta with a simulated E-step, or with the exact one where the draws would make
        a component collapse."""
        point = self.problem.simulate(ids, theta, round(self.draws), iteration)
        self.draws = min(self.draws * self.settings.growth, _MOST_DRAWS)
        unlucky = point.collapsed.max(axis=1) > 0  # a draw left a component too few rows
        if unlucky.any():
            point.put(unlucky, self.problem.evaluate(ids[unlucky], theta[unlucky]))
        return point

    def forget(self, ids: Indices) -> None:
        self.finish.forget(ids)
        self.best_objective[ids] = -np.inf
