"""What was observed."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mixem._support.immutable import Immutable
from mixem._support.text import listing
from mixem._support.types import Array, Floats, Indices
from mixem.data.arrays import Columns, as_matrix, per_row, place

_CELLS_AT_ONCE = 1 << 20


class Sample(Immutable):
    """Observations, with what else is known of each row.

    Parameters
    ----------
    x
        `(n,)` or `(n, d)`: an array, a list, or a pandas, Polars or Arrow table. A float32 or
        float64 array is not copied, so leave it unchanged while the sample is in use.
    weight
        Frequencies. Integer weights equal repeated rows, and zero equals removal.

    Attributes
    ----------
    x
        Always `(n, d)`, and read-only.
    columns
        A table's column names, or None.
    """

    __module__ = "mixem"
    x: Array
    weight: Floats | None
    columns: Columns
    _flat: bool

    def __init__(self, x: Any, *, weight: ArrayLike | None = None) -> None:
        matrix, columns, flat = as_matrix(x, "x")
        if matrix.shape[1] == 0:
            raise ValueError("x has no columns")
        weights = None if weight is None else _frequencies(weight, len(matrix))
        self._set(x=matrix, weight=weights, columns=columns, _flat=flat)

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        weighted = "" if self.weight is None else ", weighted"
        return f"<Sample: {len(self):,} rows, {self.x.shape[1]:,} columns{weighted}>"

    def _with(self, **fields: Any) -> Self:
        changed = object.__new__(type(self))
        changed._set(**{**self.__dict__, **fields})
        return changed

    def _rows(self, rows: slice | Indices) -> Self:
        return self._with(x=self.x[rows], weight=None if self.weight is None else self.weight[rows])

    def _first_cell(self, test: np.ufunc) -> str | None:
        """Where `test` first holds in a row with weight, and the value there."""
        step = max(1, _CELLS_AT_ONCE // self.x.shape[1])
        for first in range(0, len(self), step):
            found = test(self.x[first : first + step])
            if self.weight is not None:
                found &= self.weight[first : first + step, None] > 0
            if found.any():
                row, column = (int(i) for i in np.argwhere(found)[0])
                where = place((first + row, column), self.columns)
                return f"{where} is {self.x[first + row, column]}"
        return None


def _frequencies(weight: ArrayLike, rows: int) -> Floats:
    weights = per_row(weight, "weight", rows)
    if rows and not (weights.min() >= 0 and weights.max() < np.inf):
        row = int(np.argmin((weights >= 0) & (weights < np.inf)))
        raise ValueError(f"weight must be finite and not negative, but row {row} is {weights[row]}")
    return weights


def as_sample(data: Any) -> Sample:
    return data if isinstance(data, Sample) else Sample(data)


def conform(sample: Sample, d: int, columns: Columns, model: str = "the model") -> Sample:
    """The sample with a model's columns, in the model's order."""
    if columns is not None and sample.columns is not None and columns != sample.columns:
        if absent := [repr(name) for name in columns if name not in sample.columns]:
            raise ValueError(f"x lacks {listing('column', absent)} of {model}")
        if extra := [repr(name) for name in sample.columns if name not in columns]:
            raise ValueError(f"x has {listing('column', extra)}, which {model} has not")
        order = [sample.columns.index(name) for name in columns]
        return sample._with(x=sample.x[:, order], columns=columns)
    if sample.x.shape[1] != d:
        hint = f": one row has shape (1, {d})" if sample._flat else ""
        raise ValueError(f"{model} has {d} columns, but x has {sample.x.shape[1]}{hint}")
    return sample
