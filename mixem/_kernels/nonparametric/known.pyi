"""Type stubs for known.pyx, which holds a matrix of known component densities."""

from mixem._support.types import Array, Floats, Indices

class KnownTable:
    def __init__(
        self,
        x: Array | tuple[Floats, Array, Array, int],
        weight: Floats | None,
        logs: bool,
        top: Floats,
        threads: int,
    ) -> None: ...
    def lines(self, rows: Indices) -> Floats: ...
    def sweep(self, weights: Floats, density: Floats) -> tuple[float, Floats]: ...
