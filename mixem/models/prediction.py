"""Results by row, for one model or for a model for each data set of a batch."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import every
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.batch import ONLY_SET, Batch
from mixem.data.chunked.sparse import is_sparse
from mixem.data.sample import Sample
from mixem.data.units import together
from mixem.families.base import Family, Fault
from mixem.families.density import Density, Model
from mixem.latent import Latent, Structure, latent_for
from mixem.models.product import density_for


class RowError(ValueError):
    """`index` is the data set whose row it is about."""

    index = 0


def check_labels(sample: Sample, k: int) -> None:
    if sample.label is not None and (sample.label >= k).any():
        row = int((sample.label >= k).argmax())
        where = f"row {row}" if sample._source is None else "one"
        raise ValueError(f"label must be below k={k}, but {where} is {sample.label[row]}")


def check_sparse(data: object, families: Sequence[Family]) -> None:
    """To the other families a cell that is not stored might as well be a missing one."""
    if is_sparse(data) and not all("sparse" in each._traits for each in families):
        raise TypeError(
            "x is a sparse matrix, which only Bernoulli and Multinomial take: pass x.toarray(), "
            "or mixem.Chunks(x) to have a few rows dense at a time"
        )


def check_chunks(declared: Structure | None, key: str | None) -> None:
    if declared is not None and declared._ties_rows and key is None:
        own = declared._latent().key
        raise ValueError(
            f"under latent={type(declared).__name__} all rows belong together, and these data are "
            "read in chunks: bring them into memory" + f", or give the chunks a {own}" * bool(own)
        )


def latent_of(sample: Sample, declared: Structure | None) -> Latent:
    """Of a model that exists, for these rows."""
    if declared is None and sample.concomitants is not None:
        raise ValueError("the sample has concomitants, but the model's weights depend on none")
    return latent_for(sample, declared)


def all_missing_rows(sample: Sample) -> Mask:
    """Those of which nothing is known, so that they have the same likelihood under every model."""
    blank = every(np.isnan(sample.x))
    return blank if sample.label is None else blank & (sample.label < 0)


def faults_of(family: Family, sample: Sample) -> list[Fault]:
    """Those that some cell has. Every family takes a row without any value."""
    faults = [fault for fault in family._faults(sample) if fault.cells.any()]
    for index, fault in enumerate(faults):
        if fault.missing:
            faults[index] = fault._replace(cells=fault.cells & ~every(np.isnan(sample.x))[:, None])
    return faults


def empty_results(rows: int, k: int, output: str) -> Array:
    shape = (rows, k) if output in ("posterior", "filtered") else rows
    return np.zeros(shape, np.int64 if output == "label" else float)


def _swept(density: Density, rows: Batch, sets: Indices, model: Model, **output: Any) -> bool:
    """Fills the output. Returns whether every row is possible."""
    results = density.sweep(
        density.encode(rows), sets, model, statistics=False, hard="label" in output, **output
    )
    return all(map(math.isfinite, results[:, 0].tolist()))


class Prepared:
    """One model's factors, for arrays of ordinary rows. Those may come one at a time."""

    def __init__(self, family: Family, layout: Layout, d: int, theta: Floats) -> None:
        self.theta, self.density = theta, family._density(layout, d)
        self.model = self.density.prepare(self.density.working(theta[None]), ONLY_SET, given=True)

    def by_row(self, x: Floats, output: str) -> Array | None:
        """None if a row is impossible or has a missing cell."""
        values, batch = empty_results(len(x), self.density.k, output), Batch(Sample._bare(x), 0)
        batch.has_missing = False
        is_ordinary = _swept(self.density, batch, ONLY_SET, self.model, **{output: values})
        return values if is_ordinary else None


