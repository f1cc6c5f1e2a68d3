from mixem._kernels.engine.em_map import CompiledMap
from mixem._support.types import Floats, Mask

class StateSpaceMap(CompiledMap):
    summary: Floats
    sizes: Floats
    def __init__(
        self,
        series: object,
        m: int,
        values: Floats,
        held: Mask,
        is_textbook: bool,
        may_lead_in: bool,
        equal: object = None,
    ) -> None: ...

def lead_in(transition: Floats, moves: Floats) -> Floats: ...
def rescaled(theta: Floats, m: int, factors: Floats) -> Floats: ...
