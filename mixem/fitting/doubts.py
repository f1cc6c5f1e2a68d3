"""Warnings about data that can be fitted, but perhaps not as the user means them."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from mixem._support.numerics import some
from mixem._support.warnings import warn
from mixem.data.groups import Groups
from mixem.data.sample import Sample
from mixem.data.spread import batch_of
from mixem.families.base import Family


def _doubtful_cell(family: Family, sample: Sample) -> str | None:
    for cells, demand, _ in family._doubts(sample):
        if cell := sample._first_cell(cells):
            more = int((some(cells) & (sample._weights > 0)).sum()) - 1
            return f"{demand}, but {cell}" + (f" (and so in {more:,} more)" if more else "")
    return None


def doubt_of(family: Family, sample: Sample) -> str | None:
    if not family._doubts(sample._rows(slice(1))):  # most families have none, and need no pass
        return None
    if sample._source is not None and sample._source.repeats:
        return batch_of(sample, 0).finding(0, partial(_doubtful_cell, family))
    return _doubtful_cell(family, sample)


def warn_of_doubts(families: Iterable[Family], data: Sample | Groups) -> None:
    """Once for each kind of doubt. The families are sized."""
    if isinstance(data, Sample):
        found = [doubt_of(family, data) for family in families]
    else:
        found = [_doubt_of_sets(family, data) for family in families]
    for doubt in dict.fromkeys(filter(None, found)):
        warn(doubt, UserWarning)


def _doubt_of_sets(family: Family, groups: Groups) -> str | None:
    sample = groups.sample
    if groups.form == "remote" or not (doubts := family._doubts(sample)):
        return None
    rows = np.flatnonzero(some(np.hstack([d.cells for d in doubts])) & (sample._weights > 0))
    if not len(sets := np.unique(groups.bounds.searchsorted(rows, "right") - 1)):
        return None
    first = _doubtful_cell(family, groups.sample_of(sets[0]))
    key = groups.keys[sets[:1]].tolist()[0]
    return f"in {len(sets):,} of {len(groups):,} data sets, first set {key!r}: {first}"
