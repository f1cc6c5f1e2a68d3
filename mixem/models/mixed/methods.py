"""The choice of integration method for a mixed model's E-step."""

from mixem._support.types import Random
from mixem.families.base import Family
from mixem.families.regression.links import link_of
from mixem.models.mixed.integral import Integral, Simulation
from mixem.models.mixed.one_factor import MOST_EFFECTS, ImportanceSampling, Quadrature
from mixem.models.mixed.rows import Rows


def needs_simulation(response: Family, n_factors: int, q: int) -> bool:
    """Return whether the E-step needs Monte Carlo, with q effects per group of the first factor."""
    return bool(n_factors > 1 or q > MOST_EFFECTS) and link_of(response).formula != "normal"


def simulation(rows: Rows, rng: Random) -> Simulation:
    """Return the Monte Carlo E-step: importance sampling for one factor, and HMC for several."""
    if len(rows.counts) == 1:
        return ImportanceSampling(rows, rng)
    from mixem.models.mixed.chains import Chains  # SciPy's sparse matrices are slow to import

    return Chains(rows, rng)


def calculation(rows: Rows, accuracy: float, is_restricted: bool = False) -> Integral:
    """Return the deterministic E-step: quadrature for one factor, and for several the sparse
    Cholesky method, which needs a normal response.
    """
    if len(rows.counts) == 1:
        return Quadrature(rows, accuracy)
    from mixem.models.mixed.crossed import NormalCrossed

    return NormalCrossed(rows, is_restricted)
