"""From the data sets as given to the rows that are swept, and which sets can be fitted."""

from functools import cached_property, partial

import numpy as np

from mixem._support.numerics import some
from mixem._support.text import listing
from mixem._support.types import Floats, Indices, Mask
from mixem.data import arrangement
from mixem.data.arrangement import Arranged
from mixem.data.batch import Batch
from mixem.data.chunked.batch import ChunkedBatch
from mixem.data.chunked.survey import surveyed
from mixem.data.floor import DataFloor
from mixem.data.sample import Sample, joined
from mixem.families.base import Family
from mixem.families.composite.base import steps_for
from mixem.families.steps import Binding, Steps
from mixem.fitting.options import Specification
from mixem.models.prediction import blank_rows, faults_of, infinite_cell

_LABELLED_ROWS = 100  # of each component, that a subsample is sure to have


class Preparation:
    """Arrays have a row for each data set. `partition` is a start, with a part for each row."""

    def __init__(
        self, specification: Specification, batch: Batch, partition: Indices | None = None
    ) -> None:
        self.specification, self.batch, self.partition = specification, batch, partition
        family, k, sample = specification.family, specification.k, batch.sample
        self.survey = surveyed(batch, k, family._locate)
        self.usable: Mask = self.survey.usable.copy()
        hides_infinities = self.survey.points is not batch
        if hides_infinities or family._faults(sample._rows(slice(1))):
            self.usable &= batch.weight_of(partial(_faulty_rows, family, hides_infinities)) == 0
        # Which components no row can reach, and which the partition leaves empty.
        self.unreached = self.unstarted = np.zeros((batch.count, k), bool)
        if sample.label is not None:
            sizes = batch.total(lambda own: own.sizes_by(own.sample.label + 1, k + 1))
            self.unreached = (sizes[:, 1:] == 0) & (sizes[:, :1] == 0)
            self.usable &= ~some(self.unreached)
        if partition is not None:
            self.unstarted = batch.sizes_by(partition, k) == 0
            self.usable &= ~some(self.unstarted)
        self.one_sided = np.zeros(batch.count, bool)  # every row is censored on the same side
        is_free = family.parameters and not (specification.fixed or specification.prior)
        if sample.upper is not None and is_free:
            self.one_sided = some(batch.weight_of(partial(_bounded, family._lowest)) == 0)
            self.usable &= ~self.one_sided
        self.by_design = np.zeros(batch.count, bool)  # nothing tells of its weights
        if sample.stratified is not None:
            self.by_design = batch.weight_of(lambda own: own._strata < 0) == 0

    def n_params(self) -> Indices:
        d = self.batch.d
        n_params = np.full(self.batch.count, self.specification.n_params(d))
        if self.by_design.any():
            n_params[self.by_design] = self.specification.by_design().n_params(d)
        return n_params

    @cached_property
    def blank(self) -> Floats | None:
        """The weight of the blank rows, if `arranged` drops any."""
        drops = _drops_blank_rows(self.specification.family, self.batch)
        return self.batch.weight_of(blank_rows) if drops else None

    def fault(self, index: int) -> str | None:
        """Why a set is not usable."""
        if found := self.batch.finding(index, partial(faulty_cell, self.specification.family)):
            return found
        if not self.survey.usable[index]:
            return self.survey.fault(index)
        if self.one_sided[index]:
            return "every row is censored on the same side, so the likelihood has no maximum"
        if empty := np.flatnonzero(self.unreached[index]).tolist():
            return (
                f"every row is labelled, and none with {listing('component', empty)} of the "
                f"k={self.specification.k}"
            )
        if empty := np.flatnonzero(self.unstarted[index]).tolist():
            return f"init gives no rows to {listing('component', empty)}: number them from 0"
        return None

    def bind(self, few: int = 0) -> tuple[Steps, Indices | None]:
        """The steps, and the partition of their rows. Chunks with no more than a `few` rows that
        differ are brought into memory."""
        family, prior = self.specification.family, self.specification.prior
        if isinstance(self.batch, ChunkedBatch):
            batch, partition = self._arranged_chunks(self.batch, few), None
        else:
            batch, partition = arranged(family, self.batch, self.partition)
        survey = self.survey if batch is self.batch else self.survey.on(batch)
        prior = prior if prior is not None and prior._components else None
        layout = self.specification.layout(batch.d)
        fixed, floor = self.specification.fixed, self.specification.given_floor
        steps = steps_for(family, Binding(survey, layout, fixed, prior, floor))
        if isinstance(self.specification.floor, str):
            steps.data_floor = DataFloor(self.survey, family._lowest)
        return steps, partition

    def _arranged_chunks(self, chunks: ChunkedBatch, few: int) -> Batch:
        family, gaps = self.specification.family, chunks.gaps
        if self.survey.live[0] <= few:
            return self.in_memory()
        if _merges(family, chunks.sample) and (merged := _merged(chunks, few)) is not None:
            return arranged(family, merged)[0]
        return chunks.mapped(partial(_arranged_chunk, family, gaps))

    def in_memory(self) -> Batch:
        return arranged(self.specification.family, self.batch.gathered())[0]

    def subsample(self, sets: Indices, size: int, seed: int) -> Batch:
        """As the survey's. It has some rows of every label too."""
        few = self.survey.subsample(sets, size, seed)
        if few.sample.label is not None:
            for_sets = [[few.sample_of(index)] for index in range(few.count)]
            for index in sets:
                firsts = self.batch.each(lambda own, i=index: _first_labelled(own.sample_of(i)))
                for_sets[index].append(_first_labelled(joined(list(firsts))))
            few = Batch.of_sets([joined(samples) for samples in for_sets], few.threads)
        return arranged(self.specification.family, few)[0]


