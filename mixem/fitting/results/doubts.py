"""Warnings about data that can be fitted but look mistaken: suspicious values, and outliers."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from mixem._support.numerics import quietly, some
from mixem._support.text import listing, some_sets
from mixem._support.types import Floats, Indices, Mask
from mixem._support.warnings import warn
from mixem.data.batch import Batch
from mixem.data.chunked.batch import batch_of
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.data.sets import DataSets
from mixem.families import Family
from mixem.families.composite.base import density_for
from mixem.families.density import Density, Model
from mixem.fitting.results.outcome import Outcome
from mixem.models.specification import Specification
from mixem.solvers.iterate import CONVERGED

# An outlier's log-density is more than _FAR below the median, as at seven standard deviations. That
# deficit is also more than _APART times the next row's, which is not so in a heavy tail. At most
# _MOST_FAR rows are reported.
_FAR, _APART, _MOST_FAR = 25.0, 4.0, 5
_LONE_ROW = 1.5  # a component with at most this many rows has been used up by an outlier
# Longer data sets are not checked: there, an outlier that matters gets its own component, at the
# variance floor.
_ROWS_AT_ONCE = 1 << 18
_ROW_BY_ROW = dict.fromkeys(["weight", *fields_where(cut="key")])


def _doubtful_entry(family: Family, sample: Sample) -> str | None:
    """Return a message on the first value in memory that the family finds suspicious, or None."""
    for entries, demand, _ in family._doubts(sample):
        if entry := sample._first_entry(entries):
            more = int((some(entries) & (sample._weights > 0)).sum()) - 1
            return f"{demand}, but {entry}" + (f" (and so in {more:,} more)" if more else "")
    return None


def doubt_of(family: Family, sample: Sample) -> str | None:
    """Return a warning about values that are valid but suspicious for the family, or None.

    Data in chunks are read again for this, if their source allows.
    """
    if not family._doubts(sample._rows(slice(1))):  # most families have no such checks
        return None
    if sample._source is not None and sample._source.repeats:
        return batch_of(sample, 0).finding(0, partial(_doubtful_entry, family))
    return _doubtful_entry(family, sample)


def warn_of_doubts(families: Iterable[Family], data: Sample | DataSets) -> None:
    """Warn of values that are suspicious for any of the families, once for each distinct message.

    The families must already be sized for the data.
    """
    if isinstance(data, Sample):
        found = [doubt_of(family, data) for family in families]
    else:
        found = [_doubt_of_sets(family, data) for family in families]
    for doubt in dict.fromkeys(filter(None, found)):
        warn(doubt, UserWarning)


def _doubt_of_sets(family: Family, data: DataSets) -> str | None:
    """Return one warning about all the data sets that have suspicious values, or None."""
    if data.form == "remote" or not family._doubts(data.sample._rows(slice(1))):
        return None
    found = []
    for first, block in data.blocks():
        entries = np.hstack([doubt.entries for doubt in family._doubts(block.sample)])
        rows = np.flatnonzero(some(entries) & (block.sample._weights > 0))
        found.append(first + np.unique(block.bounds.searchsorted(rows, "right") - 1))
    if not len(sets := np.concatenate(found)):
        return None
    return f"in {some_sets(data.keys, sets)}: {_doubtful_entry(family, data.sample_of(sets[0]))}"


@quietly
def _far_rows(logs: Floats) -> Indices:
    """Return the indices of the outliers, given each row's log-density, or NaN to ignore the row.

    Outliers are a few rows whose log-density is far further below the median than any other row's.
    None is reported unless they are under a tenth of the rows.
    """
    rows = np.flatnonzero(~np.isnan(logs))
    rows = rows[logs[rows].argsort(kind="stable")]
    deficits = logs[rows[len(rows) // 2]] - logs[rows[: _MOST_FAR + 1]]
    breaks = np.flatnonzero((deficits[:-1] > _FAR) & (deficits[:-1] > _APART * deficits[1:]))
    found: Indices = np.sort(rows[: breaks[-1] + 1 if len(breaks) else 0])
    return found[: len(found) * (len(rows) > 10 * len(found))]


def _log_densities(
    density: Density, batch: Batch, sets: Indices, model: Model, weight: Floats | None
) -> tuple[Floats, Mask]:
    """Return each row's log-density, and a mask of the data sets in which those
    span more than _FAR.

    Rows with zero weight, missing values or censoring get NaN.
    """
    sample, logs = batch.sample, np.zeros(len(batch.sample))
    density.sweep(density.encode(batch), sets, model, statistics=False, log_density=logs)
    if weight is not None:
        logs[weight == 0] = np.nan
    # A row with a missing or censored value has a density in other units.
    if batch.has_missing:
        logs[some(np.isnan(sample.x))] = np.nan
    if sample.upper is not None:
        logs[sample.upper != sample.x[:, 0]] = np.nan
    span = batch.reduced(logs, np.fmax) - batch.reduced(logs, np.fmin)
    return logs, span[sets] > _FAR


def may_have_outliers(outcome: Outcome, k: int) -> Mask:
    """Return a mask of the data sets that need a check for outliers: those with a component of
    about one row, or with a wide range of log-densities."""
    has_lone_row = outcome.theta[:, :k].min(axis=1) * outcome.total <= _LONE_ROW
    found: Mask = has_lone_row | (outcome.density_range > _FAR)
    return found


@quietly
def warn_of_outliers(data: DataSets, specification: Specification, outcome: Outcome) -> None:
    """Warn if a few outlying rows may have distorted a converged fit.

    Such a fit has widened a component to reach them, or has spent a component on a single row.
    """
    family, sample = specification.family, data.sample
    if data.form == "remote" or sample._source is not None or "robust" in family._traits:
        return
    layout = family._layout(specification.k, sample.x.shape[1])
    if layout.size < outcome.theta.shape[1] or specification.latent.has_memory:
        # The weights alone do not give a row's distribution.
        return
    if sample._has_row_windows or sample.error_variance is not None:  # rows are not comparable
        return
    density, found = density_for(family, layout, sample), {}
    wanted = (outcome.status == CONVERGED) & np.isnan(outcome.floor[:, 0])
    wanted &= may_have_outliers(outcome, specification.k)
    wanted &= np.diff(data.bounds) <= _ROWS_AT_ONCE
    blocks = data.bounds[:-1] // _ROWS_AT_ONCE
    for block in np.unique(blocks[wanted]):
        first, stop = blocks.searchsorted([block, block + 1])
        part, sets = data.part(first, stop), np.flatnonzero(wanted[first:stop])
        theta = outcome.theta[first + sets]
        batch = Batch(part.sample, 0, part.bounds)
        if len(sets) < batch.count:
            batch = batch.only_sets(sets)
        shares, weight = layout.weights(theta), batch.sample.weight
        shares *= shares * batch.reduced(batch.sample._weights)[:, None] > _LONE_ROW
        batch = batch.holding(batch.sample._with(**_ROW_BY_ROW))
        model = density.prepare(density.working(theta), sets, given=True)
        logs, is_wide = _log_densities(density, batch, np.arange(len(sets)), model, weight)
        for index in np.flatnonzero(is_wide):
            if len(rows := _far_rows(logs[slice(*batch.bounds[index : index + 2])])):
                found[first + sets[index]] = rows.tolist()
    if not found:
        return
    rows = found[min(found)]
    remedy = "use StudentT, or add a Uniform component"
    remedy = "or use a family with heavier tails" if family.discrete else remedy
    text = (
        f"{listing('row', rows)} {'lies' if len(rows) == 1 else 'lie'} far from all the others, "
        f"which may have distorted the fit: check the values, {remedy}"
    )
    warn(f"in {some_sets(data.keys, list(found))}: {text}" if len(data) > 1 else text, UserWarning)
