"""Checks that the likelihoods of two state spaces can be compared."""

import numpy as np

from mixem._support.types import Floats, Mask
from mixem.fitting.continuous import ContinuousFit
from mixem.inference.nesting.base import NOT_NESTED, NotChiSquared, require_span
from mixem.models.state_parameters import INPUTS
from mixem.models.state_series import inputs_of
from mixem.models.state_space import StateSpace


def _diffuse_part(model: StateSpace) -> list[Floats | Mask]:
    """Return the part of a model through which its diffuse states affect the observations.

    For the states that a diffuse state reaches, this is their mask of diffuse starts, their block
    of the transition matrix and their columns of the observation matrix.
    """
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
    """Raise ValueError unless both models have the same diffuse states, acting in the same way.

    A diffuse likelihood is that of the contrasts of the rows that the diffuse states do not affect.
    With other diffuse states, it is the likelihood of other data.
    """
    if (small._has_diffuse or large._has_diffuse) and not all(
        np.array_equal(*pair) for pair in zip(*map(_diffuse_part, (small, large)), strict=True)
    ):
        raise ValueError(
            "the diffuse states of small and large differ, or move the rows in other ways, so "
            "their likelihoods cannot be compared: keep the same states and hold a variance at "
            "zero in small, or give the states a finite initial_covariance"
        )


def freed_entries(small: ContinuousFit, large: ContinuousFit) -> dict[str, Mask]:
    """Return masks, by parameter, of the entries that are fixed in `small` but free in `large`.

    The state spaces must have equally many states. The inputs' coefficients are left out. Raises
    NotChiSquared unless `small` has inputs that `large` spans, and meets its equality constraints.
    """
    if small.model._by_row or large.model._by_row:
        raise NotChiSquared("regularity is not checked for matrices that vary by row")
    inner, outer = (inputs_of(fit.model, fit._data) for fit in (small, large))
    held_in_small, held = (fit.model._layout.params(fit._held) for fit in (small, large))
    values, equal = small.model.params, getattr(large, "_equal", None)
    groups = {} if equal is None else equal.given
    for name in values.keys() & INPUTS:
        if inner is None or outer is None or name not in held:
            raise NotChiSquared(f"{NOT_NESTED}, which has no {name}")
        if not np.array_equal(inner, outer):
            if held[name].any() or name in groups:
                raise NotChiSquared(f"{NOT_NESTED}, which has other covariates and constraints")
            # A column of ones is an input like any other. The row of zeros keeps `require_span`
            # from centring the columns.
            require_span(
                np.vstack([0 * inner[0], inner]), np.vstack([0 * outer[0], outer]), "covariates"
            )
    for name in values.keys() & groups:
        if any(np.ptp(values[name][groups[name] == g + 1]) for g in range(groups[name].max())):
            raise NotChiSquared(f"{NOT_NESTED}, which makes other entries of {name} equal")
    return {name: held_in_small[name] & ~held[name] for name in held_in_small.keys() - INPUTS}
