"""Large data are searched on a subsample, whose best optima go on to all rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixem._support.types import Indices, Mask
from mixem.search import policy
from mixem.search.multistart import Multistart, Search, bounds_of_equals
from mixem.search.starts import Starts, draw_starts
from mixem.search.subsample import subsample
from mixem.solvers.iterate import STOPPED
from mixem.solvers.methods.quasi_newton import Auto


def finalists(final: Search, sets: Indices, counts: Indices) -> Starts:
    """The best few different optima of a search on a subsample, and on a larger one if slow."""
    size = final.plan.subsample_size(final.steps.batch.d)
    found, is_slow = _on_subsample(final, sets, counts, size, None)
    is_slow &= final.steps.data_summary.live[sets] > 8 * policy.LARGER * size
    if not is_slow.any():
        return found
    again, few = np.isin(found.sets, sets[is_slow]), np.minimum(counts[is_slow], policy.FINALISTS)
    better, _ = _on_subsample(final, sets[is_slow], few, policy.LARGER * size, found.take(again))
    return found.take(~again).beside(better)


def _on_subsample(
    final: Search, sets: Indices, counts: Indices, size: int, earlier: Starts | None
) -> tuple[Starts, Mask]:
    """The finalists of one subsample, and the sets whose winner was slow."""
    few = final.steps.on(subsample(final.prepared, sets, size, final.plan.seed))
    row_weight = final.steps.data_summary.total / size
    search = replace(
        final, steps=few, solver=Auto(), row_weight=row_weight, on_subsample=True,
        tol=policy.SUBSAMPLE_TOL * row_weight,
        max_iter=min(policy.SUBSAMPLE_ITERATIONS, final.plan.max_iter),
    )  # fmt: skip
    starts = draw_starts(search.model, final.plan, sets, counts)
    starts = starts if earlier is None else earlier.beside(starts)
    races: list[Multistart] = []

    def record(multistart: Multistart, _: int | None) -> bool:
        races.append(multistart)
        return True

    search.run(starts, record, np.full(few.batch.count, np.inf if earlier is None else 0.0))

    # What collapsed on a subsample need not on all rows, so it goes on from where it began.
    first, problem, point = races[0], races[0].problem, races[0].progress.point
    ends = first.as_starts(point.ids)
    faults, spurious, *_ = problem.assessments(point, final.plan.thin_rows(few.batch.d))
    ends.theta[faults > 0] = starts.theta[faults > 0]
    faults[first.progress.status == STOPPED] += 1
    fields: list[Any] = [(*ends, point.objective - spurious, faults)]
    fields += [
        (*multistart.as_starts(multistart.winners.ids), multistart.value, multistart.degeneracy)
        for multistart in races[1:]
    ]
    *found, objective, faults = map(np.concatenate, zip(*fields, strict=True))
    owner = found[0]
    order = np.lexsort((-objective, faults, owner))
    owner, objective, faults = owner[order], objective[order], faults[order]

    firsts = bounds_of_equals(owner)[:-1]
    best = firsts[owner[firsts].searchsorted(owner)]
    with np.errstate(invalid="ignore"):  # between invalid starts
        behind = (objective[best] - objective) / row_weight[owner]
        # The subsample's noise is about two standard deviations of a chi-squared.
        kept = (faults == 0) & (behind < 3 + 2 * np.sqrt(problem.dimension))
        kept[1:] &= np.diff(behind) > 0.01
    kept[firsts] = True
    place = kept.cumsum()
    kept &= place - place[best] < policy.FINALISTS
    is_slow = problem.passes[first.winners.ids] > policy.SLOW_PASSES
    return Starts._make(found).take(order[kept]), is_slow
