"""The rows of a table, given one by one, would pass for short chunks of one column."""

from typing import Any, NamedTuple

import numpy as np

_LONGEST_ROW = 64
_FEW_CHUNKS = 10


class Vectors(NamedTuple):
    """The chunks so far, and their length if all were vectors of the same one."""

    chunks: int = 0
    length: int = 0

    def after(self, chunk: Any) -> "Vectors":
        """Refuses a chunk with which they look like a table that is taller than wide."""
        length = _length(chunk)
        if self.chunks and length != self.length:
            length = 0
        if 1 < length <= _LONGEST_ROW and self.chunks >= max(length, _FEW_CHUNKS):
            raise ValueError(
                f"the chunks look like single rows, each of {length} numbers: begin again with "
                f"the shape (1, {length}) for a row, or ({length}, 1) for values of one column"
            )
        return Vectors(self.chunks + 1, length)


def _length(chunk: Any) -> int:
    """Zero unless it is a vector."""
    if isinstance(chunk, np.ndarray):
        return len(chunk) if chunk.ndim == 1 else 0
    return len(chunk) if isinstance(chunk, list | tuple) and chunk and np.isscalar(chunk[0]) else 0
