"""Per-row log-densities, posterior probabilities and labels, for one model or a batch of models."""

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
from mixem.families.base import Family
from mixem.families.contracts.data import Fault
from mixem.families.density import Density, Model
from mixem.latent import Latent, Structure, latent_for
from mixem.models.product import density_for


class RowError(ValueError):
    """An error about one invalid row. `index` is the number of the data set that contains it."""

    index = 0


def check_labels(sample: Sample, k: int) -> None:
    if sample.label is not None and (sample.label >= k).any():
        row = int((sample.label >= k).argmax())
        where = f"row {row}" if sample._source is None else "one"
        raise ValueError(f"label must be below k={k}, but {where} is {sample.label[row]}")


def check_sparse(data: object, families: Sequence[Family]) -> None:
    """Raise TypeError if the data are a sparse matrix and some family does not accept that.

    For such a family, an entry that is not stored could mean either zero or a missing value.
    """
    if is_sparse(data) and not all("sparse" in each._traits for each in families):
        raise TypeError(
            "x is a sparse matrix, which only Bernoulli and Multinomial take: pass x.toarray(), "
            "or mixem.Chunks(x) to have a few rows dense at a time"
        )


def check_chunks(declared: Structure | None, key: str | None) -> None:
    """Raise ValueError if the latent structure links all rows, but the chunks have no `key` field
    that divides them into independent units.
    """
    if declared is not None and declared._ties_rows and key is None:
        needed_key = declared._latent().key
        raise ValueError(
            f"under latent={type(declared).__name__} all rows belong together, and these data are "
            "read in chunks: bring them into memory"
            + f", or give the chunks a {needed_key}"
            * bool(needed_key)
        )


def latent_of(sample: Sample, declared: Structure | None) -> Latent:
    """Return the Latent with which an existing model of structure `declared` evaluates a sample."""
    if declared is None and sample.concomitants is not None:
        raise ValueError("the sample has concomitants, but the model's weights depend on none")
    return latent_for(sample, declared)


def all_missing_rows(sample: Sample) -> Mask:
    """Mark the rows with no observed value and no label, whose likelihood no model affects."""
    is_all_missing = every(np.isnan(sample.x))
    return is_all_missing if sample.label is None else is_all_missing & (sample.label < 0)


def faults_of(family: Family, sample: Sample) -> list[Fault]:
    """Return the family's requirements that some entry of the sample violates, with those entries.

    A row whose values are all missing never counts as a violation of a ban on missing values.
    """
    violations = [violation for violation in family._faults(sample) if violation.entries.any()]
    for index, violation in enumerate(violations):
        if violation.missing:
            violations[index] = violation._replace(
                entries=violation.entries & ~every(np.isnan(sample.x))[:, None]
            )
    return violations


def empty_results(rows: int, k: int, output: str) -> Array:
    """Return zeros of the shape and type of the per-row result named `output`."""
    shape = (rows, k) if output in ("posterior", "filtered") else rows
    return np.zeros(shape, np.int64 if output == "label" else float)


def _swept(density: Density, rows: Batch, sets: Indices, model: Model, **output: Any) -> bool:
    """Fill the `output` array in one sweep, and return whether every row has positive density."""
    results = density.sweep(
        density.encode(rows), sets, model, statistics=False, hard="label" in output, **output
    )
    return all(map(math.isfinite, results[:, 0].tolist()))


class Prepared:
    """A model with its density factorised once, for fast repeated prediction on plain arrays, which
    may have a single row each.
    """

    def __init__(self, family: Family, layout: Layout, d: int, theta: Floats) -> None:
        self.theta, self.density = theta, family._density(layout, d)
        self.model = self.density.prepare(self.density.working(theta[None]), ONLY_SET, given=True)

    def by_row(self, x: Floats, output: str) -> Array | None:
        """Return the per-row `output`, or None if a row has zero density or a missing value."""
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
    """Return a per-row result under the model theta[i] for each data set sets[i].

    `output` is "log_density", "posterior", "filtered" or "label". Frequency weights are ignored:
    each row, group or series counts once. The rows of other data sets get zero.
    """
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
        # Most data have no missing value and no impossible row, so look for them only if a sweep
        # fails.
        is_optimistic = (
            "moments" in family._traits and sample.upper is None and sample.weight is None
        )
        rows.has_missing = not is_optimistic and rows.has_missing
        if not (is_possible := swept(rows)) and is_optimistic and np.isnan(sample.x).any():
            rows.has_missing = True
            is_possible = swept(rows)
        if sample._is_ordered and not is_possible and output != "log_density":
            logs = np.zeros(len(sample))
            _swept(density, rows, sets, model, log_density=logs)
            values[~(logs > -np.inf)] = -1 if output == "label" else np.nan
        if not isinstance(order, slice):
            values[order] = values.copy()
        if is_possible and is_optimistic and not rows.has_missing:
            return values
        _check_rows(family, batch, _models_of_rows(batch, sets) >= 0, values, output)
        return values
    # Most data have no missing value and no impossible row, so look for them only if a sweep fails.
    batch.has_missing = False
    ordinary = swept(batch) and "missing" in family._takes
    if ordinary and sample.stratified is None:
        return values
    models, weights = _models_of_rows(batch, sets), layout.weights(theta)
    if not ordinary:
        if np.isnan(sample.x).any():
            batch.has_missing = True
            swept(batch)
            all_missing = np.flatnonzero(all_missing_rows(sample) & (models >= 0))
            prior = weights[models[all_missing]]
            from_prior = {"log_density": 0, "posterior": prior, "label": prior.argmax(1)}
            values[all_missing] = from_prior[output]
        _check_rows(family, batch, models >= 0, values, output)
    if sample.stratified is not None and sample.label is not None and output == "log_density":
        fixed = np.flatnonzero(sample.stratified & (models >= 0) & (values > -np.inf))
        values[fixed] -= np.log(weights[models[fixed], sample.label[fixed]])
    return values


def _models_of_rows(batch: Batch, sets: Indices) -> Indices:
    """Return for each row the position of its data set in `sets`, or -1 if it is not there."""
    models = np.full(batch.count, -1)
    models[sets] = np.arange(len(sets))
    return models.repeat(batch.rows)


def _check_rows(family: Family, batch: Batch, used: Mask, values: Array, output: str) -> None:
    """Raise RowError for the first invalid row among those marked in `used`.

    A row with zero density is valid for the output "log_density", which is set to -inf. It has no
    posterior probabilities, so for other outputs it is an error.
    """
    sample = batch.sample
    infinite = np.isinf(sample._as_exact(-np.inf).x)
    violations = [Fault(infinite, "x must be finite", True), *faults_of(family, sample)]
    if output == "log_density":
        values[np.isnan(values)] = -np.inf
        violations = [violation for violation in violations if violation.missing]
    else:
        impossible = values < 0 if output == "label" else ~np.isfinite(values[:, 0])
        violations.append(Fault(impossible[:, None], ""))
    for entries, requirement, _ in violations:
        if (rows := entries.any(axis=1) & used).any():
            index = int(batch.bounds.searchsorted(rows.argmax(), "right")) - 1
            first, stop = batch.bounds[index : index + 2]
            message = f"row {rows.argmax() - first} has zero density under every component"
            if requirement:
                message = (
                    f"{requirement}, but {batch.sample_of(index)._first_entry(entries[first:stop])}"
                )
            error = RowError(message)
            error.index = index
            raise error
