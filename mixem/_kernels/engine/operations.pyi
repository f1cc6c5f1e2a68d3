from collections.abc import Callable
from typing import Any

from mixem._support.types import Array, Floats, Indices, Mask

class Points:
    theta: Floats
    update: Floats
    counts: Floats
    cache: Floats
    least: Floats
    vector: Floats
    statistics: Floats
    coefficients: Floats
    variances: Floats
    collapsed: Array
    at_floor: Mask
    ids: Indices
    sets: Indices
    objective: Floats
    value: Any
    flag: Any
    passes: Any
    def __len__(self) -> int: ...

class Compiled:
    threads: int
    calls_python: bool
    k: int
    size: int
    cache_size: int
    statistics_size: int
    coefficient_size: int
    def has(self, operation: str) -> bool: ...
    def apply(
        self,
        operation: str,
        sets: Indices,
        *,
        flag: int = ...,
        ids: Indices | None = ...,
        passes: Indices | None = ...,
        objective: Floats | None = ...,
        value: Floats | float | None = ...,
        **arrays: Array,
    ) -> Points: ...

class Overridden(Compiled):
    def __init__(self, base: Compiled, functions: dict[str, Callable[[Points], None]]) -> None: ...
