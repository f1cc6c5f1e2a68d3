"""Type stubs for composite.pyx."""

from collections.abc import Sequence

from mixem._kernels.engine.operations import Compiled
from mixem._kernels.families.family import CompiledFamily
from mixem._kernels.support.table import Table
from mixem._support.types import Floats, Indices, Mask

class CompositeFamily(CompiledFamily):
    def __init__(
        self,
        parts: Sequence[tuple[Compiled, Indices, Indices, int, bool]],
        k: int,
        d: int,
        size: int,
        tail: int,
        counts_all_missing: bool,
    ) -> None: ...
    def bind(self, summaries: Floats) -> None: ...

class NestedFamily(CompositeFamily):
    inner: tuple[Indices, Indices]
    def nest(self, kinds: Indices, places: Indices, is_moved: Mask) -> None: ...

class EncodedRows:
    def __init__(
        self,
        batch: object,
        unit_bounds: Indices | None = ...,
        units: Table | None = ...,
        repeats: Floats | None = ...,
        summaries: Floats | None = ...,
    ) -> None: ...
