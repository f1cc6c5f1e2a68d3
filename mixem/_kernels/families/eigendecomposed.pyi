"""Type stubs for eigendecomposed.pyx."""

from mixem._support.types import Floats

def impose(
    code: str, d: int, theta: Floats, present: Floats, counts: Floats, threads: int
) -> None: ...
