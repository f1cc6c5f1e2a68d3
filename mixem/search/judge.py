"""How sound an optimum is, and how much of its likelihood is evidence of groups."""

from typing import NamedTuple

import numpy as np

from mixem._kernels import judge as kernel
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices
from mixem.families.base import Family
from mixem.models.em_map import EMMap
from mixem.search import policy
from mixem.solvers.base import Point

# The last two are only for the report: see Steps.edges and Latent.edges.
SOUND, COLLAPSED, EMPTY, ON_FLOOR, AT_EDGE, WEIGHTS_AT_EDGE = range(6)


def thin_rows_of(family: Family, d: int) -> int:
    """On so few rows, a component's spread may be small by chance."""
    if family.discrete and family._covariates:  # no line through counts has an unbounded density
        return 0
    return 2 * (family._rows_needed(d) - 1)


class Verdicts(NamedTuple):
    """With a row for each run. _kernels/judge.pxd has the rules."""

    degeneracy: Indices  # zero with no more collapse than the data force on any fit
    spurious: Floats  # how much of the objective is no evidence of groups
    resting: Floats  # the share of the rows in components on the data's floor
    conditions: Array  # (k,): SOUND, COLLAPSED, EMPTY or ON_FLOOR


def verdicts(problem: EMMap, point: Point, thin_rows: float, *, is_wary: bool = False) -> Verdicts:
    """A choice of k `is_wary` of still more rows in few columns."""
    steps, floors = problem.steps, problem.floors
    variances = resolution = None
    if steps.data_floor is not None and floors.least is not None:
        variances = np.ascontiguousarray(steps.variances(point.theta))
        resolution = steps.data_floor.resolution
    found = kernel.verdicts(
        point.counts, point.collapsed, problem.sets[point.ids], steps.survey.total,
        steps.survey.row_weight, steps.forced_collapse, problem.dimension, thin_rows, is_wary,
        floors.is_given, None if problem.held is None else steps.layout.weights(problem.held),
        variances, resolution,
    )  # fmt: skip
    return Verdicts._make(found)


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
