"""Intervals and windows, around the density of one column.

Under a window, each component is cut to it. Its statistics are filled up with those that the
unseen rows outside would have had.
"""

from typing import Any

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.data.windows import within
from mixem.families.composite.parts import CONDITIONS
from mixem.families.density import Density, Finish, Model

# Rows in all, for each one seen. EM would count them all, and far in a tail never move. With
# fewer, the score is the same and the step is longer.
MOST_ROWS = 20.0


class CutDensity(Density):
    """Its model is that on intervals, the inner one's origin, and the filling. Its offsets have the
    log masses of the window."""

    def __init__(self, inner: Density, window: tuple[float, float] | None) -> None:
        super().__init__(inner.layout, 1)
        self.inner, self.window, self.width = inner, window, inner.width
        self.intervals = inner.on_intervals()
        self.sufficient = inner.sufficient and window is None

    def working(self, theta: Floats) -> Floats:
        return self.inner.working(theta)

    def public(self, theta: Floats) -> Floats:
        return self.inner.public(theta)

    def origin(self, model: Model) -> Any:
        return self.inner.origin([model[0], model[-2]])

    def moved(self, results: Floats, old: Any, new: Any) -> Floats:
        return self.inner.moved(results, old, new)

    def encode(self, batch: Batch) -> Batch:
        sample = batch.sample
        ends = batch.recoded(within(sample, self.window).T)
        conditions = {name: getattr(sample, name) for name in CONDITIONS}
        if any(values is not None for values in conditions.values()):
            ends = ends.holding(ends.sample._with(**conditions, _terms=sample._terms))
        return self.intervals.encode(ends)

    def _within(self, model: Model, ends: tuple[float, float]) -> tuple[Floats, Floats]:
        """For each model and component: the log-probability, and the statistics' means."""
        count = len(model[0])
        rows = Batch(
            Sample._bare(np.tile(np.array(ends, float), (count, 1))), 1, np.arange(count + 1)
        )
        joint = np.zeros((self.k, count))
        finish = self.intervals.add_joint(self.intervals.encode(rows), model, joint)
        return joint.T, finish(np.ones(joint.shape))[:, 1:].reshape(count, self.k, -1)

    @quietly
    def log_mass(self, theta: Floats) -> Floats:
        """(models, k): of the window."""
        model = self.intervals.prepare(theta, np.zeros(len(theta), np.intp), given=True)
        return self._within(model, self.window or (-np.inf, np.inf))[0]

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        exact, model = (
            self.inner.prepare(theta, sets, given=given),
            self.intervals.prepare(theta, sets, given=given),
        )
        offset, filling = np.where(np.isnan(exact[0]), np.nan, 0), theta[:, :0]
        if self.window is not None:
            log_mass, seen = self._within(model, self.window)
            everywhere = self._within(model, (-np.inf, np.inf))[1]
            filling = np.minimum(np.exp(-log_mass), MOST_ROWS)[..., None] * everywhere - seen
            offset = np.where(np.isfinite(log_mass), offset - log_mass, np.nan)
        return [offset, *model[1:], exact[min(1, len(exact) - 1)], filling]

    def filled(self, results: Floats, model: Model) -> Floats:
        if self.window is not None:
            statistics = results[:, 1:].reshape(len(results), self.k, -1)
            statistics += statistics[..., :1] * model[-1]
        return results

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        finish = self.intervals.add_joint(rows, model[:-2], joint)
        return lambda posterior: self.filled(finish(posterior), model)
