"""How sound an optimum is, and how much of its likelihood is evidence of groups."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.families.base import Family
from mixem.models.em_map import EMMap
from mixem.models.floors import RESTING
from mixem.search import policy
from mixem.solvers.base import Point

SOUND, COLLAPSED, EMPTY, ON_FLOOR = range(4)


def thin_rows_of(family: Family, d: int) -> int:
    """On so few rows, a component's spread may be small by chance."""
    return 2 * (family._rows_needed(d) - 1)


def conditions(problem: EMMap, point: Point) -> Array:
    """(k,) for each row: SOUND, COLLAPSED, EMPTY or ON_FLOOR."""
    condition = (point.collapsed > 0).astype(np.int8)
    condition[point.collapsed == RESTING] = ON_FLOOR
    condition[_empty(problem, point)] = EMPTY
    return condition


def _empty(problem: EMMap, point: Point) -> Mask:
    empty = (
        point.counts
        < policy.EMPTY_ROWS * problem.steps.survey.row_weight[problem.sets[point.ids], None]
    )
    return empty if problem.held is None else empty & ~problem.steps.layout.weights(problem.held)


def degeneracy(problem: EMMap, point: Point) -> Indices:
    """Zero for a fit with no more collapse than its data force on any fit."""
    forced = problem.steps.forced_collapse[problem.sets[point.ids], None]
    total: Indices = (np.maximum(point.collapsed - forced, 0) + _empty(problem, point)).sum(axis=1)
    return total


def resting_share(problem: EMMap, point: Point) -> Floats:
    """Of the rows, in components that rest on the data's floor."""
    if problem.floors.least is None or problem.floors.is_given:
        return np.zeros(len(point.ids))
    resting = (point.counts * (point.collapsed == RESTING)).sum(axis=1)
    return np.asarray(resting / np.maximum(point.counts.sum(axis=1), 1e-300))


def spurious(problem: EMMap, point: Point, thin_rows: float) -> Floats:
    """How much of the objective is no evidence of groups.

    A few rows that happen to lie close make a spurious optimum, which a wide search will find. So
    each component on `thin_rows` or fewer is charged what BIC charges for it, and so is each one
    that rests on the data's floor.
    """
    survey, sets = problem.steps.survey, problem.sets[point.ids]
    row, total = survey.row_weight[sets], problem.floors.rounding_gain(point)
    fading = (point.counts / row[:, None] - thin_rows) / (thin_rows / 2 + policy.FADING_ROWS)
    doubtful = (1 - fading.clip(0, 1)).sum(axis=1) * (thin_rows > 0)
    if not problem.floors.is_given:
        doubtful += (point.collapsed == RESTING).sum(axis=1)
    charge = row * np.log(survey.total[sets] / row) * ((problem.dimension + 1) / 2)
    excess: Floats = total + doubtful * charge / point.counts.shape[1]
    return excess


@quietly
def narrowness(problem: EMMap, point: Point, thin_rows: float) -> Floats | float:
    """What BIC leaves out for small, narrow components, and so matters in a choice of k.

    One that is r times narrower than the average had r times as many places in which to find a few
    close rows: its Occam factor. On many rows that is nothing beside the evidence, so it fades.
    """
    if not thin_rows:
        return 0.0
    steps, counts = problem.steps, point.counts[..., None]
    variances = np.where(steps.floored, steps.variances(point.theta), np.nan)
    average = np.nansum(counts * variances, axis=1) / (counts * steps.floored).sum(axis=1)
    row = steps.survey.row_weight[problem.sets[point.ids], None, None]
    fading = np.minimum((thin_rows + policy.NARROW_ROWS) * row / counts, 1)
    terms = row * fading * np.log(np.fmax(average[:, None] / variances, 1)) / 2
    total: Floats = terms.sum(axis=(1, 2))
    return total


def penalized(problem: EMMap, point: Point, thin_rows: float) -> Floats:
    """The objective by which optima are ranked."""
    return point.objective - spurious(problem, point, thin_rows)
