"""Intervals and windows, around the density of one column.

A row that is known only to lie in an interval adds its statistics' expectation there (NKM 3.3).

Under a window, each component is cut to it. Its statistics are filled up with those that the
unseen rows outside would have had.
"""

from typing import Any

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices
from mixem.data.batch import Batch
from mixem.families.density import Density, Finish, Model, by_row

# Rows in all, for each one seen. EM would count them all, and far in a tail never move. With
# fewer, the score is the same and the step is longer.
_MOST_ROWS = 20.0


class CutDensity(Density):
    """Its model is the inner one and theta, and with a window the log masses and the filling."""

    def __init__(self, inner: Density, lowest: float, window: tuple[float, float] | None) -> None:
        super().__init__(inner.layout, 1)
        self.inner, self.lowest, self.window, self.width = inner, lowest, window, inner.width
        self.sufficient = inner.sufficient and window is None

    def working(self, theta: Floats) -> Floats:
        return self.inner.working(theta)

    def public(self, theta: Floats) -> Floats:
        return self.inner.public(theta)

    def origin(self, model: Model) -> Any:
        return self.inner.origin(model)

    def moved(self, results: Floats, old: Any, new: Any) -> Floats:
        return self.inner.moved(results, old, new)

    def encode(self, batch: Batch) -> Batch:
        sample, (first, last) = batch.sample, self.window or (-np.inf, np.inf)
        low = sample.x[:, 0].astype(float)
        high = low if sample.upper is None else sample.upper
        exact = self.inner.encode(batch.holding(sample._as_exact(self.lowest)))
        ends = np.column_stack([np.fmax(low, first), np.fmin(high, last)])
        return batch.recoded(ends, [exact], censored=low != high)

    def _within(self, theta: Floats, ends: tuple[float, float]) -> tuple[Floats, Floats]:
        return self.inner.interval(theta, *(np.full(len(theta), end) for end in ends))

    @quietly
    def log_mass(self, theta: Floats) -> Floats:
        """(models, k): of the window."""
        return self._within(theta, self.window or (-np.inf, np.inf))[0].T

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        offset, *rest = self.inner.prepare(theta, sets, given=given)
        if self.window is None:
            return [offset, *rest, theta]
        log_mass, seen = self._within(theta, self.window)
        everywhere = self._within(theta, (-np.inf, np.inf))[1]
        filling = np.minimum(np.exp(-log_mass), _MOST_ROWS) * everywhere - seen
        offset = np.where(np.isfinite(log_mass.T), offset, np.nan)
        return [offset, *rest, theta, log_mass.T, filling.T]

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        *inner_model, theta = model if self.window is None else model[:-2]
        own = np.zeros(joint.shape)
        finish_exact = self.inner.add_joint(rows.parts[0], inner_model, own)
        censored = rows.extras["censored"].nonzero()[0]
        sets = rows.bounds.searchsorted(censored, "right") - 1
        if len(censored):
            thetas = theta if rows.count == 1 else theta[sets]
            log_p, expected = self.inner.interval(thetas, *rows.sample.x[censored].T.copy())
            own[:, censored] = np.fmax(log_p, -np.inf)
        joint += own if self.window is None else own - by_row(model[-2].T, rows)

        def finish(posterior: Floats) -> Floats:
            exact = posterior.copy()
            exact[:, censored] = 0
            results = finish_exact(exact)
            statistics = results[:, 1:].reshape(rows.count, self.k, -1)
            if len(censored):
                share, (owners, firsts) = posterior[:, censored], np.unique(sets, return_index=True)
                terms = np.where(share > 0, share * expected, 0)
                statistics[owners] += np.add.reduceat(terms, firsts, axis=2).T
            if self.window is not None:
                statistics += statistics[..., :1] * model[-1]
            return results

        return finish
