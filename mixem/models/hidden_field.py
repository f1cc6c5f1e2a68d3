"""The distribution of images and other fields whose neighbouring components tend to agree."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.types import Floats, Indices, Params
from mixem.families.base import Family
from mixem.latent.lattice import restored
from mixem.latent.potts import Potts, checked_coupling
from mixem.models.mixture import Mixture


class HiddenField(Mixture):
    """A hidden Potts field: a Mixture on sites, whose neighbours tend to share a component.

    Parameters
    ----------
    family
        The kind of component, or a list with each component's own.
    weights
        `(k,)`: a site's chances before its neighbours are heard. They are not the components'
        shares of the sites, unless the coupling is zero.
    sites, coupling
        As in `Potts`. As `init`, the coupling is only a start.
    **params
        The family's parameters.

    Raises
    ------
    ValueError
        If a parameter is out of its range, or has the wrong shape.

    Notes
    -----
    It has a Mixture's members but `cdf` and `ppf`. Data have a row for each site. `logpdf` is each
    row's log-density given all the others, and `posterior`, `predict` and `impute` are given the
    whole field. All are mean-field approximations.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 5.3.2.

    Examples
    --------
    >>> import mixem
    >>> model = mixem.HiddenField(mixem.Poisson(), [0.5, 0.5], (2, 3), 1.0, rate=[1, 6])
    >>> model.predict([0, 3, 1, 1, 0, 9]).reshape(2, 3).tolist()
    [[0, 0, 0], [0, 0, 1]]
    """

    __module__ = "mixem"
    _declared: Potts

    def __init__(
        self,
        family: Family | Sequence[Family],
        weights: ArrayLike,
        sites: Any,
        coupling: float,
        **params: ArrayLike,
    ) -> None:
        self._build(family, weights, params, None)
        self._adopt(Potts(sites), {"coupling": np.array(checked_coupling(coupling))})

    def _restore(self, *, coupling: Any, estimated: Any, shape: Any, mask: Any, pairs: Any) -> None:
        sites, value = restored(shape, mask, pairs), checked_coupling(coupling)
        if checks.flag("estimated", estimated):
            self._adopt(Potts(sites), {"coupling": np.array(value)})
        else:
            self._adopt(Potts(sites, coupling=value), {})

    def _settings(self) -> dict[str, Any]:
        own = {"coupling": self.coupling, "estimated": self._declared.coupling is None}
        return own | self._declared._lattice.described()

    @property
    def coupling(self) -> float:
        """Each pair of neighbours that agree adds this to the log-probability of the labels."""
        given = self._declared.coupling
        return float(self._layout.view(self._theta, "coupling")) if given is None else given

    def _latent_rows(self) -> Params:
        return super()._latent_rows() | {"coupling": np.full(self.k, self.coupling)}

    def _distributions(self, method: str) -> Any:
        raise ValueError(f"{method} needs the distribution of one row, which a field has not")

    def sample(
        self,
        n: int | None = None,
        seed: checks.Seed = None,
        *,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        covariates: Any = None,
        concomitants: Any = None,
    ) -> tuple[Floats, Indices]:
        """One field: a row for each site, and its component. `n` can only be their number.

        The components come from 300 sweeps of the Gibbs sampler. Under a strong coupling that
        leaves regions, where the exact distribution would have one component nearly everywhere.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.HiddenField(mixem.Poisson(), [0.5, 0.5], (20, 30), 0.7, rate=[1, 6])
        >>> x, components = model.sample(seed=0)
        >>> x.shape, components.shape
        ((600, 1), (600,))
        """
        count = self._declared._lattice.count
        if n is not None and checks.integer("n", n, 0) != count:
            raise ValueError(f"a draw from this field has {count:,} rows, not n={n:,}")
        return super().sample(
            count,
            seed,
            trials=trials,
            exposure=exposure,
            covariates=covariates,
            concomitants=concomitants,
        )
