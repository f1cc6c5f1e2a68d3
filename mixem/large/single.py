"""Decides where `precision="single"` can be used, and when a run switches to double precision."""

from typing import cast

import numpy as np

from mixem._support.numerics import every
from mixem._support.types import Floats, Indices, Mask
from mixem.data.data_summary import DataSummary
from mixem.families.bound import Step
from mixem.families.gaussian.density import NormalDensity
from mixem.families.steps import Steps
from mixem.solvers.base import Point, Run

# Bounds the standard deviations and the weights, so that sums of squares stay within the normal
# range of float32.
_RANGE = 1e9
_AMPLIFICATION = 1e3  # the most that whitening may amplify rounding errors
# The smallest gain, relative to the objective, for which a run stays in single precision. It is
# about ten times the rounding error there.
_LEAST_GAIN = 1e-6
# The fewest rows that a component may have, since the single-precision exp drops posteriors below
# 1e-13.
_FEWEST = 1e-3


def suits_floats(data_summary: DataSummary) -> Mask:
    """Return a mask of the data sets whose scales and weights are within the range of single
    precision."""
    columns = (data_summary.scale < _RANGE) & (data_summary.scale > 1 / _RANGE)
    suits: Mask = (
        columns.all(axis=1)
        & (data_summary.row_weight > 1 / _RANGE)
        & (data_summary.total < _RANGE**1.5)
    )
    return suits


def _is_well_conditioned(steps: Steps, sets: Indices, theta: Floats) -> Mask:
    """Return a mask of the models in which whitening does not amplify rounding errors too much.

    That fails if some component is very narrow in some direction, relative to the magnitude of the
    values there.
    """
    density, shape = cast(NormalDensity, steps.density), (len(sets), -1, steps.batch.d)
    _, mean, factor = density.prepare(theta, sets, given=True)
    slopes = np.abs(factor).reshape(shape)
    if not density.structure.aligned:
        slopes = slopes.reshape(*shape, shape[2]).max(axis=2)
    sizes = np.abs(mean).reshape(shape) + 1 / steps.data_summary.scale[sets, None]
    with np.errstate(all="ignore"):  # invalid models have NaN
        return every((slopes * sizes < _AMPLIFICATION).reshape(len(sets), -1))


def single_step(
    steps: Steps, sets: Indices, theta: Floats, in_single: Mask, *, given: bool = False
) -> tuple[Step, Mask]:
    """Run one EM step, in single precision for the models in the mask `in_single` where that is
    safe.

    The other models, and those whose single-precision step degenerates, use double precision.
    Returns the step, and a mask of the models that can stay in single precision.
    """
    tried = in_single.copy()
    tried[in_single] = _is_well_conditioned(steps, sets[in_single], theta[in_single])
    exact = ~tried
    if tried.any():
        single_result = steps.step(sets[tried], theta[tried], given=given, single=True)
        is_reliable = np.isfinite(single_result.log_likelihood) & ~single_result.collapsed.any(
            axis=1
        )
        is_reliable &= (
            single_result.counts.min(axis=1) > _FEWEST * steps.data_summary.row_weight[sets[tried]]
        )
        exact[tried] = ~is_reliable
        if not exact.any():
            return single_result, in_single
    step = steps.step(sets[exact], theta[exact], given=given)
    if not exact.all():
        others = step
        step = Step._make(np.empty((len(sets), *part.shape[1:]), part.dtype) for part in others)
        for whole, single, double in zip(step, single_result, others, strict=True):
            whole[tried], whole[exact] = single, double
    # An invalid trial model does not end single precision, since later ones may be valid.
    return step, in_single & ~(exact & (step.log_likelihood > -np.inf))


class SingleThenDouble(Run):
    """Wraps a solver's run, so that each model begins in single precision and ends in double.

    `in_single` is the problem's mask of the models in single precision. A model's entry is cleared
    when its gains become so small that rounding could soon hide them.
    """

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
        """Return the gains of the last step, in which a change of precision does not count as a
        loss."""
        return self.rise

    def forget(self, ids: Indices) -> None:
        self.inner.forget(ids)
