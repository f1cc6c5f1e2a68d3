"""Type stubs for regression.pyx."""

from mixem._kernels.families.encoded import RowEncoder
from mixem._kernels.families.family import CompiledFamily
from mixem._support.types import Floats, Indices, Mask

class RegressionFamily(CompiledFamily):
    def __init__(self, k: int, intercept: bool, response: str, is_shared: Mask) -> None: ...
    def bind(
        self,
        center: Floats,
        moments: Floats,
        summary: Floats,
        free_coef: Mask,
        free_parameter: Mask,
        ridge: float,
    ) -> tuple[Floats, Indices]: ...
    def information(self, theta: Floats, results: Floats) -> Floats: ...
    def covariances(self, information: Floats) -> Floats: ...

class SeveralResponses(CompiledFamily):
    def __init__(self, k: int, d: int, intercept: bool, terms: int) -> None: ...
    def bind(
        self, center: Floats, summary: Floats, free_coef: Mask, free_covariance: Mask
    ) -> None: ...

class RegressionEncoder(RowEncoder):
    def __init__(self, p: int, formula: str, family: str | None) -> None: ...
