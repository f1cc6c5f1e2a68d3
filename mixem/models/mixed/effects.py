"""The estimated random effects of a factor's groups, and the keys that match new rows to them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mixem._support.gram import diagonals, outer, sandwich
from mixem._support.types import Array, Floats, Indices
from mixem.data.convert.keys import comparable_keys
from mixem.data.sample import Sample
from mixem.models.mixed.rows import Rows


class Effects(NamedTuple):
    """The posterior means and standard deviations of one factor's random effects.

    The arrays are `(groups, effects)`, in the order of `keys`.
    """

    keys: list[Any]  # as `plain_key` gives them
    means: Floats
    deviations: Floats

    def places(self, keys: Sequence[Any]) -> Indices:
        """Return the position of each of `keys` in `self.keys`, or -1 for an unknown key.

        A file's column is read as numbers or as text depending on its other values. So the number 7
        also matches the text "7", and the reverse, unless there is an exact match.
        """
        as_text = {str(key): place for place, key in enumerate(self.keys)}
        exact = {key: place for place, key in enumerate(self.keys)}
        return np.array([exact.get(key, as_text.get(str(key), -1)) for key in keys], np.intp)


def plain_key(key: Any) -> Any:
    """Convert a group key to a form that JSON can hold: text, a finite number, or a tuple of those.

    Any other key becomes text.
    """
    if isinstance(key, tuple | list):
        return tuple(map(plain_key, key))
    if isinstance(key, np.generic) and key.dtype.kind in "biufU":
        key = key.item()
    if isinstance(key, float) and key.is_integer():
        return int(key)
    return (
        key
        if isinstance(key, str | int) or (isinstance(key, float) and np.isfinite(key))
        else str(key)
    )


def plain_keys(keys: Array) -> list[Any]:
    values = comparable_keys(keys)
    return values if keys.dtype.kind in "iuU" else list(map(plain_key, values))


def group_keys(sample: Sample, rows: Rows, factor: int) -> Array:
    """Return the key of each group of a factor, in the order of the group numbers in `rows`."""
    firsts = np.empty(rows.counts[factor], np.intp)
    firsts[rows.groups[factor]] = rows.order
    keys: Array = sample._factors[factor][firsts]
    return keys


def effects_of(
    keys: list[Array], roots: list[Floats], moments: list[tuple[Floats, Floats]]
) -> list[Effects]:
    """Return each factor's Effects, from its groups' keys and posterior moments E[u] and E[u u'].

    The effects are `root @ u`, with mean root E[u] and covariance root Cov(u) root'.
    """
    return [
        Effects(
            plain_keys(names),
            mean @ root.T,
            np.sqrt(np.maximum(diagonals(sandwich(root, square - outer(mean))), 0)),
        )
        for names, root, (mean, square) in zip(keys, roots, moments, strict=True)
    ]
