"""What the models share whose hidden values are continuous: they have no components."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from mixem._support.description import Description
from mixem._support.gram import diagonals, mirrored, outer
from mixem._support.immutable import Immutable
from mixem._support.layout import Layout
from mixem._support.types import Floats, Mask
from mixem.data.chunked.chunks import as_chunks
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample, as_sample
from mixem.data.terms import Terms


def checked_covariance(name: str, matrix: Floats) -> Floats:
    spread = outer(np.sqrt(abs(diagonals(matrix))))
    if (abs(matrix - matrix.swapaxes(-1, -2)) > 1e-6 * spread).any():
        raise ValueError(f"{name} must be symmetric")
    scaled = matrix / np.where(spread > 0, spread, 1e-100)
    if np.linalg.eigvalsh(scaled).min() < -1e-8:
        raise ValueError(f"{name} must be positive semi-definite")
    return mirrored(matrix)


@lru_cache(maxsize=64)
def _lower_triangles(layout: Layout, covariances: tuple[str, ...]) -> Mask:
    """Over a theta: all but the upper triangles of those matrices."""
    entries = np.ones(layout.size, bool)
    for name in covariances:
        layout.view(entries, name)[:] = np.tri(layout.shapes[name][0], dtype=bool)
    return entries


class ContinuousModel(Immutable, ABC):
    _kind: ClassVar[str]  # in a sentence
    _picture: ClassVar[str]  # the function of `plot` that shows it
    columns: ColumnNames = None
    levels = None
    _covariates: Terms | None = None
    _d: int
    _theta: Floats

    @property
    @abstractmethod
    def _layout(self) -> Layout: ...

    @property
    @abstractmethod
    def _covariances(self) -> tuple[str, ...]:
        """The symmetric matrices of the layout."""

    @property
    @abstractmethod
    def _form(self) -> tuple[Any, ...]:
        """All that tells two models apart, but for theta."""

    @abstractmethod
    def _predictions(self, sample: Sample) -> dict[str, Floats]:
        """The columns that `mixem predict` writes."""

    @classmethod
    def _in_memory(cls, data: Any) -> Sample:
        if as_chunks(data) is not None and not isinstance(data, np.memmap):
            raise ValueError(
                f"{cls._kind} needs all rows in memory, and these data are read in chunks"
            )
        return as_sample(data)

    def _shaped(self, theta: Floats) -> dict[str, Any]:
        """As `params` is."""
        return self._layout.params(theta)

    @abstractmethod
    def _describe_entries(self) -> dict[str, Description]:
        """For `estimates`: the names of each parameter's entries, and its range."""

    def _distinct(self, entries: Mask) -> Mask:
        """Those entries of a theta, less the covariances' upper triangles."""
        return entries & _lower_triangles(self._layout, self._covariances)

    @property
    def _names(self) -> tuple[str, ...]:
        return self.columns or (("x",) if self._d == 1 else tuple(f"x{j}" for j in range(self._d)))

    @property
    def params(self) -> dict[str, Any]:
        """Read-only arrays, by the names of the constructor's arguments."""
        return self._shaped(self._theta)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        same_kind = (self._form, self.columns) == (other._form, other.columns)
        return same_kind and np.array_equal(self._theta, other._theta, equal_nan=True)

    def __hash__(self) -> int:
        return hash((self._layout.size, self.columns))
