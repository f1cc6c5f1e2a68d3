"""Type stubs for subsample.pyx: data summaries and weighted subsamples."""

from mixem._kernels.support.table import Table
from mixem._support.types import Array, Floats, Indices, Mask

def subsample(
    table: Table,
    sets: Indices,
    total: Floats,
    mean: Floats,
    scale: Floats,
    size: int,
    seed: int,
    threads: int,
) -> tuple[Indices, Floats, Indices]: ...
def summaries(results: Floats, mean: Floats) -> tuple[Floats, Floats, Mask]: ...
def subsample_part(
    table: Table, total: float, mean: Floats, scale: Floats, size: int, seed: int, before: float
) -> tuple[Indices, Floats]: ...
def weighted_totals(table: Table, values: Array) -> Floats: ...
def observed_means(table: Table, threads: int) -> Floats: ...
