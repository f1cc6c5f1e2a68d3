"""Starts near a fit, in which a component that is hardly needed moves elsewhere.

With many components, nearly every random start ends with two in one cluster and one across two
clusters. More such starts help little, and one move repairs it.
"""

import numpy as np

from mixem._kernels.centers import METHODS
from mixem._support.types import Floats, Indices
from mixem.families.steps import Steps
from mixem.fitting.starts import Starts, place_centers

_CHEAP = 0.25  # log-likelihood per row of an average component, that a merge may lose
_SLACK = 10.0  # and so much in all
_SPLIT, _CORE, _PLANT = range(3)
# In order of promise: what becomes of the freed component, and the rank of the merge that frees it.
_MOVES = np.array(
    [(_SPLIT, 0), (_CORE, 0), (_SPLIT, 1), (_CORE, 1), *[(_PLANT, 0), (_PLANT, 1)] * 4]
)


def exchanges(steps: Steps, fits: Starts, most: Indices) -> Starts:
    """At most so many starts for each fit, and none where every merge would cost much."""
    k, moves = steps.layout.k, steps.moves
    assert moves is not None
    partner, cost = moves.merge_costs(fits.theta)
    models = np.arange(len(cost))[:, None]
    cost[(partner[models, partner] == np.arange(k)) & (partner < np.arange(k))] = np.inf
    cheapest = cost.argsort(axis=1, kind="stable")[:, :2]
    rows_in_set = steps.survey.total[fits.sets, None] / steps.survey.unit[fits.sets, None]
    cheap = cost[models, cheapest] < _CHEAP / k + _SLACK / rows_in_set

    wanted = cheap[:, _MOVES[:, 1]].repeat(k, axis=1)
    model, number = (wanted & (wanted.cumsum(axis=1) <= most[:, None])).nonzero()
    starts = fits.take(model)
    if not len(model):
        return starts
    kind, rank = _MOVES[number // k].T
    freed = cheapest[model, rank]
    moves.merge(starts.theta, freed, partner[model, freed])
    rows = np.arange(len(model))
    # The freed component now has no weight, and comes last: the heaviest gets its turn.
    source = np.argsort(-starts.theta[:, :k], axis=1, kind="stable")[rows, number % k % (k - 1)]
    repeated = (number % k == k - 1) & (kind != _PLANT)

    for chosen in (_SPLIT, _CORE, _PLANT):
        these = (kind == chosen).nonzero()[0]
        if not len(these):
            continue
        theta = starts.theta[these]
        if chosen == _SPLIT:
            moves.split(theta, source[these], freed[these])
        elif chosen == _CORE:
            moves.plant(theta, source[these], freed[these], None)
        else:
            at = _random_rows(steps, starts.take(these), number[these])
            moves.plant(theta, source[these], freed[these], at)
        starts.theta[these] = theta
    counts = starts.theta[:, :k] * steps.survey.total[starts.sets, None]
    steps.constrain(starts.theta, counts, starts.theta.copy())
    return starts.take(~repeated)


def _random_rows(steps: Steps, starts: Starts, number: Indices) -> Floats:
    seeds = starts.seeds + (number.astype(np.uint64) << np.uint64(48))
    # The second of two spread rows favours the outskirts, where small clusters are overlooked.
    methods = np.where(number % 2, METHODS["random-rows"], METHODS["spread-rows"])
    return place_centers(steps, starts.sets, methods, seeds, 2)[0][:, steps.points.d :]
