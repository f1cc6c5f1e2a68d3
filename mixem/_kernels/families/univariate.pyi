"""Type stubs for univariate.pyx."""

from typing import Any

from mixem._kernels.families.encoded import EncodedFamily, RowEncoder
from mixem._support.types import Floats

def parameters_of(name: str) -> list[tuple[float, float, bool]]: ...
def evaluate(name: str, formula: str, *arguments: Any) -> list[Floats]: ...

class UnivariateEncoder(RowEncoder):
    def __init__(self, name: str, d: int) -> None: ...

class UnivariateFamily(EncodedFamily):
    def __init__(self, k: int, d: int, name: str) -> None: ...

class LinearSweep(EncodedFamily):
    def __init__(self, k: int, d: int, n_statistics: int) -> None: ...

class IntervalFamily(EncodedFamily):
    def __init__(self, k: int, name: str) -> None: ...

class CountIntervalFamily(EncodedFamily):
    least_count: int
    def __init__(self, k: int, name: str) -> None: ...

class NormalIntervalFamily(EncodedFamily):
    def __init__(self, k: int, has_one_variance: bool) -> None: ...
