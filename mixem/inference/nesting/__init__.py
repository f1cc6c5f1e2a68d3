"""Whether two fits can be compared by a likelihood-ratio test, and whether Wilks's theorem holds.

The theorem needs the smaller model to be a special case of the larger one, at a point where the
larger model is identified and not on a boundary. Where this cannot be shown, no chi-squared p-value
is given.
"""

from typing import Any

import numpy as np

from mixem._support.numerics import special
from mixem.data.fields import fields_where
from mixem.data.units import as_numbers
from mixem.inference.nesting import continuous, mixtures
from mixem.inference.nesting.base import NotChiSquared
from mixem.inference.nesting.state_spaces import check_same_diffuse_part
from mixem.models.continuous import ContinuousModel
from mixem.models.mixed.model import MixedModel
from mixem.models.mixture import Mixture
from mixem.models.state_space import StateSpace

TABLES = fields_where(cut="table")  # the covariates and the concomitants, which may differ
_SAME_OPTIMUM = 0.01  # log-likelihoods that differ by less than this count as equal


def _kind(model: object) -> str:
    return model._kind if isinstance(model, ContinuousModel) else "a mixture"


def _observations(fit: Any) -> dict[str, Any]:
    """Return the fields of a fit's sample that must be equal in both fits of a test."""
    model = fit.model
    sample = fit._data if isinstance(model, ContinuousModel) else fit._sample
    if isinstance(model, MixedModel):
        sample = sample._with(group=None)
    ends = {} if sample.window is None else {"window": np.array(sample.window)}
    return {name: v for name, v in (as_numbers(sample) | ends).items() if name not in TABLES}


def check_pair(small: Any, large: Any) -> None:
    """Raise a ValueError unless the two fits' likelihoods can be compared."""
    if _kind(small.model) != _kind(large.model):
        hint = (
            ": to leave out a factor's effects, hold their covariance at zero with init and fixed"
        )
        raise ValueError(
            f"small is {_kind(small.model)} and large is {_kind(large.model)}, but the test needs "
            "two of one kind" + hint * isinstance(large.model, MixedModel)
        )
    one, other = _observations(small), _observations(large)
    if one.keys() != other.keys() or not all(
        np.array_equal(one[name], other[name], equal_nan=True) for name in one
    ):
        raise ValueError("small and large must be fits of the same data")
    if isinstance(small.model, MixedModel):
        continuous.check_restricted(small, large)
    if small.n_params >= large.n_params:
        raise ValueError(
            f"small is {_kind(small.model)} with {small.n_params} parameters, and large only "
            f"{large.n_params}: give the fit with fewer parameters first"
        )
    null, alternative = small.model, large.model
    if isinstance(null, MixedModel) and null.response.discrete != alternative.response.discrete:
        raise ValueError(
            "one response is of counts and the other continuous, so their likelihoods cannot be "
            "compared"
        )
    if isinstance(null, StateSpace):
        check_same_diffuse_part(null, alternative)
    if isinstance(null, Mixture) and null._declared is not None and alternative._declared is None:
        raise ValueError("small is no special case of large, whose rows are independent")
    for fit in small, large:
        if not fit.converged:
            raise ValueError(
                f"both fits must have converged, but one is {fit.status}: {fit.message}"
            )


def chi_squared(small: Any, large: Any, statistic: float) -> tuple[float, str]:
    """Return the chi-squared p-value and any caveats, or NaN and the reason why it does not apply.

    The fits must have passed `check_pair`.
    """
    rules: Any = mixtures.caveats
    if isinstance(small.model, ContinuousModel):
        is_mixed = isinstance(small.model, MixedModel)
        rules = continuous.mixed_model_caveats if is_mixed else continuous.state_space_caveats
    try:
        caveats = list(dict.fromkeys(rules(small, large)))
        errors = [(fit.monte_carlo_error or {}).get("log_likelihood", 0) for fit in (small, large)]
        if large.log_likelihood < small.log_likelihood - _SAME_OPTIMUM - 4 * np.hypot(*errors):
            raise NotChiSquared(
                "large has the lower likelihood, so it is at a local optimum: fit it again from "
                "other starts"
            )
    except NotChiSquared as reason:
        return float("nan"), f"the chi-squared distribution does not apply, as {reason}"
    if any(errors):
        caveats.append(f"the statistic has a Monte Carlo error of {2 * np.hypot(*errors):.1g}")
    return float(special.chdtrc(large.n_params - small.n_params, statistic)), "; ".join(caveats)
