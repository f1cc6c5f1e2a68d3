"""Each row's own gradient."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices
from mixem.data.batch import Batch
from mixem.families.steps import Steps

_SPACING = 1e-5  # in scales


def _copies(steps: Steps, rows: Indices, count: int) -> Batch:
    copies = steps.rows.cut(np.tile(rows, count), np.arange(count + 1) * len(rows))
    return copies.refilled(weight=None)


@quietly
def row_scores(steps: Steps, index: int, rows: Indices, theta: Floats, scales: Floats) -> Floats:
    """(rows, size), of one model on data set `index`. In place of the weights' gradient it has
    what each row counts for them."""
    density, layout, sample = steps.density, steps.layout, steps.batch.sample
    posterior, only = np.empty((len(rows), layout.k)), np.zeros(1, np.intp)
    model = density.prepare(theta[None].copy(), only + index, given=True)
    middle = np.empty(len(rows))
    outputs = {"posterior": posterior, "log_density": middle}
    density.sweep(_copies(steps, rows, 1), only, model, statistics=False, **outputs)
    counted = posterior if sample.stratified is None else posterior * ~sample.stratified[rows, None]
    exact = steps.component_scores(theta, sample.x[rows], posterior)
    if exact is not None:
        return layout.join(counted, exact)

    entries = layout.k + np.flatnonzero(scales[layout.k :] > 0)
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
    scores[:, : layout.k], scores[:, entries] = counted, np.nan_to_num((ahead + behind).T / 2)
    return scores
