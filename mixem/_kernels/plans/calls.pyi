from typing import Any

from mixem._kernels.engine.mixture import MixtureMap
from mixem._kernels.engine.multistart import History
from mixem._kernels.engine.search import Settings
from mixem._kernels.families.encoded import RowEncoder
from mixem._kernels.families.family import CompiledFamily
from mixem._support import layout
from mixem._support.types import Array, Floats, Indices

FIELDS: dict[str, int]
LOCATORS: dict[str, int]

class BadModelError(ValueError): ...

class Part:
    can_bind: bool
    def __init__(
        self,
        traits: dict[str, Any],
        table: CompiledFamily,
        encoder: RowEncoder | None,
        components: Indices,
        columns: Indices,
        parts: list[Part],
        atoms: Floats,
    ) -> None: ...

class CompiledPlan:
    def __init__(
        self,
        rules: dict[str, Any],
        family: Part,
        map: MixtureMap,
        search: Settings,
        **arrays: Array | None,
    ) -> None: ...

class Layout:
    needs_gil: bool
    def __init__(
        self,
        python: object,
        layout: layout.Layout,
        widths: dict[str, int],
        programs: list[CompiledPlan],
        **settings: Any,
    ) -> None: ...

def fit_outcomes(
    layout: Layout, outcome: Any, bounds: Indices, seed: int, threads: int, x: Array, **fields: Any
) -> History: ...
