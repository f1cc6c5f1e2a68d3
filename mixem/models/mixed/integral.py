"""What an E-step of a mixed model takes and gives.

A factor's effects are `root @ u` in each group, for a standard normal u.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats, Random
from mixem.models.mixed.rows import Rows

REPLICATES = 16  # of a simulation, whose spread gives its error to within a fifth


class Values(NamedTuple):
    coef: Floats
    roots: list[Floats]
    dispersion: float  # as the kernels take it, or zero


class Expected(NamedTuple):
    """Given the rows. The first four have an axis of replicates, and are sums over the rows or the
    groups. The log-likelihood lacks what only the rows and the dispersion set."""

    log_likelihood: Floats
    terms: Floats  # the kernels' two, for the response's parameter
    gradient: Floats  # in the coefficients
    excesses: list[Floats]  # u u' - I, for each factor
    # These two are of the normal approximation at the mode.
    information: Floats  # on the coefficients
    reliabilities: list[Floats]  # I less the covariance of u
    # For REML: minus the derivatives of all means of u in the coefficients, (effects, p).
    sensitivities: Floats | None = None


Effects = list[tuple[Floats, Floats]]  # for each factor, the groups' means of u and of u u'


class Integral(ABC):
    """Over the effects. Each method raises LinAlgError where the values are beyond float64."""

    is_simulated = False

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def expected(self, values: Values) -> Expected:
        """A simulation weighs its last draws, so that the result is smooth in the values."""

    @abstractmethod
    def effects(self, values: Values) -> Effects: ...


class Simulation(Integral):
    is_simulated = True
    least_draws: int  # in each replicate
    most_draws: int
    n_kept = 32  # of those, for differences of the score, which need not be as exact as the score

    def __init__(self, rows: Rows, rng: Random) -> None:
        super().__init__(rows)
        self.rng = rng

    @abstractmethod
    def drawn(self, values: Values, draws: int) -> Expected:
        """From so many new draws in each replicate."""

    def log_likelihoods(self, values: Values, draws: int) -> Floats:
        return self.drawn(values, draws).log_likelihood


def require_finite(*arrays: Floats | float) -> None:
    if not all(np.isfinite(each).all() for each in arrays):
        raise np.linalg.LinAlgError("the model is too extreme for these rows")
