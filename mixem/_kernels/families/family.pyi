"""Type stubs for family.pyx."""

from typing import Any

from mixem._kernels.engine.operations import Compiled
from mixem._kernels.support.table import Table
from mixem._support.types import Floats, Indices

class CompiledFamily(Compiled):
    def sweep(
        self, table: Table, sets: Indices, coefficients: Floats, threads: int, **options: Any
    ) -> Floats: ...

class EmptyFamily(CompiledFamily):
    def __init__(
        self, k: int, d: int, size: int, cache_size: int, statistics_size: int
    ) -> None: ...