def _first_labelled(sample: Sample) -> Sample:
    assert sample.label is not None
    rows = np.flatnonzero((sample.label >= 0) & (sample._weights > 0))
    rows = rows[sample.label[rows].argsort(kind="stable")]
    labels = sample.label[rows]
    return sample._rows(rows[np.arange(len(rows)) - labels.searchsorted(labels) < _LABELLED_ROWS])


def _faulty_rows(family: Family, hides_infinities: bool, sample: Sample) -> Mask:
    faulty = np.zeros(len(sample), bool)
    for fault in faults_of(family, sample):
        faulty |= some(fault.cells)
    return faulty | some(np.isinf(sample._as_exact(-np.inf).x)) if hides_infinities else faulty


def faulty_cell(family: Family, sample: Sample) -> str | None:
    if found := infinite_cell(sample):
        return found
    for fault in faults_of(family, sample):
        if cell := sample._first_cell(fault.cells):
            return f"{fault.demand}, but {cell}"
    return None


def _bounded(lowest: float, sample: Sample) -> Mask:
    """(n, 2): above, and below."""
    assert sample.upper is not None
    exact = sample.upper == sample.x[:, 0]
    return np.column_stack([exact | (sample.upper < np.inf), exact | (sample.x[:, 0] > lowest)])


def _merges(family: Family, sample: Sample) -> bool:
    return family.discrete or sample.upper is not None


def _drops_blank_rows(family: Family, batch: Batch) -> bool:
    return "missing" not in family._takes and batch.gaps


def arranged(family: Family, batch: Batch, partition: Indices | None = None) -> Arranged:
    if _drops_blank_rows(family, batch):
        batch, partition = arrangement.only(batch, partition, ~blank_rows(batch.sample))
    if _merges(family, batch.sample):
        return arrangement.merged(batch, partition)
    if batch.d > 1 and batch.gaps:
        return arrangement.grouped_by_gaps(batch, partition)
    return batch, partition


def _arranged_chunk(family: Family, gaps: bool, batch: Batch) -> Batch:
    if not gaps:
        batch.gaps = False
    return arranged(family, batch)[0]


def _merged(chunks: ChunkedBatch, most: int) -> Batch | None:
    """The different rows, unless there are more than so many."""

    def own(batch: Batch) -> Sample | None:
        sample = arrangement.merged(batch, None)[0].sample
        return sample._rows(np.arange(len(sample))) if len(sample) <= most else None

    found: list[Sample] = []
    for sample in chunks.each(own):
        if sample is None or (sample := own(Batch(joined([*found, sample]), 1))) is None:
            return None
        found = [sample]
    return Batch(found[0], chunks.threads)
