"""Type stubs for table.pyx, the kernels' view of a batch of data sets."""

from mixem._support.types import Array, Floats, Indices

class Table:
    def __init__(
        self, x: Array, bounds: Indices, weight: Floats | None = None, label: Array | None = None
    ) -> None: ...
    def census(self, enough: int) -> tuple[Indices, Floats]: ...
