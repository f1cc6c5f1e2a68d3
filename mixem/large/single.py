"""Where `precision="single"` can be used, and where it gives way to double."""

from typing import cast

import numpy as np

from mixem._support.numerics import every
from mixem._support.types import Floats, Indices, Mask
from mixem.data.data_summary import DataSummary
from mixem.families.gaussian.density import NormalDensity
from mixem.families.steps import Step, Steps
from mixem.solvers.base import Point, Run

_RANGE = 1e9  # of spreads and total weights, so that sums of squares stay normal floats
_AMPLIFICATION = 1e3  # of rounding, by whitening
_LEAST_GAIN = 1e-6  # of the objective: some ten times the rounding of single precision
_FEWEST = 1e-3  # rows in a component: the single-precision exp drops posteriors below 1e-13


def suits_floats(data_summary: DataSummary) -> Mask:
    """By data set."""
    columns = (data_summary.scale < _RANGE) & (data_summary.scale > 1 / _RANGE)
    suits: Mask = (
        columns.all(axis=1)
        & (data_summary.row_weight > 1 / _RANGE)
        & (data_summary.total < _RANGE**1.5)
    )
    return suits


def _is_well_conditioned(steps: Steps, sets: Indices, theta: Floats) -> Mask:
    """No component is narrow in some direction beside the size of the numbers there."""
    density, shape = cast(NormalDensity, steps.density), (len(sets), -1, steps.batch.d)
    _, mean, factor = density.prepare(theta, sets, given=True)
    slopes = np.abs(factor).reshape(shape)
    if not density.structure.aligned:
        slopes = slopes.reshape(*shape, shape[2]).max(axis=2)
    sizes = np.abs(mean).reshape(shape) + 1 / steps.data_summary.scale[sets, None]
    with np.errstate(all="ignore"):  # of invalid models
        return every((slopes * sizes < _AMPLIFICATION).reshape(len(sets), -1))


def single_step(
    steps: Steps, sets: Indices, theta: Floats, in_single: Mask, *, given: bool = False
) -> tuple[Step, Mask]:
    """A step in single precision for the `in_single` rows, and which of them can go on so."""
    tried = in_single.copy()
    tried[in_single] = _is_well_conditioned(steps, sets[in_single], theta[in_single])
    exact = ~tried
    if tried.any():
        some = steps.step(sets[tried], theta[tried], given=given, single=True)
        sound = np.isfinite(some.log_likelihood) & ~some.collapsed.any(axis=1)
        sound &= some.counts.min(axis=1) > _FEWEST * steps.data_summary.row_weight[sets[tried]]
        exact[tried] = ~sound
        if not exact.any():
            return some, in_single
    step = steps.step(sets[exact], theta[exact], given=given)
    if not exact.all():
        others = step
        step = Step._make(np.empty((len(sets), *part.shape[1:]), part.dtype) for part in others)
        for whole, single, double in zip(step, some, others, strict=True):
            whole[tried], whole[exact] = single, double
    # An invalid trial says nothing of the valid ones to come.
    return step, in_single & ~(exact & (step.log_likelihood > -np.inf))


class SingleThenDouble(Run):
    """A solver's run on a problem with `in_single`, which it clears where rounding could soon hide
    the gains."""

    def __init__(self, inner: Run, in_single: Mask, tol: Floats) -> None:
        super().__init__(inner.problem)
        self.inner, self.in_single, self.tol = inner, in_single, tol
        self.monotone, self.certifies = inner.monotone, inner.certifies

    def remaining(self, point: Point, hint: Floats, tol: Floats) -> Floats:
        return np.where(self.in_single[point.ids], np.inf, self.inner.remaining(point, hint, tol))

    def advance(self, point: Point) -> Point:
        ids, was_single = point.ids, self.in_single[point.ids]
        advanced = self.inner.advance(point)
        self.waiting, self.rise = self.inner.waiting, self.inner.gains(point, advanced)
        least = _LEAST_GAIN * (np.abs(advanced.objective) + advanced.counts.sum(axis=1))
        is_spent = self.in_single[ids] & (self.rise <= np.maximum(least, self.tol[ids]))
        self.in_single[ids[is_spent if self.waiting is None else is_spent & ~self.waiting]] = False
        if (rows := was_single & ~self.in_single[ids] & np.isfinite(self.rise)).any():
            advanced.put(rows, self.problem.evaluate(ids[rows], advanced.theta[rows]))
            self.rise[rows] = np.maximum(self.rise, least)[rows]
        return advanced

    def gains(self, point: Point, advanced: Point) -> Floats:
        """A change of precision is no loss."""
        return self.rise

    def forget(self, ids: Indices) -> None:
        self.inner.forget(ids)
