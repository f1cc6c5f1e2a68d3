"""The Markov class, with which users ask for a hidden Markov model."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.types import Mask, Params
from mixem.latent.base import Latent, Structure
from mixem.latent.chain import Chain


class Markov(Structure):
    """A hidden Markov model, when passed as `latent`: each row's component is a state of the chain.

    All rows form one series, unless the Sample has a `sequence`. The fitted model is a
    `HiddenMarkov`. If the Sample has `concomitants`, those of each row determine the transition
    into that row by a multinomial logit, and the model has `transition_coef`.

    Parameters
    ----------
    stationary
        Whether the first state follows the stationary distribution of the transitions. Otherwise
        its distribution is a separate parameter.
    allowed
        A mask `(k, k)` of the possible transitions, from the row's state to the column's. The
        states then keep their numbers, and are not sorted.

    References
    ----------
    .. [C] Couvreur, "The EM algorithm: a guided tour", section 3.2.1.
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 5.3.2.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.earthquakes(), mixem.Poisson(), k=2, latent=mixem.Markov())
    >>> fit.model.params["rate"].round(1).tolist(), fit.model.transition.round(2).tolist()
    ([[15.4], [26.0]], [[0.93, 0.07], [0.12, 0.88]])
    """

    __module__ = "mixem"
    stationary: bool
    allowed: Mask | None

    def __init__(self, *, stationary: bool = False, allowed: ArrayLike | None = None) -> None:
        self._set(stationary=checks.flag("stationary", stationary), allowed=None)
        if allowed is None:
            return
        mask = np.array(allowed)
        if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
            raise ValueError(f"allowed must hold only True and False, not {allowed!r:.60}")
        if mask.ndim != 2 or not 0 < len(mask) == mask.shape[1]:
            raise ValueError(f"allowed must have shape (k, k), not {mask.shape}")
        if not mask.any(axis=1).all():
            raise ValueError(f"allowed has no move from state {mask.any(axis=1).argmin()}")
        self._set(allowed=mask.astype(bool))
        if stationary and not _is_irreducible(mask):
            raise ValueError(
                "a stationary chain must be able to reach every state from every other, and "
                "with these allowed moves it cannot"
            )

    def __repr__(self) -> str:
        words = ["stationary=True"] * self.stationary
        if self.allowed is not None:
            words.append(f"allowed={self.allowed.astype(int).tolist()}")
        return f"Markov({', '.join(words)})"

    @property
    def _meaning(self) -> tuple[Any, ...]:
        """The key for equality and hashing. A mask that allows everything equals no mask."""
        is_free = self.allowed is None or self.allowed.all()
        return self.stationary, b"" if is_free else np.asarray(self.allowed).tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Markov) and self._meaning == other._meaning

    def __hash__(self) -> int:
        return hash(self._meaning)

    def _latent(self) -> Latent:
        return Chain(self, self.stationary, self.allowed)

    def _for_start(self, params: Params) -> Self:
        """Return the chain in which the transitions that have probability zero in a starting model
        are forbidden, since EM never changes a zero."""
        if "transition" not in params:
            return self
        possible = params["transition"] > 0
        allowed = np.ones(possible.shape, bool) if self.allowed is None else self.allowed
        if allowed.shape != possible.shape or (allowed == possible).all():
            return self
        for source, target in np.argwhere(possible & ~allowed):
            raise ValueError(f"init moves from state {source} to {target}, which is not allowed")
        return self._with(allowed=Markov(stationary=self.stationary, allowed=possible).allowed)


def _is_irreducible(allowed: Mask) -> bool:
    """Return whether the allowed transitions lead from every state to every other."""
    from scipy.sparse.csgraph import connected_components

    return bool(connected_components(allowed, connection="strong")[0] == 1)
