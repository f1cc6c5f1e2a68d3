"""Helpers and messages shared by the checks that one model is nested in another."""

import numpy as np

from mixem._support.gram import spanned_inverse
from mixem._support.types import Floats, Indices, Mask, Params

NOT_NESTED = "small is not known to be a special case of large"
ROUGH = "an estimate is on the boundary, so the chi-squared p-value is only rough"
SCARCE_SERIES = 30  # with fewer series, the first state's distribution is far from asymptotic


class NotChiSquared(Exception):
    """Raised when the chi-squared approximation does not apply to a likelihood-ratio test.

    The message is the reason, worded to follow "the chi-squared distribution does not apply, as".
    """


def on_boundary(what: str) -> str:
    """Return the caveat for a null hypothesis on a boundary, which `what` describes."""
    return (
        f"the null hypothesis is on a boundary ({what}), so the chi-squared p-value is too large: "
        "prefer the simulated one"
    )


def is_nested(inner: Indices, outer: Indices) -> bool:
    """Return whether each inner group lies within one outer group. Both are numbered from 0."""
    parents = np.empty(inner.max() + 1, np.intp)
    parents[inner] = outer
    return bool((parents[inner] == outer).all())


def require_span(inner: Floats, outer: Floats, what: str) -> None:
    """Raise NotChiSquared unless the columns of `inner` are linear combinations of those of
    `outer`.

    `what` names the columns in the message.
    """
    if (is_constant := np.ptp(outer, axis=0) == 0).any() and outer[0, is_constant].any():
        # Centring keeps the precision of large values such as dates.
        inner, outer = inner - inner[0], outer - outer[0]
        outer = np.column_stack([np.ones(len(outer)), outer])
    inverse, left = spanned_inverse(outer.T @ outer)[0], inner
    for _ in range(2):  # the second projection removes the rounding error of the first
        left = left - outer @ (inverse @ (outer.T @ left))
    if ((left**2).sum(axis=0) > 1e-12 * (inner**2).sum(axis=0)).any():
        raise NotChiSquared(f"{NOT_NESTED}: it has {what} that large lacks")


def require_held(small: Params, large: Params, held: dict[str, Mask]) -> None:
    """Raise NotChiSquared unless the entries that are fixed (`held`) in the larger model have the
    same values in the smaller one.
    """
    for name, mask in held.items():
        if mask.any() and (
            name not in small
            or small[name].shape != mask.shape
            or not np.allclose(small[name][mask], large[name][mask], rtol=1e-9, atol=0)
        ):
            raise NotChiSquared(f"{NOT_NESTED}, which holds {name} at other values")
