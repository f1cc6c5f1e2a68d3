"""Which E-step a mixed model gets."""

from mixem._support.types import Random
from mixem.families.base import Family
from mixem.families.regression.links import link_of
from mixem.models.mixed.integral import Integral, Simulation
from mixem.models.mixed.one_factor import MOST_EFFECTS, ImportanceSampling, Quadrature
from mixem.models.mixed.rows import Rows


def needs_simulation(response: Family, n_factors: int, q: int) -> bool:
    """For q effects in each group of the first factor."""
    return bool(n_factors > 1 or q > MOST_EFFECTS) and link_of(response).formula != "normal"


def simulation(rows: Rows, rng: Random) -> Simulation:
    if len(rows.counts) == 1:
        return ImportanceSampling(rows, rng)
    from mixem.models.mixed.chains import Chains  # SciPy's sparse matrices are slow to import

    return Chains(rows, rng)


def calculation(rows: Rows, accuracy: float, is_restricted: bool = False) -> Integral:
    if len(rows.counts) == 1:
        return Quadrature(rows, accuracy)
    from mixem.models.mixed.crossed import NormalCrossed

    return NormalCrossed(rows, is_restricted)
