"""How much of an optimum's likelihood is no evidence of groups, in a choice of k."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats
from mixem.families.base import Family
from mixem.models.em_map import EMMap
from mixem.search import policy
from mixem.solvers.base import Point


def thin_rows_of(family: Family, d: int) -> int:
    """On so few rows, a component's spread may be small by chance."""
    if family.discrete:  # a probability is at most 1, so a few rows cannot gain much
        return 0
    return 2 * (family._rows_needed(d) - 1)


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
    row = steps.data_summary.row_weight[problem.sets[point.ids], None, None]
    fading = np.minimum((thin_rows + policy.NARROW_ROWS) * row / counts, 1)
    terms = row * fading * np.log(np.fmax(average[:, None] / variances, 1)) / 2
    total: Floats = terms.sum(axis=(1, 2))
    return total
