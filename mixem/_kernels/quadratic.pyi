from mixem._support.types import Floats

def nonnegative_step(
    curvature: Floats, slope: Floats, start: Floats, enough: Floats, from_zero: bool
) -> Floats: ...
