"""Type stubs for sweep.pyx, which runs the E-step over the rows of data sets."""

from mixem._kernels.support.table import Table
from mixem._support.types import Array, Floats, Indices, Seeds

def sweep(
    table: Table,
    sets: Indices,
    density: str,
    moments: str,
    offset: Floats,
    location: Floats | None,
    factor: Floats | None,
    center: Floats | None,
    threads: int,
    *,
    hard: bool = False,
    power: float = 1,
    draws: int = 0,
    seeds: Seeds | None = None,
    log_density: Floats | None = None,
    posterior: Floats | None = None,
    label: Array | None = None,
    by_component: Floats | None = None,
    stage: str = "whole",
) -> Floats: ...
