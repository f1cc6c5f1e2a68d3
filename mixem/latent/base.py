"""The base classes of the latent structures."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from mixem._support.conditions import Finding
from mixem._support.immutable import Immutable
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.sample import Sample
from mixem.latent.contracts.concomitants import Concomitants
from mixem.latent.contracts.maximization import Maximization
from mixem.latent.contracts.parameters import StructureParameters


class Structure(Immutable, ABC):
    """An immutable description of a latent structure, which creates the Latent that implements it.

    Users pass one as `latent` when no field of the Sample selects the structure.
    """

    _ties_rows = True  # without a key field, all rows of a data set form one unit

    @property
    def _name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def _latent(self) -> "Latent":
        """Create the Latent that implements this structure."""

    def _latent_for(self, sample: Sample) -> "Latent":
        """Create the Latent for a sample. A subclass may check or use the sample's fields."""
        return self._latent()

    def _for_start(self, params: Params) -> Self:
        """Return this structure with any further constraints that a starting model's parameters
        imply, such as forbidden transitions."""
        return self


class Latent(StructureParameters, Maximization, Concomitants):
    """A latent structure: how the rows are assigned to components.

    This base class is the plain mixture. A new structure overrides what differs, here or in the
    five contracts in contracts/. "Adding a structure" in docs/architecture.md has an example.

    - `declared`, `keyed`: the Structure that selected it, and the sample with a key for its units.
    - `settle`: the derived parameters that depend on the data.
    - `on_boundary`: which of its entries lie on the boundary of their range.
    - `may_diverge`, `conditions`: which components have no finite and unique estimate.
    - `undetermined`: which entries cause that, with a message.
    - `n_unidentified`: how many free parameters the data cannot identify.

    _support/conditions.py describes the kinds of irregular optimum. `unit` has, for each model, the
    weight of one observation in its data set.
    """

    declared: Structure | None = None  # the Structure that selected this one, if no field did
    may_diverge = False  # the parameters may have no finite estimate

    def __init__(self, sample: Sample | None = None) -> None:
        """Create the structure. A subclass may record the shapes of the sample's fields, or reject
        some of them."""

    def keyed(self, sample: Sample) -> Sample:
        """Return the sample with a key field that identifies its units.

        If the structure links the rows and the sample has no key, one is added that makes each data
        set a single unit.
        """
        if self.declared is None or not self.declared._ties_rows or sample._key is not None:
            return sample
        return sample._with(_whole=np.broadcast_to(np.int8(0), len(sample)))

    def settle(self, theta: Floats, statistics: Floats) -> None:
        """Fill in the `derived` parameters that depend on the data, in place, in a final
        estimate."""
        if self.kernel.has("settle"):
            self._apply("settle", np.zeros(len(theta), np.intp), statistics, theta=theta)

    def on_boundary(
        self, sets: Indices, theta: Floats, statistics: Floats, unit: Floats
    ) -> Mask | None:
        """Return a mask over each parameter vector of the structure's entries on the boundary of
        their range, such as weights of zero. None means that there are none."""
        marks, theta = np.zeros(theta.shape), np.ascontiguousarray(theta)
        self._apply("on_boundary", sets, statistics, theta=theta, value=unit, vector=marks)
        return marks > 0 if np.count_nonzero(marks) else None

    def conditions(self, theta: Floats, statistics: Floats, unit: Floats) -> Array | None:
        """Classify each component `(models, k)` as WEIGHTS_UNDETERMINED, UNIDENTIFIED or REGULAR.

        None means that all are regular.
        """
        return None

    def undetermined(self, theta: Floats, statistics: Floats, unit: Floats) -> list[Finding]:
        """Explain the irregular components that `conditions` finds in one model. Each Finding has
        the affected entries and a message."""
        return []

    def n_unidentified(self, statistics: Floats) -> Indices | int:
        """Count, for each model, the structure's free parameters that its data set cannot
        identify."""
        return 0
