from mixem._support.types import Array, Floats, Indices

longest_run: int
margin: int

class Sites:
    places: int
    def __init__(
        self,
        runs: Indices,
        places: int,
        steps: Indices,
        starts: Indices | None = None,
        lists: Indices | None = None,
        order: Indices | None = None,
    ) -> None: ...
    def update(
        self,
        states: Array,
        joint: Floats | None,
        log_weights: Floats,
        coupling: float,
        reaction: float,
        threads: int,
        seed: int | None = None,
    ) -> float: ...
    def weigh(
        self,
        states: Array,
        joint: Floats,
        log_weights: Floats,
        coupling: float,
        reaction: float,
        threads: int,
        *,
        hard: bool = False,
        log_density: Floats | None = None,
        label: Array | None = None,
    ) -> Floats: ...

def colouring(starts: Indices, lists: Indices) -> Indices: ...
