"""A hidden Markov model whose transitions depend on each row's concomitants."""

from typing import Any, NoReturn

import numpy as np

from mixem._support.types import Floats, Params
from mixem.data.convert.arrays import as_finite
from mixem.data.terms import restored_terms
from mixem.latent.gated_chain import COEF, GatedChain, GatedMarkov
from mixem.models.hidden_markov import HiddenMarkov


class GatedHiddenMarkov(HiddenMarkov):
    """A hidden Markov model whose transition probabilities depend on covariates (`concomitants`).

    It comes from a fit with `concomitants`, and its methods then need them too. `transition` is the
    matrix at the mean of the fitted rows' concomitants, and `weights` is its stationary
    distribution.
    """

    __module__ = __name__
    _declared: GatedMarkov

    def __init__(self) -> None:
        raise TypeError("this model comes from mixem.fit, of a Sample with concomitants")

    @property
    def transition_coef(self) -> Floats:
        """The coefficients `(k, k, q + 1)` of each transition's log odds against staying.

        The intercept comes first, and is `-inf` for a forbidden transition. If staying is
        forbidden, the odds are against the first transition that is allowed.
        """
        coef = self._layout.view(self._theta, COEF).copy()
        coef[~GatedChain(self._declared).is_allowed(self.k), 0] = -np.inf
        return coef

    def _restore(  # type: ignore[override]
        self,
        *,
        initial: Any,
        transition: Any,
        transition_coef: Any,
        concomitants: Any,
        concomitant_levels: Any,
    ) -> None:
        coef = as_finite(transition_coef, COEF)
        if coef.ndim != 3 or coef.shape[:2] != (self.k, self.k) or coef.shape[2] < 2:
            raise ValueError(f"{COEF} must have shape ({self.k}, {self.k}, q + 1)")
        terms = restored_terms(concomitants, concomitant_levels, "concomitants", coef.shape[2] - 1)
        if len(terms.labels()) != coef.shape[2]:
            raise ValueError(f"{COEF} does not match the concomitants {terms.headings}")
        chain, chain_params = self._checked_chain(initial, transition, False)
        self._adopt(GatedMarkov(chain, terms), {COEF: coef} | chain_params)

    def _settings(self) -> dict[str, Any]:
        _, names, levels, *_ = self._declared.terms
        return {
            "initial": self.initial.tolist(),
            "transition": self.transition.tolist(),
            COEF: self._layout.view(self._theta, COEF).tolist(),
            "concomitants": names,
            "concomitant_levels": levels,
        }

    def _latent_rows(self) -> Params:
        names, coef = dict(enumerate(self.label_names or ())), self.transition_coef
        return super()._latent_rows() | {
            f"log odds from {names.get(c, c)}: {label}": coef[c, :, j]
            for c in range(self.k)
            for j, label in enumerate(self._declared.terms.labels())
        }

    def _refuse_future(self, method: str) -> NoReturn:
        raise ValueError(
            f"{method} would need the concomitants of later rows: add those rows to the data with "
            "NaN for their values, and use filter"
        )

    def forecast(self, data: Any, steps: int = 1) -> NoReturn:
        """Raise ValueError, since the next transitions depend on unknown concomitants."""
        self._refuse_future("forecast")

    def after(self, data: Any) -> NoReturn:
        """Raise ValueError, since the next transition depends on unknown concomitants."""
        self._refuse_future("after")
