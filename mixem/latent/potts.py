"""The Potts class, with which users ask for a hidden Markov random field."""

from typing import Any

from mixem._support import checks
from mixem.latent.base import Latent, Structure
from mixem.latent.field import RandomField, Uncoupled
from mixem.latent.lattice import Lattice, lattice_of

_STRONGEST = 30  # the limit on the coupling, at which one neighbour outweighs almost any data


class Potts(Structure):
    """A hidden Markov random field, when passed as `latent`: neighbours tend to share a component.

    The rows are the sites of the field. Each pair of neighbours that agree makes the labels
    `exp(coupling)` times as likely. The fit is approximate, and its model is a `HiddenField`.

    Parameters
    ----------
    sites
        A grid's shape, whose entries are the rows in C order; a mask of booleans, whose true
        entries are the rows; or a SciPy sparse matrix with a 1 for each pair of neighbours, on
        either side of the diagonal. On a grid, neighbours share a face.
    coupling
        The strength of the interaction, from -30 to 30. By default it is estimated, up to 8 divided
        by the number of a site's neighbours. Zero gives the plain mixture.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 5.3.2.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> truth = np.hypot(*np.indices((40, 40)) - 20) < 12
    >>> image = np.random.default_rng(0).normal(1.5 * truth)
    >>> model = mixem.fit(image.ravel(), k=2, latent=mixem.Potts(image.shape)).model
    >>> float(np.mean(model.predict(image.ravel()) == truth.ravel()).round(2))
    0.99
    """

    __module__ = "mixem"
    coupling: float | None
    _lattice: Lattice

    def __init__(self, sites: Any, *, coupling: float | None = None) -> None:
        given = None if coupling is None else checked_coupling(coupling)
        self._set(_lattice=lattice_of(sites), coupling=given)

    def __repr__(self) -> str:
        given = "" if self.coupling is None else f", coupling={self.coupling}"
        return f"Potts({self._lattice!r}{given})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Potts) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def _latent(self) -> Latent:
        if self.coupling == 0:
            return Uncoupled(self, self._lattice.count)
        return RandomField(self, self._lattice, self.coupling)


def checked_coupling(coupling: Any) -> float:
    if (value := checks.number("coupling", coupling, -_STRONGEST)) > _STRONGEST:
        raise ValueError(f"coupling must be at most {_STRONGEST}, not {value}")
    return value
