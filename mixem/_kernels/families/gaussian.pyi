"""Type stubs for gaussian.pyx."""

from typing import Any

from mixem._kernels.families.covariances import Covariances
from mixem._kernels.families.encoded import RowEncoder
from mixem._kernels.families.family import CompiledFamily
from mixem._support.types import Floats, Mask

from_nothing: int
second_cycle: int
no_share: float

class NormalFamily(CompiledFamily):
    def __init__(self, structure: Covariances) -> None: ...
    def bind(
        self,
        data_summary: Any,  # a data.data_summary.DataSummary
        limits: Floats,
        fixed_mean: Mask | None = None,
        fixed_covariance: Mask | None = None,
        max_ratio: float = 0,
        finds_dependence: bool = False,
        has_equal_limits: bool = False,
    ) -> None: ...
    def keep_update(self) -> None: ...
    def set_prior(
        self,
        shrinkage: float,
        divisor: float,
        mean: Floats,
        scale: Floats,
        has_mean_of_data: bool,
        variance_divisor: float,
    ) -> None: ...

class LogEncoder(RowEncoder):
    def __init__(self, d: int) -> None: ...

class NoisyEncoder(RowEncoder):
    def __init__(self, d: int, has_matrices: bool) -> None: ...

class LogNormalFamily(NormalFamily): ...

class StudentFamily(NormalFamily):
    def set_tails(self, algorithm: str, first_tail: float, free_tail: Mask) -> None: ...

class NoisyFamily(NormalFamily): ...

class FactorFamily(CompiledFamily):
    def __init__(self, k: int, d: int, q: int) -> None: ...
    def bind(self, summary: Floats, is_free: Mask, pattern: Floats) -> None: ...

def add_prior(
    structure: Covariances,
    shrinkage: float,
    mean: Floats,
    scale: Floats,
    centers: Floats,
    results: Floats,
) -> None: ...
