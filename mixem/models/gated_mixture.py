"""A mixture whose weights depend on each row's concomitants, as in a mixture of experts."""

from typing import Any

from mixem._support.types import Floats, Params
from mixem.data.convert.arrays import as_finite
from mixem.data.terms import restored_terms
from mixem.latent.gate import Gate
from mixem.models.mixture import Mixture


class GatedMixture(Mixture):
    """A mixture whose weights are a multinomial logistic function of covariates (`concomitants`).

    It comes from a fit with `concomitants`, and its methods then need them too. The exceptions are
    `cdf` and `ppf`, which use `weights`: the mean weights of the fitted rows.
    """

    _declared: Gate

    def __init__(self) -> None:
        raise TypeError("this model comes from mixem.fit, of a Sample with concomitants")

    @property
    def weight_coef(self) -> Floats:
        """The coefficients `(k, q + 1)` of each component's log odds against the first component,
        with the intercept first.
        """
        return self._layout.view(self._theta, "weight_coef")

    def _restore(self, *, weight_coef: Any, concomitants: Any, concomitant_levels: Any) -> None:
        coef = as_finite(weight_coef, "weight_coef")
        if coef.ndim != 2 or len(coef) != self.k or coef.shape[1] < 2 or coef[0].any():
            raise ValueError(
                f"weight_coef must have shape ({self.k}, q + 1), and its first row zero"
            )
        terms = restored_terms(concomitants, concomitant_levels, "concomitants", coef.shape[1] - 1)
        if len(terms.labels()) != coef.shape[1]:
            raise ValueError(f"weight_coef does not match the concomitants {terms.headings}")
        self._adopt(Gate(terms), {"weight_coef": coef})

    def _settings(self) -> dict[str, Any]:
        _, names, levels, *_ = self._declared.terms
        return {
            "weight_coef": self.weight_coef.tolist(),
            "concomitants": names,
            "concomitant_levels": levels,
        }

    def _latent_rows(self) -> Params:
        labels = [f"weight_coef {label}" for label in self._declared.terms.labels()]
        return super()._latent_rows() | dict(zip(labels, self.weight_coef.T, strict=True))
