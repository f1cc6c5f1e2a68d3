"""Type stubs for discrete.pyx."""

from mixem._kernels.families.encoded import EncodedFamily, RowEncoder
from mixem._support.types import Indices

least_probability: float

class CodeEncoder(RowEncoder):
    def __init__(self, levels: Indices) -> None: ...

class CountEncoder(RowEncoder):
    def __init__(self, d: int, with_total: bool) -> None: ...

class SimplexFamily(EncodedFamily):
    def __init__(self, k: int, d: int, levels: Indices, stride: int, is_packed: bool) -> None: ...

class PolyaFamily(EncodedFamily):
    def __init__(self, k: int, d: int, is_beta_binomial: bool) -> None: ...
