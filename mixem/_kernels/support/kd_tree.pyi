"""Type stubs for kd_tree.pyx, which builds k-d trees and summarizes the rows in their leaves."""

from typing import TypeAlias

from mixem._kernels.support.table import Table
from mixem._support.types import Array, Floats, Indices

_Tree: TypeAlias = tuple[Indices, Floats, Indices]

def grow(x: Array, weight: Floats, scale: Floats, leaves: int) -> tuple[_Tree, Floats]: ...
def descend(table: Table, tree: _Tree, threads: int) -> Indices: ...
def add_moments(table: Table, cells: Indices, center: Floats, statistics: Floats) -> None: ...
