from collections.abc import Callable

from mixem._kernels.engine.em_map import CompiledMap
from mixem._support.types import Floats, Indices, Mask

class MixedModelMap(CompiledMap):
    summary: Floats
    counts: Indices
    slope_turns: list[Floats]
    products: Floats | None
    def __init__(
        self,
        columns: object,
        formula: str,
        sloped: Mask,
        values: Floats,
        roots: Floats | None,
        held: Mask,
        rules: tuple[Floats, Floats, Indices] | None,
        tol: float,
        replicates: int,
        is_restricted: bool,
        threads: int,
    ) -> None: ...
    def expect_by(
        self, expectation: Callable[[Floats, float], tuple[Floats, Floats, Floats | None]]
    ) -> None: ...
    def set_ridge(self, ridge: float) -> None: ...
    def frame(self) -> tuple[Floats, Floats, Floats]: ...
    def values(self, theta: Floats) -> tuple[Floats, float, float]: ...
    def replicates(
        self, point: object, means: Floats | None = ..., squares: Floats | None = ...
    ) -> tuple[Floats, Floats]: ...
