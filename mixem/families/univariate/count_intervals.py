"""The probability of a range of counts, and the expected statistics within it.

In these families p(y + 1) / p(y) is linear in y over y + 1 (Katz's class). So the sum of
(y - mean) p(y) from a to b is (a p(a) - (b + 1) p(b + 1)) times the variance over the mean.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.families.density import Density, Finish, Model, by_row
from mixem.families.univariate.spread import Cells
from mixem.families.univariate.steps import Cellwise


class Katz(Cellwise):
    """Methods work elementwise, in the coordinates of the fit."""

    _least_count = 0

    @abstractmethod
    def _tail(self, is_upper: bool, count: Floats, sizes: Any, *values: Floats) -> Floats:
        """The probability of that many or more, or of fewer. Counts are from the least, and this
        one is positive."""

    @abstractmethod
    def _mean_and_ratio(self, sizes: Any, *values: Floats) -> tuple[Floats, Any]:
        """The mean count above the least, and the variance over that."""

    @abstractmethod
    def _expected(self, mean: Floats, span: "Span", *values: Floats) -> Cells:
        """The density's statistics after the count, given the mean within a span."""

    def _on_intervals(self, exact: Density) -> Density:
        return _OnIntervals(self, exact)


class Span:
    """The counts from `first` to below `stop`."""

    def __init__(self, family: Katz, first: Floats, stop: Floats, sizes: Any) -> None:
        self.family, self.first, self.stop, self.sizes = family, first, stop, sizes

    def _tail(self, is_upper: bool, count: Floats, wanted: Mask | bool, values: Cells) -> Floats:
        count, wanted, *own = np.broadcast_arrays(count, wanted, self.sizes, *values)
        tail = np.where((count <= 0) == is_upper, 1.0, 0.0)
        inside = wanted & (count > 0) & (count < np.inf)
        tail[inside] = self.family._tail(is_upper, count[inside], *(each[inside] for each in own))
        return tail

    def between(self, first: Floats, stop: Floats, values: Cells) -> Floats:
        """A difference of upper tails, or of lower ones where those would lose their digits."""
        beyond = self._tail(True, stop, True, values)
        mass = self._tail(True, first, True, values) - beyond
        if (is_low := beyond > 0.99).any():
            below = self._tail(False, stop, is_low, values) - self._tail(
                False, first, is_low, values
            )
            mass = np.where(is_low, below, mass)
        return np.maximum(mass, 0)

    def mass(self, *values: Floats) -> Floats:
        return self.between(self.first, self.stop, values)

    def mean(self, mass: Floats, *values: Floats) -> Floats:
        mean, ratio = self.family._mean_and_ratio(self.sizes, *values)
        for sign, end in ((1, self.first), (-1, self.stop)):
            if (is_open := (end == 0) | (end == np.inf)).all():
                continue
            moment = np.where(is_open, 0, end * self.between(end, end + 1, values))
            mean = mean + sign * ratio * moment / mass
        return np.clip(mean, self.first, self.stop - 1) + self.family._least_count


class _OnIntervals(Density):
    """The exact density has the exact rows, and takes the others for missing. Its model is that
    one's, and theta."""

    def __init__(self, family: Katz, exact: Density) -> None:
        super().__init__(exact.layout, 1)
        self.family, self.exact, self.width = family, exact, exact.width

    def encode(self, batch: Batch) -> Batch:
        low, high = batch.sample.x.T
        values = batch.sample._with(x=np.where(low == high, low, np.nan)[:, None])
        sizes, least = self.family._sizes(values), self.family._least_count
        ends = np.maximum(np.ceil(low) - least, 0), np.maximum(np.floor(high) + 1 - least, 0)
        columns = np.broadcast_arrays(*ends, 1.0 if sizes is None else sizes[:, 0], low < high)
        return batch.recoded(np.column_stack(columns), [self.exact.encode(batch.holding(values))])

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        return [*self.exact.prepare(theta, sets, given=given), theta]

    @quietly
    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        # A CutDensity has put its own offsets in place of the exact model's, which are zero.
        finish = self.exact.add_joint(rows.parts[0], model[:-1], joint)
        if not len(wide := np.flatnonzero(rows.sample.x[:, 3])):
            return finish
        span = Span(self.family, *rows.sample.x[wide, :3].T)
        values = [by_row(own[..., 0].T, rows) for own in self.layout.params(model[-1]).values()]
        values = [own if rows.count == 1 else own[:, wide] for own in values]
        mass = span.mass(*values)
        joint[:, wide] += np.log(mass)

        @quietly
        def with_spans(posterior: Floats) -> Floats:
            results, share = finish(posterior), posterior[:, wide]
            statistics = results[:, 1:].reshape(rows.count, self.k, -1)
            terms = np.zeros(posterior.shape)
            for j, own in enumerate(self.family._expected(span.mean(mass, *values), span, *values)):
                terms[:, wide] = np.where((share > 0) & (mass > 0), share * own, 0)
                statistics[..., 1 + j] += rows.reduced(terms.T)
            return results

        return with_spans
