"""Starts from a selection's earlier fits. _kernels/engine/moves.pxi has the moves."""

import numpy as np

from mixem._kernels.engine.search import moved
from mixem._support.types import Indices
from mixem.models.em_map import EMMap
from mixem.search import policy
from mixem.search.plan import Plan
from mixem.search.starts import Starts


def from_earlier(model: EMMap, plan: Plan, sets: Indices) -> Starts | None:
    """A selection's earlier fits: as they are, without each of their components in turn, or with
    one more split off."""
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
    # A growing fit has its first component twice, and the move frees the second copy.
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
