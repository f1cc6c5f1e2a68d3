"""The parameters of a state space: their layout in the parameter vector, and their validation."""

from functools import lru_cache
from typing import Any

import numpy as np

from mixem._support.layout import Layout
from mixem._support.types import Floats, Mask
from mixem.data.convert.arrays import as_finite, as_real
from mixem.models.continuous import checked_covariance

COVARIANCES = ("state_covariance", "noise_covariance", "initial_covariance")
INPUTS = ("state_coef", "observation_coef")
# The parameters that may have a matrix for each row.
MAY_VARY = ("transition", "observation", "state_covariance", "noise_covariance")

# The numbers of inputs to the state equation and to the observation equation. Each is zero, or the
# number of covariate terms.
Widths = tuple[int, int]


@lru_cache(maxsize=64)
def state_layout(m: int, d: int, widths: Widths = (0, 0)) -> Layout:
    """Return the parameter layout for m states and d columns, in the order that the kernel expects.

    There are no components, and so no weights.
    """
    shapes: dict[str, tuple[int, ...]] = {
        "transition": (m, m), "observation": (d, m), "state_covariance": (m, m),
        "noise_covariance": (d, d), "initial_mean": (m,), "initial_covariance": (m, m),
    }  # fmt: skip
    shapes |= {name: (n, p) for name, n, p in zip(INPUTS, (m, d), widths, strict=True) if p}
    return Layout(0, shapes, tuple(shapes))


def _first_covariance(matrix: Floats) -> Floats:
    """Validate `initial_covariance`, in which inf on the diagonal marks a diffuse state."""
    is_diffuse = np.diag(matrix.diagonal() == np.inf)
    finite = np.where(is_diffuse, 0, matrix)
    if not np.isfinite(finite).all():
        raise ValueError(
            "initial_covariance must be finite, but for inf on its diagonal, as in "
            "np.diag([np.inf, np.inf])"
        )
    if finite[is_diffuse.diagonal()].any():
        raise ValueError("a state with inf in initial_covariance must have covariances of zero")
    return np.where(is_diffuse, np.inf, checked_covariance("initial_covariance", finite))


def checked_parameters(given: dict[str, Any]) -> dict[str, Any]:
    """Validate the arguments of StateSpace's constructor, and return the model's attributes.

    A matrix that varies by row is stored apart from the parameter vector, which has NaN in its
    place.
    """
    arrays = {
        name: (as_real if name == "initial_covariance" else as_finite)(value, name)
        for name, value in given.items()
        if value is not None or name not in INPUTS
    }
    shape = np.atleast_2d(arrays["observation"]).shape
    if len(shape) > 3 or 0 in shape:
        raise ValueError(f"observation must have shape (columns, states), not {shape}")
    d, m = shape[-2:]
    terms = {name: np.atleast_1d(arrays[name]).shape[-1] for name in INPUTS if name in arrays}
    if len({*terms.values()}) > 1 or 0 in terms.values():
        raise ValueError("state_coef and observation_coef must have a column for each covariate")
    widths = terms.get("state_coef", 0), terms.get("observation_coef", 0)
    layout, params, by_row = state_layout(m, d, widths), {}, {}
    for name, array in arrays.items():
        wanted = layout.shapes[name]
        if name in MAY_VARY and array.shape[1:] == wanted and len(array):
            matrices = checked_covariance(name, array) if name in COVARIANCES else array
            by_row[name], params[name] = np.array(matrices, float, order="C"), np.array(np.nan)
            continue
        if (1,) * (len(wanted) - array.ndim) + array.shape != wanted:
            raise ValueError(
                f"{name} must have shape {wanted} for an observation of {shape}, not {array.shape}"
            )
        params[name] = array.reshape(wanted)
        if name == "initial_covariance":
            params[name] = _first_covariance(params[name])
        elif name in COVARIANCES:
            params[name] = checked_covariance(name, params[name])
    if len(counts := {len(matrices) for matrices in by_row.values()}) > 1:
        raise ValueError(
            f"{' and '.join(by_row)} must have a matrix for each of the same rows, but their first "
            f"axes have the lengths {sorted(counts)}"
        )
    theta = layout.join(np.zeros(0), params)
    return {"_m": m, "_d": d, "_widths": widths, "_by_row": by_row, "_theta": theta}


def seen_states(transition: Mask, observation: Mask) -> Mask:
    """Mark the states that affect some observed column, directly or through other states.

    The arguments mark the nonzero entries of the two matrices, and may have a first axis of rows.
    """
    m = transition.shape[-1]
    links, is_seen = (
        transition.reshape(-1, m, m).any(axis=0),
        observation.reshape(-1, m).any(axis=0),
    )
    for _ in range(m):
        is_seen = is_seen | np.dot(is_seen, links)
    return np.asarray(is_seen)
