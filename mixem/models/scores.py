"""The score of each observation, for the empirical information matrix (RW 6.6)."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices
from mixem.data.batch import ONLY_SET, Batch, bounds_of
from mixem.data.units import units_of
from mixem.families.steps import Steps
from mixem.latent import Latent

_SPACING = 1e-5  # the step of the central differences, relative to each parameter's scale
_NUMBERS_AT_ONCE = 1 << 19


def score_products(
    steps: Steps, latent: Latent, index: int, theta: Floats, scales: Floats
) -> Floats:
    """Return the empirical information sum_i w_i s_i s_i' of one model on data set `index`.

    s_i is the score of observation i, which is a row or a whole group, and w_i is its weight.
    """
    units, layout = units_of(steps.batch), steps.layout
    weight, total = units.batch.sample.weight, np.zeros((layout.size, layout.size))
    chosen = np.arange(*units.batch.bounds[index : index + 2])
    chosen = chosen if weight is None else chosen[weight[chosen] > 0]
    parts = bounds_of(units.lengths(chosen))[:-1] // max(1, _NUMBERS_AT_ONCE // layout.size)
    for part in np.split(chosen, np.flatnonzero(np.diff(parts)) + 1):
        scores = _row_scores(steps, latent.is_fused, index, units.rows_of(part), theta, scales)
        repeats = None if weight is None else weight[part]
        # In a series, the scores given the earlier rows are uncorrelated.
        if steps.batch.sample._is_ordered:
            repeats = None if repeats is None else repeats.repeat(units.lengths(part))
        elif not latent.is_fused:
            scores = np.add.reduceat(scores, bounds_of(units.lengths(part))[:-1])
        thetas = np.tile(theta, (len(scores), 1))
        counts, sets = layout.weights(scores).copy(), np.zeros(len(scores), np.intp)
        latent.simplex.apply("score", sets, theta=thetas, statistics=counts, vector=scores)
        scores *= 1 if repeats is None else np.sqrt(repeats[:, None])
        total += scores.T @ scores
    return total


def _copies(steps: Steps, rows: Indices, count: int) -> Batch:
    """Return a batch of `count` copies of the given rows, without frequency weights."""
    copies = steps.rows.cut(np.tile(rows, count), np.arange(count + 1) * len(rows))
    once = copies.sample._each_once()
    return copies.refilled(weight=once.weight, _unit_weight=once._unit_weight)


@quietly
def _row_scores(
    steps: Steps, is_fused: bool, index: int, rows: Indices, theta: Floats, scales: Floats
) -> Floats:
    """Return each row's score `(rows, size)`, exactly if the family can, else by central
    differences.

    The entries for the mixing weights hold the gradient in their logarithms, which is the row's
    contribution to each component's count.
    """
    density, layout, sample = steps.density, steps.layout, steps.batch.sample
    posterior, middle = np.empty((len(rows), layout.k)), np.empty(len(rows))
    model = density.prepare(theta[None].copy(), ONLY_SET + index, given=True)
    alone, outputs = _copies(steps, rows, 1), {"posterior": posterior, "log_density": middle}
    density.sweep(alone, ONLY_SET, model, statistics=False, **outputs)
    counted = posterior if sample.stratified is None else posterior * ~sample.stratified[rows, None]
    if is_fused and (exact := steps.component_scores(theta, sample.x[rows], posterior)) is not None:
        return layout.join(counted, exact)

    entries = np.flatnonzero((scales > 0) & ~(layout.places(["weights"]) & is_fused))
    copies, sets = _copies(steps, rows, len(entries)), np.arange(len(entries))
    slopes = []
    for spacing in (_SPACING * scales[entries], -_SPACING * scales[entries]):
        moved, values = np.tile(theta, (len(sets), 1)), np.full(len(copies.sample), np.nan)
        moved[sets, entries] += spacing
        model = density.prepare(moved, np.full(len(sets), index), given=True)
        density.sweep(copies, sets, model, statistics=False, log_density=values)
        slopes.append((values.reshape(len(sets), -1) - middle) / spacing[:, None])
    ahead, behind = (
        np.where(np.isfinite(one), one, other) for one, other in (slopes, slopes[::-1])
    )
    scores = np.zeros((len(rows), layout.size))
    scores[:, entries] = np.nan_to_num((ahead + behind).T / 2)
    of_weights = layout.weights(scores)
    of_weights[:] = counted if is_fused else of_weights * layout.weights(theta)
    return scores if alone.sample.weight is None else scores * alone.sample.weight[:, None]
