"""Checks for a stack of mixtures that have the same form and differ only in their parameters."""

from collections.abc import Sequence

import numpy as np

from mixem._support.types import Floats
from mixem.data.convert.arrays import checked_shares
from mixem.families import Categorical, Family, Nested
from mixem.latent.potts import checked_coupling
from mixem.models.mixture import Mixture


def check_theta(example: Mixture, theta: Floats) -> Family:
    """Check that `theta` is a valid model of the same form as `example`, and return its family.

    Raises ValueError otherwise.
    """
    layout = example._layout
    for name in {"weights", *example._latent.shares}:
        shares = layout.view(theta, name)
        checked_shares(shares, name, example.k if shares.ndim > 1 else None)
    if "coupling" in layout.latent:
        checked_coupling(float(layout.view(theta, "coupling")))
    return example.family._checked(example.k, layout.params(theta), example.columns)[0]


def sized_for_all(families: Sequence[Family]) -> Family:
    """Merge equal families with the same layout into one with every level that any of them uses."""
    first = families[0]
    if "extremes" not in first._traits:
        return first
    if isinstance(first, Categorical):
        return first._with(_used=np.logical_or.reduce([vars(each)["_used"] for each in families]))
    if isinstance(first, Nested):
        return first._with(family=sized_for_all([vars(each)["family"] for each in families]))
    members = zip(*(family._members for family in families), strict=True)
    return first._with(_members=tuple(map(sized_for_all, members)))
