"""Priors for maximum a posteriori (MAP) estimation (C 5.3, NKM 5.1)."""

from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.immutable import Immutable
from mixem._support.types import Floats, Params
from mixem.data.convert.arrays import as_finite


class Settings(TypedDict, total=False):
    """The keyword arguments of `Prior` that set the hyperparameters of a family's conjugate
    prior."""

    mean: ArrayLike
    shrinkage: float
    scale: ArrayLike
    df: float


class Prior(Immutable):
    """A Dirichlet prior on the weights, and the family's conjugate prior on each component.

    `Prior()` is weak and adapts to the scale of the data. It keeps components from collapsing.

    Parameters
    ----------
    concentration
        The parameter of the Dirichlet prior: one number, or one for each component. It must be at
        least 1, which gives a flat prior. In a Markov chain it applies to the first state and to
        each row of the transition matrix. A `(k, k)` matrix applies to the transitions alone.
    components
        False leaves the components without a prior.
    **settings
        The hyperparameters of the components' prior. Each family lists its settings and their
        defaults.

    References
    ----------
    .. [C] Couvreur, "The EM algorithm: a guided tour", section 5.3.
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 5.1.

    Examples
    --------
    >>> import mixem
    >>> x = mixem.datasets.faithful()
    >>> fit = mixem.fit(x, k=2, prior=mixem.Prior(concentration=100))
    >>> fit.model.weights.round(2).tolist()
    [0.42, 0.58]
    """

    __module__ = "mixem"
    _concentration: Floats
    _components: bool
    _settings: Params

    def __init__(
        self,
        *,
        concentration: ArrayLike = 1.0,
        components: bool = True,
        **settings: Unpack[Settings],
    ) -> None:
        arrays = {
            name: as_finite(value, name)
            for name, value in {"concentration": concentration, **settings}.items()
        }
        alpha = arrays.pop("concentration")
        if alpha.ndim > 2 or (alpha < 1).any():
            raise ValueError(
                "concentration must be a number, a list or a matrix of numbers, each at least 1: "
                "below that the posterior density has no maximum"
            )
        checks.flag("components", components)
        if arrays and not components:
            raise ValueError(f"components=False leaves no use for {', '.join(arrays)}")
        self._set(_concentration=alpha, _components=components, _settings=arrays)

    def __repr__(self) -> str:
        shown = {"concentration": self._concentration, **self._settings}
        words = [f"{name}={value.tolist()}" for name, value in shown.items()]
        return f"Prior({', '.join(words)}{'' if self._components else ', components=False'})"

    @property
    def _is_even(self) -> bool:
        """Whether the Dirichlet prior is unchanged by any relabelling of the components."""
        alpha = self._concentration
        if alpha.ndim < 2:
            return bool(np.ptp(alpha) == 0)
        return bool((alpha == np.where(np.eye(len(alpha)), alpha[0, 0], alpha[0, -1])).all())

    def _extra_counts(self, k: int) -> Floats:
        """Return the pseudo-counts that the Dirichlet prior adds in the M-step: concentration -
        1."""
        if (shape := self._concentration.shape) not in ((), (k,), (k, k)):
            size = f"{shape[0]} values" if len(shape) == 1 else f"shape {shape}"
            raise ValueError(f"concentration has {size}, but k is {k}")
        return np.zeros(k) + self._concentration - 1
