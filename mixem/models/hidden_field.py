"""The hidden Markov random field (Potts model), for images and other spatial data."""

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
    """A hidden Markov random field (Potts model): a Mixture on sites, in which neighbouring sites
    tend to share a component.

    Parameters
    ----------
    family
        The family of the components, or a list with one family for each component.
    weights
        `(k,)`: a site's component probabilities, before the influence of its neighbours. They are
        not the components' shares of the sites, unless the coupling is zero.
    sites, coupling
        As in `Potts`. If the model is used as `init`, the coupling is only a starting value.
    **params
        The family's parameters.

    Raises
    ------
    ValueError
        If a parameter is out of its range, or has the wrong shape.

    Notes
    -----
    It has the members of a Mixture, except `cdf` and `ppf`. Data have a row for each site. `logpdf`
    is each row's log-density given all the others, and `posterior`, `predict` and `impute` are
    conditional on the whole field. All are mean-field approximations.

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
        settings = {"coupling": self.coupling, "estimated": self._declared.coupling is None}
        return settings | self._declared._lattice.described()

    @property
    def coupling(self) -> float:
        """The Potts interaction: what each pair of neighbours with the same component adds to the
        log-probability of the labels.
        """
        given = self._declared.coupling
        return float(self._layout.view(self._theta, "coupling")) if given is None else given

    def _latent_rows(self) -> Params:
        return super()._latent_rows() | {"coupling": np.full(self.k, self.coupling)}

    def _distributions(self, method: str) -> Any:
        raise ValueError(
            f"{method} needs the distribution of one row, which is not available for a Markov "
            "random field"
        )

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
        """Draw one field, and return the values and the component of each site.

        `n`, if given, must equal the number of sites. The components come from 300 sweeps of the
        Gibbs sampler. Under a strong coupling that leaves several regions, where the exact
        distribution would have one component nearly everywhere.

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
