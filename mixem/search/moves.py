"""Starts made from the earlier fits of a model selection.

The moves themselves are in _kernels/engine/moves.pxi.
"""

import numpy as np

from mixem._kernels.engine.search import moved
from mixem._support.types import Indices
from mixem.models.em_map import EMMap
from mixem.search import policy
from mixem.search.plan import Plan
from mixem.search.starts import Starts


def from_earlier(model: EMMap, plan: Plan, sets: Indices) -> Starts | None:
    """Return starts made from a model selection's earlier fits, or None if there are none.

    A fit with the same k is used as it is. One with a component more gives a start without each of
    its components in turn. One with a component fewer has a new component split off by moves.
    """
    steps, k = model.steps, plan.specification.k
    comparison, layout = plan.comparison, plan.specification.layout(steps.batch.d)
    if comparison is None or comparison.earlier is None or (other := comparison.layout) is None:
        return None
    if not len(sets := sets[np.isfinite(comparison.earlier[sets, 0])]):
        return None
    theta, seeds = comparison.earlier[sets], np.full(len(sets), plan.seed, np.uint64)
    if other.k == k:
        return Starts.fresh(steps, sets, seeds, steps.density.working(theta))
    count = other.k if other.k > k else min(max(other.k - 1, 1), policy.GROWING_MOVES)
    owners, numbers = np.divmod(np.arange(len(sets) * count), count)
    # A smaller fit gets a second copy of its first component, which the move then places anew.
    kept = (np.arange(k) + (numbers[:, None] if other.k > k else 0)) % other.k
    params = {
        name: values[owners] if name in layout.shared else values[owners[:, None], kept]
        for name, values in other.views(theta).items()
    } | plan.specification.latent.guess(k)
    weights = params.pop("weights")
    weights[:, other.k :] *= 1e-9
    theta = layout.join(weights / weights.sum(axis=1, keepdims=True), params)
    fits = Starts.fresh(
        steps, sets[owners], seeds[owners] + numbers.astype(np.uint64), steps.density.working(theta)
    )
    if other.k > k:
        return fits
    fewest = plan.specification.family._rows_needed(steps.batch.d) + 1
    return fits._replace(theta=moved(model.compiled, fits, numbers, k - 1, policy.MOVES, fewest))
