"""Type stubs for covariances.pyx."""

from mixem._support.types import Floats

class Covariances:
    traits: tuple[bool, bool, bool, bool]
    def __init__(
        self, k: int, d: int, storage: int, code: str, imposed: bool, threads: int
    ) -> None: ...
    def widened(self, results: Floats) -> Floats: ...
    def limits(self, mean: Floats, variance: Floats, products: Floats | None = None) -> Floats: ...
