"""Validation of the fixed entries and the equality constraints of a state-space model."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.types import Indices, Mask
from mixem.fitting.continuous import checked_mask
from mixem.fitting.equal import Equal, as_dict, without_singles
from mixem.models.constraints import Constraints
from mixem.models.state_parameters import COVARIANCES, seen_states
from mixem.models.state_space import StateSpace

# The most free coefficients of the inputs. Each row adds to a square matrix over them.
_MOST_LINEAR = 1000


def held_entries(fixed: dict[str, Any], model: StateSpace) -> Mask:
    """Return a mask of the fixed entries of a state space's parameter vector.

    Besides those in `fixed`, it has the entries that are never estimated: matrices that vary by
    row, the known parts of a structural model, and the initial moments of diffuse states.
    """
    layout = model._layout
    held, names = np.zeros(layout.size, bool), list(layout.shapes)[1:]
    for name, value in fixed.items():
        place = layout.slices[checks.one_of("a name in fixed", name, names)]
        if value is not True:
            value = checked_mask(name, value, layout.shapes[name], name in COVARIANCES).ravel()
        held[place] = value
    if not (model._by_row or model._structure or model._has_diffuse):
        return held
    masks = layout.params(held)
    for name in model._by_row:
        masks[name][...] = True
    if (structure := model._structure) is not None:
        for name in ("transition", "observation", "initial_mean", "initial_covariance"):
            masks[name][...] = True
        masks["state_covariance"] |= ~np.diag(np.arange(model._m) < len(structure.parts))
    if (is_diffuse := model._is_diffuse).any():
        masks["initial_mean"] |= is_diffuse
        masks["initial_covariance"] |= is_diffuse | is_diffuse[:, None]
        _check_units(model, masks)
    return held


def _check_units(model: StateSpace, held: dict[str, Mask]) -> None:
    """Raise a ValueError if a diffuse state has no fixed coefficient that sets its scale.

    The diffuse likelihood grows without bound as the loadings on such a state shrink.
    """
    links = [(model.params[name] != 0, held[name]) for name in ("transition", "observation")]
    is_unscaled = model._is_diffuse & seen_states(*(exists | ~is_held for exists, is_held in links))
    is_unscaled &= ~seen_states(*(exists & is_held for exists, is_held in links))
    if is_unscaled.any():
        raise ValueError(
            f"state {is_unscaled.argmax()} has a diffuse start and no fixed unit, so the "
            "likelihood has no bound: with fixed, hold an entry of observation or transition "
            "through which it affects a column"
        )


def linear_entries(model: StateSpace, held: Mask) -> Indices | None:
    """Return the indices of the free entries of the initial mean and of the inputs' coefficients.

    The observations' mean is linear in those entries. Return None if no input coefficient is free.
    """
    if not any(model._widths):
        return None
    is_free = ~held & (np.arange(len(held)) >= model._layout.slices["initial_covariance"].stop)
    if not is_free.any():
        return None
    if is_free.sum() > _MOST_LINEAR:
        raise ValueError(
            f"the inputs have {is_free.sum():,} free coefficients, and the limit is "
            f"{_MOST_LINEAR:,}: use fewer covariates, or hold some coefficients"
        )
    place = model._layout.slices["initial_mean"]
    is_free[place] = ~held[place]
    return np.flatnonzero(is_free)


def _check_equal_variances(name: str, numbers: Indices, is_zero: Mask) -> None:
    """Raise a ValueError unless the equalities in the covariance `name` tie only variances whose
    covariances are fixed at zero.

    The fit works on a square root of the covariance, whose entries are equal only in that case.
    """
    if name == "initial_covariance":
        raise ValueError("equal cannot have initial_covariance: hold it with fixed instead")
    if numbers[off := ~np.eye(len(numbers), dtype=bool)].any() or (
        (off & ~is_zero)[numbers.diagonal() > 0].any()
    ):
        raise ValueError(
            f"in {name}, equal takes only variances whose covariances are held at zero: give "
            "them zeros in init, and hold those with fixed"
        )


def equal_entries(equal: Equal, model: StateSpace, held: Mask) -> Constraints | None:
    """Validate a state space's option `equal`, and return its Constraints, or None
    if it ties nothing."""
    if isinstance(equal, tuple) and not equal:
        return None
    layout, given = model._layout, {}
    groups = np.zeros(layout.size, np.intp)
    for name, numbers in as_dict(equal, layout).items():
        if numbers is None:
            raise ValueError(
                "a state space has no components, so equal must be a dict that numbers the "
                f"entries of {name} that share a value"
            )
        if not (numbers := without_singles(numbers)).any():
            continue
        if numbers[is_held := layout.view(held, name)].any():
            raise ValueError(
                f"an entry of {name} is in equal, but is held: to hold several entries at one "
                "value, fix them all"
            )
        if name in COVARIANCES:
            _check_equal_variances(name, numbers, is_held & (model.params[name] == 0))
        layout.view(groups, name)[...] = np.where(numbers > 0, numbers + groups.max(), 0)
        given[name] = numbers
    none, n_lost = np.zeros(layout.size, bool), int(np.count_nonzero(groups) - groups.max())
    return Constraints(groups, none, none, none, n_lost, True, given) if given else None
