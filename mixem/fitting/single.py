"""Where `precision="single"` can be used, and where it gives way to double."""

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.data.survey import Survey
from mixem.families.steps import Step, Steps

_RANGE = 1e9  # of spreads and total weights, so that sums of squares stay normal floats
_FARTHEST = 1e4  # standard deviations from zero, where a float still resolves a thousandth of one
_FEWEST = 1e-3  # rows in a component: the single-precision exp drops posteriors below 1e-13


def suits_floats(survey: Survey) -> Mask:
    """By data set."""
    columns = (survey.scale < _RANGE) & (survey.scale > 1 / _RANGE)
    columns &= np.abs(survey.mean) * survey.scale < _FARTHEST
    suits: Mask = columns.all(axis=1) & (survey.unit > 1 / _RANGE) & (survey.total < _RANGE**1.5)
    return suits


def rough_step(
    steps: Steps, sets: Indices, theta: Floats, rough: Mask, *, given: bool = False
) -> tuple[Step, Mask]:
    """A step in single precision for the `rough` rows, and which of them can go on so."""
    some = steps.step(sets[rough], theta[rough], given=given, single=True)
    sound = np.isfinite(some.log_likelihood) & ~some.collapsed.any(axis=1)
    sound &= some.counts.min(axis=1) > _FEWEST * steps.survey.unit[sets[rough]]
    if rough.all() and sound.all():
        return some, rough
    exact = ~rough
    exact[rough] = ~sound
    step = Step._make(np.empty((len(sets), *part.shape[1:]), part.dtype) for part in some)
    others = steps.step(sets[exact], theta[exact], given=given)
    for whole, single, double in zip(step, some, others, strict=True):
        whole[rough], whole[exact] = single, double
    return step, rough & ~(exact & (step.log_likelihood > -np.inf))
