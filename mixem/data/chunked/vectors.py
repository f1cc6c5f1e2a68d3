"""Detection of a table's rows given one by one, which would look like chunks of one column."""

from typing import Any, NamedTuple

import numpy as np

_LONGEST_ROW = 64  # a longer vector is always accepted as a chunk of one column
_FEW_CHUNKS = 10  # rejection needs at least this many earlier chunks


class Vectors(NamedTuple):
    """The number of chunks seen so far, and their length if all were equally long vectors."""

    chunks: int = 0
    length: int = 0

    def after(self, chunk: Any) -> "Vectors":
        """Return the state after one more chunk, or raise if the chunks look like single rows.

        They do if they are short vectors of one length that would form a table taller than wide.
        """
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
    """Return the length of a chunk that is a vector, and zero for any other chunk."""
    if isinstance(chunk, np.ndarray):
        return len(chunk) if chunk.ndim == 1 else 0
    return len(chunk) if isinstance(chunk, list | tuple) and chunk and np.isscalar(chunk[0]) else 0
