"""Type stubs for spacing.pyx, which derives variance floors from the spacing of the data."""

from mixem._kernels.support.table import Table
from mixem._support.types import Floats, Indices

floor_rows: int

def measure_floors(
    table: Table, sets: Indices, least: Floats, resolution: Floats, threads: int
) -> None: ...
