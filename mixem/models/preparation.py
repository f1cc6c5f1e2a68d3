"""Preparation of data for a fit: checking which data sets can be fitted, and arranging the rows."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from mixem._support.numerics import some
from mixem._support.text import counted, listing
from mixem._support.types import Floats, Indices, Mask
from mixem.data import arrangement
from mixem.data.arrangement import Arranged
from mixem.data.batch import Batch
from mixem.data.chunked.data_summary import summarize_data
from mixem.data.convert.arrays import key_numbers
from mixem.data.floor import DataFloor
from mixem.data.noise import with_noise_shrunk
from mixem.data.sample import Sample, joined
from mixem.data.units import together, units_of
from mixem.families.base import Family
from mixem.families.bound import Binding
from mixem.families.composite.base import counted_columns, unobserved_rows
from mixem.families.steps import Steps
from mixem.models.prediction import all_missing_rows, faults_of
from mixem.models.product import steps_for
from mixem.models.specification import Specification

# The extra work on a row that has a weight, and so needs its own logarithm. Merging equal rows must
# save more than this.
_WEIGHT_WORK = 40


class Preparation:
    """Checks a batch of data sets against a model, and binds the model to their arranged rows.

    The arrays have an entry for each data set: `usable` marks those that can be fitted, `n` is
    their total weight of observations, and `n_params` their number of free parameters. `partition`
    is an optional starting assignment of each row to a component.
    """

    def __init__(
        self, specification: Specification, batch: Batch, partition: Indices | None = None
    ) -> None:
        latent = specification.latent
        if (keyed := latent.keyed(batch.sample)) is not batch.sample:
            batch = batch.holding(keyed)
        if batch.count > 1 and "groups" in specification.family._traits:
            batch = _with_distinct_groups(batch)
        self.specification, self.batch, self.partition = specification, batch, partition
        family, k, sample = specification.family, specification.k, batch.sample
        self.data_summary = summarize_data(batch, k, family._locate)
        self.usable: Mask = self.data_summary.usable.copy()
        self._refusals: list[tuple[Mask, Callable[[list[int]], str]]] = []
        hides_infinities = self.data_summary.points is not batch
        is_clean = family._points_show_faults and self.data_summary.fill is None
        if not is_clean and (hides_infinities or family._faults(sample._rows(slice(1)))):
            self.usable &= batch.weight_of(partial(_invalid_rows, family, hides_infinities)) == 0

        # n is the total weight of the observations.
        observed, self.n = batch, self.data_summary.total
        if latent.rows is not None:
            self.usable &= self.data_summary.rows == latent.rows
        if sample._is_ordered and sample.weight is not None:
            self._refuse(
                batch.total(_count_uneven_weights)[:, None] > 0,
                lambda _: (
                    f"under latent={type(latent.declared).__name__} each row has its place, so "
                    "weight must be the same for all rows of a series or a field. For a missing "
                    "row, put NaN in x"
                ),
            )
        if not latent.is_fused:
            observed = batch.mapped(latent.observations)
            self.n = observed.weight_of(_all_rows)
            n_weighted = observed.total(lambda part: part.reduced(np.sign(part.sample._weights)))
            self._refuse(
                n_weighted[:, None] <= np.arange(k),
                lambda lacking: (
                    f"x has only {counted(lacking[0], latent.observation)}, too few "
                    f"for k={k} components"
                ),
            )
        is_free = family.parameters and not (specification.fixed or specification.prior)
        if sample.upper is not None and is_free:
            self._refuse(
                batch.weight_of(partial(_bounded, family._lowest)) == 0,
                lambda _: (
                    "every row is censored on the same side, so the likelihood has no maximum"
                ),
            )
        if sample.label is not None:
            sizes = observed.total(lambda part: part.sizes_by(part.sample.label + 1, k + 1))
            self._refuse(
                (sizes[:, 1:] == 0) & (sizes[:, :1] == 0),
                lambda empty: (
                    f"every {latent.observation} is labelled, and none with "
                    f"{listing('component', empty)} of the k={k}"
                ),
            )
        if partition is not None:
            self._refuse(
                batch.sizes_by(partition, k) == 0,
                lambda empty: (
                    f"init gives no rows to {listing('component', empty)}: number them from 0"
                ),
            )
        self.n_params = np.full(batch.count, specification.n_params(batch.d))
        # If all rows are stratified, the weights are not estimated.
        if sample.stratified is not None:
            by_design = observed.weight_of(lambda part: part._strata < 0) == 0
            self.n_params[by_design] = specification.by_design().n_params(batch.d)

    def _refuse(self, found: Mask, why: Callable[[list[int]], str]) -> None:
        """Mark as unusable each data set with a true entry in its row of `found`.

        `why` makes the error message from the positions of those entries.
        """
        self.usable &= ~some(found)
        self._refusals.append((found, why))

    def fault(self, index: int) -> str | None:
        """Return why data set `index` is unusable or has zero likelihood under every model, or
        None.
        """
        latent = self.specification.latent
        if latent.rows not in (None, rows := int(self.data_summary.rows[index])):
            return latent.wrong_size(rows)
        if message := self.batch.finding(index, partial(faulty_entry, self.specification.family)):
            return message
        if not self.data_summary.usable[index]:
            return self.data_summary.fault(index)
        for found, why in self._refusals:
            if found[index].any():
                return why(np.flatnonzero(found[index]).tolist())
        return self.batch.finding(index, latent.fault)

    def _weight_without(self, is_left_out: Callable[[Sample], Mask]) -> Floats:
        """Return each data set's weight of observations that have a row not marked by
        `is_left_out`.
        """
        latent = self.specification.latent
        if self.batch.sample.group is None:
            return self.batch.weight_of(lambda part: ~is_left_out(part))
        left = self.batch.mapped(
            lambda part: arrangement.only(part, None, ~is_left_out(part.sample))[0]
        )
        return left.mapped(latent.observations).weight_of(_all_rows)

    @property
    def _may_have_unobserved(self) -> bool:
        """Whether some rows may carry no information. A False saves most fits a pass over the data.

        Such a row has a missing coordinate in the data summary's points, except in a binomial
        regression, where its covariates locate it.
        """
        sample = self.batch.sample
        is_binomial_regression = sample.trials is not None and sample.covariates is not None
        return self.data_summary.fill is not None or is_binomial_regression

    @cached_property
    def n_observed(self) -> Floats:
        """The sample size n of BIC for each data set.

        Observations that have the same likelihood under every model do not count.
        """
        if not self._may_have_unobserved:
            return self.n
        return self._weight_without(partial(_unobserved_rows, self.specification.family))

    @cached_property
    def n_swept_unobserved(self) -> Floats | None:
        """Each data set's weight of uninformative observations that the E-step still classifies.

        They are all assigned to the component with the largest weight. The value is None if there
        can be no such observations, or if the mixing weights vary by row.
        """
        if not (self._may_have_unobserved and _has_constant_weights(self.specification)):
            return None
        is_dropped = drops_all_missing(self.specification) and self.batch.has_missing
        return (self._weight_without(all_missing_rows) if is_dropped else self.n) - self.n_observed

    def bind(self, few: int = 0, ridge: float = 0.0) -> tuple[Steps, Indices | None]:
        """Arrange the rows and bind the model to them. Return the Steps, and the starting partition
        in the new order of the rows.

        Chunked data with at most `few` distinct rows are loaded into memory. `Binding` in
        families/bound.py explains `ridge`.
        """
        model = self.specification
        if self.batch.is_whole:
            batch, partition = arranged(model, self.batch, self.partition)
        else:
            batch, partition = self._arranged_chunks(few), None
        data_summary = self.data_summary if batch is self.batch else self.data_summary.on(batch)
        prior = model.prior if model.prior is not None and model.prior._components else None
        binding = Binding(
            with_noise_shrunk(data_summary),
            model.layout(batch.d),
            model.fixed,
            prior,
            model.given_floor,
            ridge,
            model.ties_family(batch.d),
        )
        steps = steps_for(model.latent, model.family, binding)
        if isinstance(model.floor, str):
            steps.data_floor = DataFloor(self.data_summary, model.family._lowest)
        if model.family._members or model.counted is not None:
            steps.count_floor = _count_floor(model, steps)
        if model.values is not None:
            first = self.usable.nonzero()[0][:1]
            guess = steps.layout.join(np.full((1, model.k), 1 / model.k), steps.guess(first))
            theta = model.with_values(steps.density.public(guess)[0], batch.d, batch.sample.columns)
            steps.given = np.where(
                np.isnan(model.values), np.nan, steps.density.working(theta[None])[0]
            )
        return steps, partition

    def _arranged_chunks(self, few: int) -> Batch:
        """Return chunked data arranged for sweeps, in memory if at most `few` rows are distinct."""
        chunks, model = self.batch, self.specification
        if self.data_summary.n_positive[0] <= few:
            return self.in_memory()
        may_merge = merges_rows(model, chunks.sample) and chunks.sample._key is None
        if may_merge and (merged := _merged(chunks, few)) is not None:
            return arranged(model, merged)[0]
        return chunks.mapped(partial(_arranged_chunk, model, chunks.has_missing))

    def in_memory(self) -> Batch:
        """Load all chunks into memory, and return the rows arranged for sweeps."""
        return arranged(self.specification, self.batch.gathered())[0]


def densities_beside_counts(model: Specification, steps: Steps) -> Mask:
    """Mark the variances `(k, d)` of continuous components in columns that other components, or
    other candidate models, treat as counts.
    """
    counted = counted_columns(model.family, steps.batch.d)
    entries: Mask = steps.floored & (counted if model.counted is None else counted | model.counted)
    return entries


def _count_floor(model: Specification, steps: Steps) -> Floats | None:
    """Return a variance floor `(data sets, k, d)` of 1 for densities that compete with count
    models.

    On integer data, a density stands for the probability of an interval of width 1. A component
    that is narrower than that exceeds every probability, and would take the commonest value for
    that reason alone. Returns None if no variance needs this floor.
    """
    if not (entries := densities_beside_counts(model, steps)).any():
        return None
    is_whole = steps.batch.weight_of(lambda sample: sample.x > np.floor(sample.x)) == 0
    least = steps.workable(1.0 * (entries & is_whole[:, None]))
    return least if least.any() else None


def _with_distinct_groups(batch: Batch) -> Batch:
    """Return the batch with group keys renumbered so that no two data sets share one.

    The sample alone then identifies the groups.
    """
    assert batch.sample.group is not None
    numbers, sets = key_numbers(batch.sample.group), np.arange(batch.count).repeat(batch.rows)
    return batch.holding(batch.sample._with(group=sets * len(sets) + numbers))


def _all_rows(sample: Sample) -> Mask:
    return np.ones(len(sample), bool)


def _count_uneven_weights(batch: Batch) -> Floats:
    """Count, in each data set, the rows whose weight differs from that of their series or field."""
    units = units_of(together(batch)[0])
    of_unit = units.batch.sample._weights.repeat(np.diff(units.bounds))
    return batch.reduced((units.rows.sample._weights != of_unit).astype(float))


def _invalid_rows(family: Family, hides_infinities: bool, sample: Sample) -> Mask:
    """Mark the rows with a value that the family cannot take.

    With `hides_infinities`, the data summary has not seen infinite values, so they are marked too.
    """
    is_invalid = np.zeros(len(sample), bool)
    for violation in faults_of(family, sample):
        is_invalid |= some(violation.entries)
    return (
        is_invalid | some(np.isinf(sample._as_exact(-np.inf).x)) if hides_infinities else is_invalid
    )


def faulty_entry(family: Family, sample: Sample) -> str | None:
    """Describe the first entry that is infinite or invalid for the family, or return None."""
    if found := sample._infinite_entry():
        return found
    for violation in faults_of(family, sample):
        if entry := sample._first_entry(violation.entries):
            return f"{violation.demand}, but {entry}"
    return None


def _bounded(lowest: float, sample: Sample) -> Mask:
    """Return a mask `(n, 2)`: whether each censored row is bounded above, and bounded below.

    `lowest` is the lower end of the family's support. An exact row is bounded on both sides.
    """
    assert sample.upper is not None
    exact = sample.upper == sample.x[:, 0]
    return np.column_stack([exact | (sample.upper < np.inf), exact | (sample.x[:, 0] > lowest)])


def merges_rows(model: Specification, sample: Sample) -> bool:
    """Return whether equal rows may be merged into one weighted row, as for discrete data."""
    return model.latent.is_exchangeable and (model.family.discrete or sample.upper is not None)


def most_distinct_share(model: Specification, d: int) -> float:
    """Return the largest share of distinct rows at which merging unweighted rows saves work."""
    work = model.k * model.family._row_work(d)
    return work / (work + _WEIGHT_WORK)


def groups_missing(model: Specification, sample: Sample) -> bool:
    """Return whether rows are sorted by their pattern of missing values."""
    return sample.x.shape[1] > 1 and sample._key is None and model.latent.is_exchangeable


def _has_constant_weights(model: Specification) -> bool:
    return model.latent.is_exchangeable and "weights" not in model.latent.derived


def drops_all_missing(model: Specification) -> bool:
    """Return whether rows whose values are all missing are dropped before the fit."""
    return _has_constant_weights(model) and "missing" not in model.family._takes


def _unobserved_rows(family: Family, sample: Sample) -> Mask:
    """Mark the unlabelled rows that carry no information under this family."""
    rows = unobserved_rows(family, sample)
    return rows if sample.label is None else rows & (sample.label < 0)


def arranged(model: Specification, batch: Batch, partition: Indices | None = None) -> Arranged:
    """Return the batch and the partition with the rows arranged for the cheapest sweep.

    The rows of each group or series become contiguous. Where the model allows it, uninformative
    rows are dropped, and equal rows are merged or rows are sorted by their pattern of missing
    values.
    """
    if batch.sample._key is not None:
        batch, order = together(batch)
        partition = None if partition is None else partition[order]
        if batch.sample.weight is not None and not batch.sample.weight.all():
            batch, partition = arrangement.only(batch, partition, batch.sample.weight > 0)
    if drops_all_missing(model) and batch.has_missing:
        batch, partition = arrangement.only(batch, partition, ~all_missing_rows(batch.sample))
    if merges_rows(model, batch.sample):
        is_free = batch.sample.weight is not None or batch.sample._is_cut
        most_distinct = 1 if is_free else most_distinct_share(model, batch.d)
        return arrangement.merged(batch, partition, most_distinct)
    if groups_missing(model, batch.sample) and batch.has_missing:
        return arrangement.grouped_by_missing(batch, partition)
    return batch, partition


def _arranged_chunk(model: Specification, has_missing: bool, batch: Batch) -> Batch:
    """Arrange one chunk for sweeps. `has_missing` is whether any chunk has missing values."""
    if not has_missing:
        batch.has_missing = False
    return arranged(model, batch)[0]


def _merged(chunks: Batch, most: int) -> Batch | None:
    """Return the distinct rows of all chunks with weights, or None if they exceed `most`."""

    def distinct_rows(batch: Batch) -> Sample | None:
        sample = arrangement.merged(batch, None)[0].sample
        return sample._rows(np.arange(len(sample))) if len(sample) <= most else None

    found: list[Sample] = []
    for sample in chunks.each(distinct_rows):
        if sample is None or (sample := distinct_rows(Batch(joined([*found, sample]), 1))) is None:
            return None
        found = [sample]
    return Batch(found[0], chunks.threads)
