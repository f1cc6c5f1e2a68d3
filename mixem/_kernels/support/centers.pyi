"""Type stubs for centers.pyx, which chooses cluster centers for EM's starting values."""

from mixem._kernels.support.table import Table
from mixem._support.types import Floats, Indices, Seeds

METHODS: dict[str, int]
VARIED: Indices

def seed_root(seed: int) -> int: ...
def centers(
    table: Table,
    sets: Indices,
    total: Floats,
    mean: Floats,
    scale: Floats,
    k: int,
    methods: Indices,
    seeds: Seeds,
    threads: int,
) -> tuple[Floats, Floats]: ...
def order_centers(
    table: Table,
    sets: Indices,
    numbers: Indices,
    kinds_differ: bool,
    centers: Floats,
    metric: Floats,
) -> None: ...
