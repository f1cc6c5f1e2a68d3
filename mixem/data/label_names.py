"""Component labels that were given as text. Component c has the label `label_names[c]`."""

from collections.abc import Sequence

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Array, Indices
from mixem.data.convert.levels import Coded, Names, matched, union


def relabelled(label: Array, given: Names, wanted: Names, whose: str) -> Array:
    """Convert labels from indices into the `given` names to indices into the `wanted` names.

    The unknown label -1 is kept. `whose` names the owner of `wanted` in the error for a label that
    it lacks.
    """
    codes = matched(Coded(np.where(label < 0, np.nan, label), given), wanted)
    for row in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(
            f"row {row} has the label {given[label[row]]!r:.60}, but {whose} has only "
            f"{listing('label', [repr(name) for name in wanted])}"
        )
    return np.nan_to_num(codes, nan=-1).astype(np.int64)


def joined_labels(labels: Sequence[Array], names: Sequence[Names | None]) -> tuple[Array, Names]:
    """Concatenate the labels of several samples, recoded to the union of their label names.

    Returns the labels and that union. A sample without label names must have no labelled row.
    """
    common, parts = union(filter(None, names)), []
    for label, sample_names in zip(labels, names, strict=True):
        if sample_names is None and (label >= 0).any():
            raise ValueError("some of the labels are text and others are numbers: use one kind")
        parts.append(
            label if sample_names is None else relabelled(label, sample_names, common, "the data")
        )
    return np.concatenate(parts), common


def named_components(components: Indices, names: Names | None, k: int) -> Array:
    """Return an object array with the text label of each component number, and None for -1.

    A component without a label is called "component c".
    """
    if names is None:
        raise ValueError(
            "labels=True needs a model that was fitted to text labels, and this one has only the "
            "numbers of its components"
        )
    unlabelled = [f"component {c}" for c in range(len(names), k)]
    return np.array([*names, *unlabelled, None], object)[components]
