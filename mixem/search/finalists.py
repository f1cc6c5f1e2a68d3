"""The search of large data on a subsample, whose best optima become the starts on all rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixem._support.types import Indices, Mask
from mixem.search import policy
from mixem.search.multistart import Multistart, Search, bounds_of_equal_values
from mixem.search.starts import Starts, draw_starts
from mixem.search.subsample import subsample
from mixem.solvers.iterate import STOPPED
from mixem.solvers.methods.quasi_newton import Auto


def finalists(final: Search, sets: Indices, counts: Indices) -> Starts:
    """Search a subsample of each data set, and return its best few distinct optima as starts.

    `final` is the search on all rows, and `counts` has the number of starts for each of `sets`.
    Where convergence was slow, the search is repeated on a larger subsample.
    """
    size = final.plan.subsample_size(final.steps.batch.d)
    found, is_slow = _on_subsample(final, sets, counts, size, None)
    is_slow &= final.steps.data_summary.n_positive[sets] > 8 * policy.LARGER * size
    if not is_slow.any():
        return found
    again, few = np.isin(found.sets, sets[is_slow]), np.minimum(counts[is_slow], policy.FINALISTS)
    better, _ = _on_subsample(final, sets[is_slow], few, policy.LARGER * size, found.take(again))
    return found.take(~again).beside(better)


def _on_subsample(
    final: Search, sets: Indices, counts: Indices, size: int, earlier: Starts | None
) -> tuple[Starts, Mask]:
    """Search subsamples of about `size` rows, and return their best distinct optima as starts.

    Also returns a mask of the data sets whose best start converged slowly. `earlier` has the optima
    of a smaller subsample, if any. They join the starts, and no moves are then made.
    """
    few = final.steps.on(subsample(final.prepared, sets, size, final.plan.seed))
    row_weight = final.steps.data_summary.total / size
    search = replace(
        final, steps=few, solver=Auto(), row_weight=row_weight, on_subsample=True,
        tol=policy.SUBSAMPLE_TOL * row_weight,
        max_iter=min(policy.SUBSAMPLE_ITERATIONS, final.plan.max_iter),
    )  # fmt: skip
    starts = draw_starts(search.model, final.plan, sets, counts)
    starts = starts if earlier is None else earlier.beside(starts)
    multistarts: list[Multistart] = []

    def record(multistart: Multistart, _: int | None) -> bool:
        multistarts.append(multistart)
        return True

    search.run(starts, record, np.full(few.batch.count, np.inf if earlier is None else 0.0))

    # A run that collapsed on the subsample need not collapse on all rows, so it is passed on with
    # its starting values.
    first, problem, point = multistarts[0], multistarts[0].problem, multistarts[0].progress.point
    ends = first.as_starts(point.ids)
    degeneracy, spurious, *_ = problem.assessments(point, final.plan.thin_rows(few.batch.d))
    ends.theta[degeneracy > 0] = starts.theta[degeneracy > 0]
    degeneracy[first.progress.status == STOPPED] += 1
    fields: list[Any] = [(*ends, point.objective - spurious, degeneracy)]
    fields += [
        (*multistart.as_starts(multistart.winners.ids), multistart.value, multistart.degeneracy)
        for multistart in multistarts[1:]
    ]
    *found, objective, degeneracy = map(np.concatenate, zip(*fields, strict=True))
    owner = found[0]
    order = np.lexsort((-objective, degeneracy, owner))
    owner, objective, degeneracy = owner[order], objective[order], degeneracy[order]

    firsts = bounds_of_equal_values(owner)[:-1]
    best = firsts[owner[firsts].searchsorted(owner)]
    with np.errstate(invalid="ignore"):  # invalid starts give inf - inf
        behind = (objective[best] - objective) / row_weight[owner]
        # The sampling noise is about two standard deviations of a chi-squared variable.
        kept = (degeneracy == 0) & (behind < 3 + 2 * np.sqrt(problem.dimension))
        kept[1:] &= np.diff(behind) > 0.01
    kept[firsts] = True
    place = kept.cumsum()
    kept &= place - place[best] < policy.FINALISTS
    is_slow = problem.passes[first.winners.ids] > policy.SLOW_PASSES
    return Starts._make(found).take(order[kept]), is_slow
