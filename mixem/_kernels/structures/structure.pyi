from mixem._kernels.engine.operations import Compiled
from mixem._support.types import Array, Floats, Indices, Mask

class CompiledStructure(Compiled): ...

class IndependentRows(CompiledStructure):
    def __init__(
        self,
        k: int,
        size: int,
        n_statistics: int,
        is_free: Mask | None,
        prior: Floats | None,
        strata: Floats | None,
    ) -> None: ...

class GroupedRows(IndependentRows): ...
class TruncatedRows(IndependentRows): ...

class PottsField(IndependentRows):
    def set_coupling(self, is_free: bool, strongest: float) -> None: ...

class LogitGate(CompiledStructure):
    def __init__(self, k: int, size: int, n_statistics: int, terms: int, is_free: bool) -> None: ...
    def set_ridge(self, ridge: float) -> None: ...
    def information(self, statistics: Floats) -> Floats: ...

class MarkovChain(CompiledStructure):
    def __init__(
        self,
        k: int,
        size: int,
        n_statistics: int,
        is_stationary: bool,
        is_free: Mask,
        is_allowed: Mask | None,
        prior: Floats | None,
    ) -> None: ...

class GatedMarkovChain(CompiledStructure):
    def __init__(
        self,
        k: int,
        size: int,
        n_statistics: int,
        terms: int,
        is_free: Mask,
        is_allowed: Mask | None,
        targets: Indices,
        has_free_moves: bool,
    ) -> None: ...
    def set_ridge(self, ridge: float) -> None: ...
    def weigh(
        self,
        theta: Floats,
        center: Floats,
        design: Floats,
        bounds: Indices,
        weight: Floats | None,
        joint: Floats,
        threads: int,
        *,
        hard: bool = False,
        wants_statistics: bool = True,
        log_density: Floats | None = None,
        label: Array | None = None,
    ) -> Floats: ...

def constant_coefficients(weights: Floats, terms: int) -> Floats: ...
def stationary_distributions(transition: Floats) -> Floats: ...
def first_probabilities(weights: Floats, allowed: Mask | None) -> Floats: ...
def log_densities_in_groups(
    joint: Floats, log_weights: Floats, bounds: Indices, repeats: Floats | None, log_density: Floats
) -> None: ...
