from collections.abc import Callable

from mixem._kernels.engine.em_map import CompiledMap
from mixem._kernels.engine.operations import Points
from mixem._support.types import Floats, Indices, Mask

class History:
    def __init__(self, count: int) -> None: ...
    def add(self, ids: Indices, objective: Floats) -> None: ...
    def traces(self, ids: Indices) -> tuple[Floats, Indices]: ...

class SolverMethod:
    def __init__(self, adapter: object = ..., starts_with_em: bool = ...) -> None: ...

class Bfgs:
    def __init__(self, map: CompiledMap, problem: object, starts_with_em: bool) -> None: ...
    def estimate(self, point: object, hint: Floats, tol: Floats) -> Floats: ...
    def advance(self, point: object) -> tuple[Points, Mask]: ...
    def forget(self, ids: Indices) -> None: ...

def optimize(
    map: CompiledMap,
    problem: object,
    progress: object,
    method: SolverMethod,
    prober: SolverMethod,
    tol: Floats,
    bounds: Indices,
    known: Floats | None,
    monitor: Callable[[int, Indices, Floats], Mask | None] | None,
    *,
    max_iter: int,
    evaluates: bool,
    seeks_saddles: bool,
    revises: bool,
    keeps_first: bool,
) -> None: ...
