"""The interface of a mixed model's E-step, which is an integral over the random effects.

In each group, a factor's effects are `root @ u`, where u is standard normal and root root' is the
effects' covariance matrix.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats, Random
from mixem.models.mixed.rows import Rows

# The number of independent simulations, whose standard deviation gives the Monte Carlo error to
# within a fifth.
REPLICATES = 16


class Values(NamedTuple):
    """The parameters of a mixed model, in the form that its E-step takes."""

    coef: Floats
    roots: list[Floats]  # a square root of each factor's covariance matrix
    dispersion: float  # in the kernels' parameterisation; zero if the response has none


class Expected(NamedTuple):
    """The result of a mixed model's E-step: expectations given the data, summed over rows or
    groups.

    The first four fields have a first axis of Monte Carlo replicates. The log-likelihood omits the
    terms that depend only on the data and the dispersion.
    """

    log_likelihood: Floats
    terms: Floats  # the two sums from which the kernels update the response's dispersion
    gradient: Floats  # of the log-likelihood in the coefficients
    excesses: list[Floats]  # E[u u'] - I, for each factor
    # The next two come from the normal approximation at the mode.
    information: Floats  # the information matrix of the coefficients
    reliabilities: list[Floats]  # I - Cov(u), for each factor
    # For REML: minus the derivatives of every E[u] in the coefficients, (effects, p).
    sensitivities: Floats | None = None


Effects = list[tuple[Floats, Floats]]  # for each factor, E[u] and E[u u'] in each group


class Integral(ABC):
    """A method of integrating over the random effects, for the E-step of a mixed model.

    Each method raises LinAlgError if the parameters are too extreme for float64.
    """

    is_simulated = False

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def expected(self, values: Values) -> Expected:
        """Return the E-step's expectations at the parameters `values`.

        A Monte Carlo method reweights its last draws, so that the result is smooth in `values`.
        """

    @abstractmethod
    def effects(self, values: Values) -> Effects:
        """Return the posterior moments E[u] and E[u u'] of each group of each factor."""


class Simulation(Integral):
    """A Monte Carlo method of integrating over the random effects."""

    is_simulated = True
    least_draws: int  # in each replicate
    most_draws: int
    # Draws reused for differences of the score, which need less accuracy than the score itself.
    n_kept = 32

    def __init__(self, rows: Rows, rng: Random) -> None:
        super().__init__(rows)
        self.rng = rng

    @abstractmethod
    def drawn(self, values: Values, draws: int) -> Expected:
        """Return the E-step's expectations from `draws` new draws in each replicate."""

    def log_likelihoods(self, values: Values, draws: int) -> Floats:
        """Return an estimate of the log-likelihood from each replicate, using new draws."""
        return self.drawn(values, draws).log_likelihood


def require_finite(*arrays: Floats | float) -> None:
    if not all(np.isfinite(each).all() for each in arrays):
        raise np.linalg.LinAlgError(
            "the model is too extreme for these rows: its likelihood is not finite in float64"
        )
