"""Which components of which problems have a floor.

A given floor is under all of them. Otherwise a problem is exact until a component collapses, and
only then does that component get the data's floor. So a fit that is sound never meets one.
"""

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.families.steps import Steps
from mixem.solvers.base import Point

RESTING = -1  # in `Point.collapsed`


class Floors:
    """`least` is (problems, k, d), and None for as long as no component has a floor."""

    def __init__(self, steps: Steps, sets: Indices, given: Floats | None) -> None:
        self.steps, self.sets, self.is_given = steps, sets, given is not None
        self.shape = (len(sets), *steps.floored.shape)
        self.least: Floats | None = None
        self.laid = np.zeros(len(sets), bool)  # by problem: it has one somewhere
        if given is not None:
            least = steps.workable(np.broadcast_to(given, (1, *self.shape[1:])))
            self.least, self.laid[:] = np.broadcast_to(least, self.shape), least.any()

    def has_any(self, ids: Indices) -> Mask | None:
        if self.least is None or not np.count_nonzero(rows := self.laid[ids]):
            return None
        return rows

    def cells(self, ids: Indices) -> Mask:
        """(k, d) for each problem: where it has a floor."""
        if self.least is None:
            return np.zeros((len(ids), *self.shape[1:]), bool)
        return self.least[ids] > 0

    def copy(self) -> Floats:
        return np.zeros(self.shape) if self.least is None else self.least.copy()

    def adopt(self, least: Floats) -> None:
        """Those that a compiled race has laid."""
        if not self.is_given and np.count_nonzero(least):
            self.least, self.laid[:] = least, least.any(axis=(1, 2))

    def by_column(self, ids: Indices) -> Floats:
        """(d,) for each problem: the floor of its data, or the given one."""
        least = self.least
        assert least is not None
        if self.steps.data_floor is None:
            return np.asarray(least[ids].max(axis=1))
        least = self.steps.data_floor.of(self.sets[ids])[:, None] * self.steps.floored
        return np.asarray(self.steps.workable(least).max(axis=1))

    def lay(self, ids: Indices, cells: Mask) -> Mask:
        """Put the data's floor under more cells. Returns the problems that this changes."""
        rows: Mask = cells.max(axis=(1, 2))
        if self.steps.data_floor is None or not rows.any():
            return np.zeros(len(ids), bool)
        self.least = np.zeros(self.shape) if self.least is None else self.least
        ids, before = ids[rows], self.least[ids[rows]]
        added = self.steps.workable(cells[rows] * self.steps.data_floor.of(self.sets[ids])[:, None])
        self.least[ids] = np.maximum(before, added)
        self.laid[ids] |= added.any(axis=(1, 2))
        rows[rows] = (added > before).any(axis=(1, 2))
        return rows

    def restore(self, cells: Mask | None) -> None:
        """Have the data's floor under these cells of every problem, and no others."""
        if not self.is_given:
            self.least, self.laid[:] = None, False
            if cells is not None and np.count_nonzero(cells):
                self.lay(np.arange(len(cells)), cells)

    def catch(self, point: Point) -> Mask | None:
        """Lay a floor under what the update lets collapse. Returns the rows, if there are any.

        Constant and dependent columns collapse in every component. A floor under those alone
        leaves the rest of the fit as it is.
        """
        if self.steps.data_floor is None or not np.count_nonzero(falls := point.collapsed > 0):
            return None
        steps, sets = self.steps, self.sets[point.ids]
        columns = steps.forced_columns[sets] & (steps.survey.live[sets] > steps.batch.d)[:, None]
        is_own = point.collapsed > columns.sum(axis=1, keepdims=True)
        cells = falls[..., None] & (is_own[..., None] | columns[:, None])
        cells[~np.isfinite(point.objective)] = False
        rows = self.lay(point.ids, cells)
        return rows if rows.any() else None

    def raise_to(self, ids: Indices, theta: Floats, counts: Floats, near: Floats) -> None:
        if self.least is not None and self.has_any(ids) is not None:
            self.steps.raise_to(theta, counts, near, self.least[ids])

    def bound_update(self, point: Point) -> None:
        """In place. A collapse that the floor has stopped becomes RESTING."""
        if self.least is None or self.has_any(point.ids) is None:
            return
        least = self.least[point.ids]
        resting, cells = self.steps.floor_update(point, least), (least > 0).sum(axis=2)
        is_covered = (point.collapsed <= cells) | (cells == self.steps.floored.sum(axis=1))
        point.collapsed[resting & is_covered] = RESTING
