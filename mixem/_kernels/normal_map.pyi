from mixem._kernels.covariances import Covariances
from mixem._kernels.em_map import CompiledMap
from mixem._kernels.table import Table
from mixem._support.types import Floats

class CompiledNormal(CompiledMap):
    def __init__(self, structure: Covariances, table: Table, floors: Floats) -> None: ...