def by_row(
    family: Family,
    declared: Structure | None,
    layout: Layout,
    batch: Batch,
    sets: Indices,
    theta: Floats,
    output: str,
) -> Array:
    """`output` is one of the sweep's. Each unit counts once. Other sets' rows are zero."""
    latent = latent_of(batch.sample, declared)
    sample = latent.keyed(batch.sample)._each_once()
    batch = batch.holding(sample)
    if latent.rows is not None:
        for count in batch.rows[sets][batch.rows[sets] != latent.rows]:
            raise ValueError(latent.wrong_size(count))
    family._check_fields(sample)
    check_labels(sample, layout.k)
    density = density_for(latent, family, layout, sample)
    theta = density.working(theta)
    model = density.prepare(theta, sets, given=True)
    values = empty_results(len(sample), layout.k, output)

    def swept(rows: Batch) -> bool:
        return _swept(density, rows, sets, model, **{output: values})

    if not latent.is_fused:
        rows, order = together(batch)
        # Most data have no missing cell and no impossible row, and are not searched for either.
        is_hasty = "moments" in family._traits and sample.upper is None and sample.weight is None
        rows.has_missing = not is_hasty and rows.has_missing
        if not (is_possible := swept(rows)) and is_hasty and np.isnan(sample.x).any():
            rows.has_missing = True
            is_possible = swept(rows)
        if sample._is_ordered and not is_possible and output != "log_density":
            logs = np.zeros(len(sample))
            _swept(density, rows, sets, model, log_density=logs)
            values[~(logs > -np.inf)] = -1 if output == "label" else np.nan
        if not isinstance(order, slice):
            values[order] = values.copy()
        if is_possible and is_hasty and not rows.has_missing:
            return values
        _refuse_faulty(family, batch, _models_of_rows(batch, sets) >= 0, values, output)
        return values
    # Most data have no missing cell and no impossible row, and are not searched for either.
    batch.has_missing = False
    ordinary = swept(batch) and "missing" in family._takes
    if ordinary and sample.stratified is None:
        return values
    models, weights = _models_of_rows(batch, sets), layout.weights(theta)
    if not ordinary:
        if np.isnan(sample.x).any():
            batch.has_missing = True
            swept(batch)
            blank = np.flatnonzero(all_missing_rows(sample) & (models >= 0))
            prior = weights[models[blank]]
            unmoved = {"log_density": 0, "posterior": prior, "label": prior.argmax(1)}
            values[blank] = unmoved[output]
        _refuse_faulty(family, batch, models >= 0, values, output)
    if sample.stratified is not None and sample.label is not None and output == "log_density":
        fixed = np.flatnonzero(sample.stratified & (models >= 0) & (values > -np.inf))
        values[fixed] -= np.log(weights[models[fixed], sample.label[fixed]])
    return values


def _models_of_rows(batch: Batch, sets: Indices) -> Indices:
    """-1 for a row of another set."""
    models = np.full(batch.count, -1)
    models[sets] = np.arange(len(sets))
    return models.repeat(batch.rows)


def _refuse_faulty(family: Family, batch: Batch, used: Mask, values: Array, output: str) -> None:
    """An impossible row has a log-density, but no posterior."""
    sample = batch.sample
    infinite = np.isinf(sample._as_exact(-np.inf).x)
    faults = [Fault(infinite, "x must be finite", True), *faults_of(family, sample)]
    if output == "log_density":
        values[np.isnan(values)] = -np.inf
        faults = [fault for fault in faults if fault.missing]
    else:
        impossible = values < 0 if output == "label" else ~np.isfinite(values[:, 0])
        faults.append(Fault(impossible[:, None], ""))
    for cells, demand, _ in faults:
        if (rows := cells.any(axis=1) & used).any():
            index = int(batch.bounds.searchsorted(rows.argmax(), "right")) - 1
            first, stop = batch.bounds[index : index + 2]
            message = f"row {rows.argmax() - first} has zero density under every component"
            if demand:
                message = f"{demand}, but {batch.sample_of(index)._first_entry(cells[first:stop])}"
            error = RowError(message)
            error.index = index
            raise error
