"""Censoring and truncation, as a wrapper around the density of one column.

Under a truncation window, each component's density is divided by its probability of the window. Its
statistics are completed by the expected statistics of the unobserved rows outside the window.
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

# The cap on the total number of rows, observed or not, that one observed row stands for. Plain EM
# uses 1 / P(window), and so hardly moves when the window is far in a tail. With the cap, the score
# is the same and the step is longer.
MOST_ROWS = 20.0


class CutDensity(Density):
    """The E-step of one column whose rows are censored, or truncated to a common window, or both.

    A prepared model is that of the density on intervals, followed by two arrays: the origin of the
    inner density's statistics, and the statistics that truncation adds for each observed row. Its
    offsets are -log P(window) for each component.
    """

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
        """Return, for each model and component, the log-probability of the interval `ends` and the
        conditional means of the statistics within it."""
        count = len(model[0])
        rows = Batch(
            Sample._bare(np.tile(np.array(ends, float), (count, 1))), 1, np.arange(count + 1)
        )
        joint = np.zeros((self.k, count))
        finish = self.intervals.add_joint(self.intervals.encode(rows), model, joint)
        return joint.T, finish(np.ones(joint.shape))[:, 1:].reshape(count, self.k, -1)

    @quietly
    def log_mass(self, theta: Floats) -> Floats:
        """Return each component's log-probability of the truncation window, as `(models, k)`."""
        model = self.intervals.prepare(theta, np.zeros(len(theta), np.intp), given=True)
        return self._within(model, self.window or (-np.inf, np.inf))[0]

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        exact, model = (
            self.inner.prepare(theta, sets, given=given),
            self.intervals.prepare(theta, sets, given=given),
        )
        offset, unobserved = np.where(np.isnan(exact[0]), np.nan, 0), theta[:, :0]
        if self.window is not None:
            log_mass, seen = self._within(model, self.window)
            everywhere = self._within(model, (-np.inf, np.inf))[1]
            # With P = P(window), the unobserved rows add E[t] / P - E[t | window] to the statistics
            # t for each observed row. 1 / P is capped at MOST_ROWS.
            unobserved = np.minimum(np.exp(-log_mass), MOST_ROWS)[..., None] * everywhere - seen
            offset = np.where(np.isfinite(log_mass), offset - log_mass, np.nan)
        return [offset, *model[1:], exact[min(1, len(exact) - 1)], unobserved]

    def filled(self, results: Floats, model: Model) -> Floats:
        """Add the expected statistics of the rows lost to truncation to `results`, in place."""
        if self.window is not None:
            statistics = results[:, 1:].reshape(len(results), self.k, -1)
            statistics += statistics[..., :1] * model[-1]
        return results

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        finish = self.intervals.add_joint(rows, model[:-2], joint)
        return lambda posterior: self.filled(finish(posterior), model)
