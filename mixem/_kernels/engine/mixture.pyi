from mixem._kernels.engine.em_map import CompiledMap
from mixem._kernels.engine.operations import Compiled
from mixem._kernels.families.composite import EncodedRows
from mixem._kernels.support.table import Table
from mixem._support.types import Floats, Indices, Seeds

def most_spurious_rows(needed: int) -> float: ...

class MixtureMap(CompiledMap):
    def __init__(
        self,
        family: Compiled,
        structure: Compiled,
        rows: EncodedRows | None,
        points: Table | None,
        exact: Table | None,
        hooks: object,
        model: object,
        threads: int,
    ) -> None: ...
    def regrouped(self, sets: Indices, theta: Floats) -> Floats: ...
    def starts(
        self,
        sets: Indices,
        centers: Floats,
        metric: Floats,
        *,
        hard: bool = ...,
        seeds: Seeds | None = ...,
        is_exact: bool = ...,
    ) -> Floats: ...
