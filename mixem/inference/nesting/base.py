"""What the rules for nested models share."""

import numpy as np

from mixem._support.gram import spanned_inverse
from mixem._support.types import Floats, Indices, Mask, Params

NOT_NESTED = "small is not known to be a special case of large"
ROUGH = "an estimate is on the boundary, so the chi-squared p-value is only rough"
SCARCE_SERIES = 30  # with fewer series, the first state's distribution is far from asymptotic


class NotChiSquared(Exception):
    """Its text is the reason, and follows "as"."""


def on_boundary(what: str) -> str:
    return (
        f"the null hypothesis is on a boundary ({what}), so the chi-squared p-value is too large: "
        "prefer the simulated one"
    )


def is_nested(inner: Indices, outer: Indices) -> bool:
    """Whether each inner group lies within one outer group. Both are numbered from 0."""
    parents = np.empty(inner.max() + 1, np.intp)
    parents[inner] = outer
    return bool((parents[inner] == outer).all())


def require_span(inner: Floats, outer: Floats, what: str) -> None:
    """The columns of `inner` must be linear combinations of those of `outer`."""
    if (is_constant := np.ptp(outer, axis=0) == 0).any() and outer[0, is_constant].any():
        inner, outer = inner - inner[0], outer - outer[0]  # which spares the digits of dates
        outer = np.column_stack([np.ones(len(outer)), outer])
    inverse, left = spanned_inverse(outer.T @ outer)[0], inner
    for _ in range(2):  # the second time removes what rounding has left
        left = left - outer @ (inverse @ (outer.T @ left))
    if ((left**2).sum(axis=0) > 1e-12 * (inner**2).sum(axis=0)).any():
        raise NotChiSquared(f"{NOT_NESTED}: it has {what} that large lacks")


def require_held(small: Params, large: Params, held: dict[str, Mask]) -> None:
    """The entries that are `held` in the larger model must have the same values in the smaller."""
    for name, mask in held.items():
        if mask.any() and (
            name not in small
            or small[name].shape != mask.shape
            or not np.allclose(small[name][mask], large[name][mask], rtol=1e-9, atol=0)
        ):
            raise NotChiSquared(f"{NOT_NESTED}, which holds {name} at other values")
