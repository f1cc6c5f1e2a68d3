"""Python callbacks for the E-steps that a mixture's compiled EM map cannot take itself.

They are needed for chunks, censored rows, single precision, Potts fields, and any family with
operations in Python. The map also calls back for the starts of such a normal family, and for the
variance floor of chunks. Each hook gets the Points of many models: see
_kernels/engine/expectation.pxi.
"""

from collections import defaultdict
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from mixem._kernels.engine.operations import Points
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import bounds_of, runs
from mixem.data.floor import DataFloor
from mixem.families.bound import Step
from mixem.families.density import Finish
from mixem.families.steps import Steps
from mixem.large.single import single_step
from mixem.latent import Latent


class Hooks:
    """The callbacks through which a mixture's compiled EM map runs its E-step in Python.

    `in_single` marks the runs that are still evaluated in single precision.
    """

    def __init__(self, steps: Steps, latent: Latent, in_single: Mask | None) -> None:
        self.steps, self.has_memory, self.in_single = steps, latent.has_memory, in_single
        self.memory: dict[int, Any] = defaultdict(latent.new_memory)  # by run
        self._reading = Lock()

    def family_step(self, ids: Indices, sets: Indices, theta: Floats, **options: Any) -> Step:
        """Take the E-step and the family's M-step for the runs `ids`, each in its current precision
        and with its E-step memory.
        """
        if self.has_memory:
            options["memory"] = [self.memory[i] for i in ids.tolist()]
        if self.in_single is None or not self.in_single[ids].any():
            return self.steps.step(sets, theta, **options)
        step, self.in_single[ids] = single_step(
            self.steps, sets, theta, self.in_single[ids], **options
        )
        return step

    def step(self, points: Points) -> None:
        given = bool(points.flag[0])
        self.family_step(points.ids, points.sets, points.theta, given=given).store(points)

    def log_likelihood(self, points: Points) -> None:
        sets, options = points.sets, {"hard": True} if points.flag[0] else {}
        model = self.steps.density.prepare(points.theta, sets, given=True)
        points.objective = self.steps.sweep(sets, model, statistics=False, **options)[:, 0]

    @quietly
    def _add_joint(self, points: Points, first: int, lengths: Indices, joint: Floats) -> Finish:
        """Add the log joint densities of a range of rows to `joint`, and return the function that
        turns their posteriors into sufficient statistics.

        The range has `lengths` rows of each data set, starting at its row `first`.
        """
        rows, density, sets = self.steps.rows, self.steps.density, points.sets
        if not (rows.count == len(sets) == 1 and lengths[0] == len(rows.sample)):
            rows = rows.cut(runs(rows.bounds[sets] + first, lengths), bounds_of(lengths))
        return density.add_joint(rows, density.prepare(points.theta, sets, given=True), joint)

    def log_joint(self, points: Points, first: int, lengths: Indices, joint: Floats) -> None:
        """Fill `joint` with log(weight * density) for each component and a range of rows."""
        joint[:] = 0
        self._add_joint(points, first, lengths, joint)

    @quietly
    def statistics(self, points: Points, first: int, lengths: Indices, posterior: Floats) -> None:
        """Store in `points` the sufficient statistics of a range of rows, given `posterior`."""
        finish = self._add_joint(points, first, lengths, np.zeros(posterior.shape))
        points.statistics = finish(posterior)

    @quietly
    def start(self, points: Points, centers: Floats, metric: Floats, options: Any) -> None:
        """Store in `points` the family's starting values, computed from the cluster `centers`."""
        assert self.steps.start is not None
        self.steps.start(points.sets, centers, metric, options).store(points)

    @cached_property
    def _floor(self) -> DataFloor:
        """A separate DataFloor for Python, since only the kernels may write the one they read."""
        assert self.steps.data_floor is not None
        return DataFloor(self.steps.data_floor.data_summary, self.steps.data_floor.lowest)

    def data_floor(self, index: int) -> Floats:
        """Return the variance floor and the rounding step of data set `index`, as `(2, d)`.

        Several runs may ask at once, but only one thread at a time can read a source of chunks.
        """
        with self._reading:
            return np.array([self._floor.of(np.array([index]))[0], self._floor.resolution[index]])
