"""When the likelihoods of two state spaces can be compared."""

import numpy as np

from mixem._support.types import Floats, Mask
from mixem.fitting.continuous import ContinuousFit
from mixem.inference.nesting.base import NOT_NESTED, NotChiSquared, require_span
from mixem.models.state_parameters import INPUTS
from mixem.models.state_series import inputs_of
from mixem.models.state_space import StateSpace


def _diffuse_part(model: StateSpace) -> list[Floats | Mask]:
    """The entries through which the diffuse states move the rows."""
    params, is_moved = model.params, model._is_diffuse
    links = (params["transition"] != 0).reshape(-1, model._m, model._m).any(axis=0)
    for _ in range(model._m):
        is_moved = is_moved | links @ is_moved
    return [
        model._is_diffuse[is_moved],
        params["transition"][..., is_moved, :][..., is_moved],
        params["observation"][..., is_moved],
    ]


def check_same_diffuse_part(small: StateSpace, large: StateSpace) -> None:
    """A diffuse likelihood is that of the contrasts of the rows that the diffuse states do not
    move. With other diffuse states, it is the likelihood of other data."""
    if (small._has_diffuse or large._has_diffuse) and not all(
        np.array_equal(*pair) for pair in zip(*map(_diffuse_part, (small, large)), strict=True)
    ):
        raise ValueError(
            "the diffuse states of small and large differ, or move the rows in other ways, so "
            "their likelihoods cannot be compared: keep the same states and hold a variance at "
            "zero in small, or give the states a finite initial_covariance"
        )


def freed_entries(small: ContinuousFit, large: ContinuousFit) -> dict[str, Mask]:
    """Of two fits with equally many states: the entries that only the smaller one holds, but for
    the inputs'. Raises NotChiSquared unless its inputs and equal entries suit the larger model."""
    if small.model._by_row or large.model._by_row:
        raise NotChiSquared("regularity is not checked for matrices that vary by row")
    inner, outer = (inputs_of(fit.model, fit._data) for fit in (small, large))
    own, held = (fit.model._layout.params(fit._held) for fit in (small, large))
    values, equal = small.model.params, getattr(large, "_equal", None)
    groups = {} if equal is None else equal.given
    for name in values.keys() & INPUTS:
        if inner is None or outer is None or name not in held:
            raise NotChiSquared(f"{NOT_NESTED}, which has no {name}")
        if not np.array_equal(inner, outer):
            if held[name].any() or name in groups:
                raise NotChiSquared(f"{NOT_NESTED}, which has other covariates and constraints")
            # A column of ones is an input like any other, so that nothing may be centred.
            require_span(
                np.vstack([0 * inner[0], inner]), np.vstack([0 * outer[0], outer]), "covariates"
            )
    for name in values.keys() & groups:
        if any(np.ptp(values[name][groups[name] == g + 1]) for g in range(groups[name].max())):
            raise NotChiSquared(f"{NOT_NESTED}, which makes other entries of {name} equal")
    return {name: own[name] & ~held[name] for name in own.keys() - INPUTS}
