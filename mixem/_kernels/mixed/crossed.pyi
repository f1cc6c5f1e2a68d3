from mixem._support.types import Floats, Indices

class Columns:
    n_values: int
    def __init__(self, size: int, starts: Indices, rows: Indices) -> None: ...
    def places(self, first: Indices, second: Indices) -> Indices: ...
    def eliminate(self, matrix_values: Floats) -> None: ...
    def invert(self, factor: Floats, inverse_values: Floats) -> None: ...
    def solved(self, factor: Floats, sides: Floats, transposed: bool) -> Floats: ...

def responses(formula: str, dispersion: float, observed: Floats, predictor: Floats) -> Floats: ...

class Posterior:
    def __init__(
        self,
        formula: str,
        dispersion: float,
        observed: Floats,
        x: Floats,
        z: Floats,
        fixed: Floats,
        effects: Indices,
        columns: Columns,
        factor: Floats,
        mode: Floats,
        threads: int,
    ) -> None: ...
    def at(self, points: Floats, statistics: bool) -> tuple[Floats, ...]: ...
