"""From the data sets as given to the rows that are swept, and which sets can be fitted."""

import numpy as np

from mixem._support.numerics import some
from mixem._support.text import listing
from mixem._support.types import Indices, Mask
from mixem.data import arrangement
from mixem.data.batch import Batch
from mixem.data.survey import Survey
from mixem.families.composite.base import steps_for
from mixem.families.steps import Binding, Steps
from mixem.fitting.options import Specification
from mixem.prediction import blank_rows, faults_of


class Preparation:
    """Arrays have a row for each data set. `partition` is a start, with a part for each row."""

    def __init__(
        self, specification: Specification, batch: Batch, partition: Indices | None = None
    ) -> None:
        self.specification, self.batch, self.partition = specification, batch, partition
        family, k, sample = specification.family, specification.k, batch.sample
        self.survey = Survey(batch, k, family._locate)
        self.faults = faults_of(family, sample)
        self.usable: Mask = self.survey.usable.copy()
        for fault in self.faults:
            self.usable &= batch.totals(some(fault.cells)) == 0
        if self.survey.points is not batch:
            self.usable &= batch.totals(some(np.isinf(sample._as_exact(-np.inf).x))) == 0
        # Which components no row can reach, and which the partition leaves empty.
        self.unreached = self.unstarted = np.zeros((batch.count, k), bool)
        if sample.label is not None:
            closed = batch.totals(sample.label < 0) == 0
            self.unreached = (batch.sizes_by(sample.label, k) == 0) & closed[:, None]
            self.usable &= ~some(self.unreached)
        if partition is not None:
            self.unstarted = batch.sizes_by(partition, k) == 0
            self.usable &= ~some(self.unstarted)
        self.one_sided = np.zeros(batch.count, bool)  # every row is censored on the same side
        if sample.upper is not None and not (specification.fixed or specification.prior):
            for bounded in (sample.upper < np.inf, sample.x[:, 0] > family._lowest):
                self.one_sided |= batch.totals(bounded | (sample.upper == sample.x[:, 0])) == 0
            self.one_sided &= bool(family.parameters)
            self.usable &= ~self.one_sided
        self.by_design = np.zeros(batch.count, bool)  # nothing tells of its weights
        if sample.stratified is not None:
            self.by_design = batch.totals(~sample.stratified) == 0

    def fault(self, index: int) -> str | None:
        """Why a set is not usable."""
        sample, rows = self.batch.sample_of(index), slice(*self.batch.bounds[index : index + 2])
        if cell := sample._as_exact(-np.inf)._first_cell(np.isinf):
            return f"x must be finite, but {cell}"
        for fault in self.faults:
            if cell := sample._first_cell(fault.cells[rows]):
                return f"{fault.demand}, but {cell}"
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

    def bind(self) -> tuple[Steps, Indices | None]:
        """The steps, and the partition of their rows."""
        family, prior = self.specification.family, self.specification.prior
        batch, partition = self.batch, self.partition
        if "missing" not in family._takes and batch.gaps:
            batch, partition = arrangement.only(batch, partition, ~blank_rows(batch.sample))
        if family.discrete or batch.sample.upper is not None:
            batch, partition = arrangement.merged(batch, partition)
        elif batch.d > 1 and batch.gaps:
            batch, partition = arrangement.grouped_by_gaps(batch, partition)
        survey = self.survey if batch is self.batch else self.survey.on(batch)
        prior = prior if prior is not None and prior._components else None
        layout = self.specification.layout(batch.d)
        return steps_for(
            family, Binding(survey, layout, self.specification.fixed, prior)
        ), partition
