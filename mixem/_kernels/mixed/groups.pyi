from mixem._support.types import Floats, Indices

def integrate_groups(
    formula: str,
    dispersion: float,
    observed: Floats,
    x: Floats,
    z: Floats,
    offset: Floats,
    coef: Floats,
    root: Floats,
    bounds: Indices,
    threads: int,
    *,
    rules: tuple[Floats, Floats, Indices] | None = None,
    accuracy: float = 0,
    draws: int = 0,
    replicates: int = 1,
    seed: int = 0,
    means: Floats | None = None,
    squares: Floats | None = None,
) -> tuple[Floats, Floats]: ...
