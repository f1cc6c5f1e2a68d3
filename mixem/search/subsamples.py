"""Large data are searched on a subsample, whose best optima go on to all rows."""

import numpy as np

from mixem._support.types import Indices, Mask
from mixem.models.preparation import Preparation
from mixem.search.race import damage, first_of_each, merit
from mixem.search.rounds import Rounds
from mixem.search.search import Search, subsample_size
from mixem.search.starts import Starts, draw_starts
from mixem.solvers.iterate import STOPPED
from mixem.solvers.methods.quasi_newton import Auto

_FINALISTS = 3
_SLOW = 25  # passes, above which components overlap much
_LARGER = 16  # times, which quarters the subsample's noise
_HEAT_ITERATIONS = 200  # its results are only starts


def finalists(prepared: Preparation, final: Search, sets: Indices, counts: Indices) -> Starts:
    """The best few different optima of a search on subsamples.

    Where components overlap so much that the search is slow, it mostly fits the subsample's noise.
    Those sets are searched again on a larger one.
    """
    steps = final.steps
    size = subsample_size(final.options.specification, steps.batch.d)
    found, is_slow = _heat(prepared, final, sets, counts, size, None)
    is_slow &= steps.survey.live[sets] > 8 * _LARGER * size
    if not is_slow.any():
        return found
    again, few = np.isin(found.sets, sets[is_slow]), np.minimum(counts[is_slow], _FINALISTS)
    better, _ = _heat(prepared, final, sets[is_slow], few, _LARGER * size, found.take(again))
    return found.take(~again).beside(better)


def _heat(
    prepared: Preparation,
    final: Search,
    sets: Indices,
    counts: Indices,
    size: int,
    earlier: Starts | None,
) -> tuple[Starts, Mask]:
    """The finalists of one subsample, and the sets whose winner was slow."""
    steps, options = final.steps, final.options
    few = steps.on(prepared.subsample(sets, size, options.seed))
    row_weight = steps.survey.total / size
    max_iter = min(_HEAT_ITERATIONS, options.max_iter)
    search = Search(
        few,
        options,
        Auto(),
        row_weight,
        0.1 * row_weight,
        max_iter,
        is_heat=True,
        tally=final.tally,
    )
    starts = draw_starts(few, options, sets, counts)
    starts = starts if earlier is None else earlier.beside(starts)
    first = search.race(starts)

    # What collapsed on a subsample need not on all rows, so it goes on from where it began.
    ends, harm = (
        first.as_starts(first.progress.point.ids),
        damage(first.problem, first.progress.point),
    )
    ends.theta[harm > 0] = starts.theta[harm > 0]
    harm[first.progress.status == STOPPED] += 1
    fields = [(*ends, merit(first.problem, first.progress.point, search.thin_rows), harm)]
    for _, race in Rounds(search, first).run(first, starts, np.full(len(sets), earlier is None)):
        fields.append((*race.as_starts(race.winners.ids), race.merit, race.harm))
    *found, objective, harm = map(np.concatenate, zip(*fields, strict=True))
    owner = found[0]
    order = np.lexsort((-objective, harm, owner))
    owner, objective, harm = owner[order], objective[order], harm[order]

    firsts = first_of_each(owner)
    best = firsts[owner[firsts].searchsorted(owner)]
    with np.errstate(invalid="ignore"):  # between invalid starts
        behind = (objective[best] - objective) / row_weight[owner]
        # The subsample cannot rank optima that are within its own noise of each other.
        kept = (harm == 0) & (behind < 3 + 2 * np.sqrt(first.problem.dimension))
        kept[1:] &= np.diff(behind) > 0.01
    kept[firsts] = True
    place = kept.cumsum()
    kept &= place - place[best] < _FINALISTS
    is_slow = first.problem.passes[first.winners.ids] > _SLOW
    return Starts._make(found).take(order[kept]), is_slow
