"""Type stubs for repeats.pyx, which finds duplicate rows."""

from mixem._support.types import Array, Floats, Indices

def first_equals(keys: list[Array], bounds: Indices, threads: int) -> Indices: ...
def summed_weights(
    keys: list[Array], bounds: Indices, weight: Floats | None, threads: int, most_distinct: float
) -> Floats: ...
