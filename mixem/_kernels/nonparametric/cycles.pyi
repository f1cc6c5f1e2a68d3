"""Type stubs for cycles.pyx: conventional and paired EM for mixing weights."""

from mixem._kernels.nonparametric.known import KnownTable
from mixem._support.types import Floats, Indices

stuck: float

def run_cycles(
    table: KnownTable,
    weights: Floats,
    order: Indices,
    shifts: int,
    hierarchical: bool,
    eliminates: bool,
    total: float,
    tol: float,
    most: int,
) -> Floats: ...
