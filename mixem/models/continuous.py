"""The base class of state spaces and mixed models, whose latent variables are continuous."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from mixem._support.description import Description
from mixem._support.gram import diagonals, mirrored, outer
from mixem._support.immutable import Immutable
from mixem._support.layout import Layout
from mixem._support.types import Floats, Mask
from mixem.data.chunked.chunks import refuse_chunks
from mixem.data.convert.arrays import ColumnNames, names_or_defaults
from mixem.data.sample import Sample, as_sample
from mixem.data.terms import Terms


def checked_covariance(name: str, matrix: Floats) -> Floats:
    """Return the matrix (or stack) made exactly symmetric, or raise ValueError unless it is
    symmetric and positive semi-definite to within rounding.
    """
    deviation_products = outer(np.sqrt(abs(diagonals(matrix))))
    if (abs(matrix - matrix.swapaxes(-1, -2)) > 1e-6 * deviation_products).any():
        raise ValueError(f"{name} must be symmetric")
    scaled = matrix / np.where(deviation_products > 0, deviation_products, 1e-100)
    if np.linalg.eigvalsh(scaled).min() < -1e-8:
        raise ValueError(f"{name} must be positive semi-definite")
    return mirrored(matrix)


@lru_cache(maxsize=64)
def _lower_triangles(layout: Layout, covariances: tuple[str, ...]) -> Mask:
    """Return a mask of the parameter vector that excludes the strict upper triangles of the
    matrices named in `covariances`.
    """
    entries = np.ones(layout.size, bool)
    for name in covariances:
        layout.view(entries, name)[:] = np.tri(layout.shapes[name][0], dtype=bool)
    return entries


class ContinuousModel(Immutable, ABC):
    """A model with continuous latent variables, not components: a state space or a mixed model."""

    _kind: ClassVar[str]  # its name in messages, such as "a state space"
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
        """The names of the parameters that are covariance matrices."""

    @property
    @abstractmethod
    def _form(self) -> tuple[Any, ...]:
        """Everything that distinguishes two models, other than their parameter vectors."""

    @abstractmethod
    def _predictions(self, sample: Sample) -> dict[str, Floats]:
        """Return the columns that the command `mixem predict` writes, by name."""

    @classmethod
    def _in_memory(cls, data: Any) -> Sample:
        """Convert the data to a Sample, or raise ValueError if they are read in chunks."""
        refuse_chunks(data, cls._kind)
        return as_sample(data)

    def _shaped(self, theta: Floats) -> dict[str, Any]:
        """Split an array laid out as the parameter vector into a dict shaped like `params`."""
        return self._layout.params(theta)

    @abstractmethod
    def _describe_entries(self) -> dict[str, Description]:
        """Return each parameter's entry names and range, for the table of estimates."""

    def _distinct(self, entries: Mask) -> Mask:
        """Remove the covariances' redundant upper triangles from a mask of the parameter vector."""
        return entries & _lower_triangles(self._layout, self._covariances)

    @property
    def _names(self) -> tuple[str, ...]:
        """The column names, with defaults ("x", or "x0", "x1", ...) if the model has none."""
        return names_or_defaults(self.columns, self._d)

    @property
    def params(self) -> dict[str, Any]:
        """The parameters as read-only arrays, keyed by the names of the constructor's arguments."""
        return self._shaped(self._theta)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        same_kind = (self._form, self.columns) == (other._form, other.columns)
        return same_kind and np.array_equal(self._theta, other._theta, equal_nan=True)

    def __hash__(self) -> int:
        return hash((self._layout.size, self.columns))
