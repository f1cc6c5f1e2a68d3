"""Which E-step a mixed model gets."""

from mixem._support.types import Random
from mixem.models.mixed.integral import Integral, Simulation
from mixem.models.mixed.one_factor import MOST_EFFECTS, ImportanceSampling, Quadrature
from mixem.models.mixed.rows import Rows


def needs_simulation(rows: Rows) -> bool:
    return not rows.is_normal and (len(rows.counts) > 1 or len(rows.z) > MOST_EFFECTS)


def simulation(rows: Rows, rng: Random) -> Simulation:
    if len(rows.counts) == 1:
        return ImportanceSampling(rows, rng)
    from mixem.models.mixed.chains import Chains  # SciPy's sparse matrices are slow to import

    return Chains(rows, rng)


def calculation(rows: Rows, accuracy: float) -> Integral:
    if len(rows.counts) == 1:
        return Quadrature(rows, accuracy)
    from mixem.models.mixed.crossed import NormalCrossed

    return NormalCrossed(rows)
