"""Penalties for small components in a choice of k, whose likelihood is no evidence of groups."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats
from mixem.families.base import Family
from mixem.models.em_map import EMMap
from mixem.search import policy
from mixem.solvers.base import Point


def thin_rows_of(family: Family, d: int) -> int:
    """Return the number of rows up to which a component's variance may be small by chance.

    It is 2 (m - 1), where m rows determine a component in d columns, and 0 for discrete families.
    """
    if family.discrete:  # the likelihood is bounded, so no component can collapse
        return 0
    return 2 * (family._rows_needed(d) - 1)


@quietly
def narrowness(problem: EMMap, point: Point, thin_rows: float) -> Floats | float:
    """Return each model's log-likelihood penalty for small, narrow components, which BIC omits.

    A component that is r times narrower than the average had r times as many places in which to
    find a few close rows: this is its Occam factor. On many rows that is negligible beside the
    evidence, so the penalty fades. With n_c rows in component c, its variance v_cj in column j, and
    the count-weighted mean variance v_j, the penalty in units of one row's weight is

        sum_cj min((thin_rows + NARROW_ROWS) / n_c, 1) * log(max(v_j / v_cj, 1)) / 2.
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
