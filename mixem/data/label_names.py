"""Labels that were given as text. Component c is the one with the label `label_names[c]`."""

from collections.abc import Sequence

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Array, Indices
from mixem.data.convert.levels import Coded, Names, matched, union


def relabelled(label: Array, own: Names, wanted: Names, whose: str) -> Array:
    """Component numbers under the `own` names, as those under the `wanted` ones."""
    codes = matched(Coded(np.where(label < 0, np.nan, label), own), wanted)
    for row in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(
            f"row {row} has the label {own[label[row]]!r:.60}, but {whose} has only "
            f"{listing('label', [repr(name) for name in wanted])}"
        )
    return np.nan_to_num(codes, nan=-1).astype(np.int64)


def joined_labels(labels: Sequence[Array], names: Sequence[Names | None]) -> tuple[Array, Names]:
    """The labels of several samples, of which some have names, under one list of names."""
    common, parts = union(filter(None, names)), []
    for label, own in zip(labels, names, strict=True):
        if own is None and (label >= 0).any():
            raise ValueError("some of the labels are text and others are numbers: use one kind")
        parts.append(label if own is None else relabelled(label, own, common, "the data"))
    return np.concatenate(parts), common


def named_components(components: Indices, names: Names | None, k: int) -> Array:
    """An array of objects with each component's label, and None for -1."""
    if names is None:
        raise ValueError(
            "labels=True needs a model that was fitted to text labels, and this one has only the "
            "numbers of its components"
        )
    unlabelled = [f"component {c}" for c in range(len(names), k)]
    return np.array([*names, *unlabelled, None], object)[components]
