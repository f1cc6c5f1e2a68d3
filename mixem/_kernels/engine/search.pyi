from typing import Any

from mixem._kernels.engine.mixture import MixtureMap
from mixem._kernels.engine.multistart import SolverMethod
from mixem._support.types import Array, Floats, Indices

class Settings:
    def __init__(
        self, method: SolverMethod, policy: dict[str, Any], hooks: object, **settings: Any
    ) -> None: ...

def start_counts(
    rule: dict[str, float], rows: Indices, total: Floats, row_weight: Floats
) -> Indices: ...
def search(
    map: MixtureMap,
    settings: Settings,
    starts: object,
    bounds: Indices,
    known: Floats | None,
    problem: object,
    progress: object,
    **by_set: Array,
) -> None: ...
def moved(
    map: MixtureMap, fits: object, numbers: Indices, freed: int, table: Floats, fewest_rows: float
) -> Floats: ...
