"""Type stubs for newton.pyx: Newton's method for the mixing weights of known components."""

from mixem._kernels.nonparametric.known import KnownTable
from mixem._support.types import Floats, Indices

gap_rounding: float
patience: int

def newton_cycles(
    table: KnownTable,
    weights: Floats,
    gradient: Floats,
    order: Indices,
    total: float,
    tol: float,
    mixed: bool,
    max_iter: int,
    most_chosen: int,
) -> Floats: ...
def em_update(weights: Floats, gradient: Floats, total: float) -> Floats: ...
def best_length(table: KnownTable, density: Floats, far: Floats, longest: float) -> float: ...
