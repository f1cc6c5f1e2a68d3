"""Newton's method for mixing weights, on a working set of columns (after Wang 2007).

The weights need not sum to one at the maximum of log-likelihood - n sum(weights), but they do. So
each step is a quadratic problem with no constraint but that weights are not negative. The columns
outside the working set take part as one, in their present proportions.
"""

from collections.abc import Iterator

import numpy as np

from mixem._kernels.quadratic import nonnegative_step
from mixem._support.types import Floats, Indices, Mask
from mixem.nonparametric.matrix import Likelihood, Look

MOST_CHOSEN = 3000
_SPREAD = 24  # columns, evenly through the order, while nearly all have weight
_STEEPEST = 4
_FIRST_EM_STEPS = 2
# Newton's model of a log lets a row's density vanish, and then only doubles it in each step.
_LEAST_RATIO = 0.03


def em_update(look: Look, total: float) -> Floats:
    weights = look.weights * np.maximum(look.gradient + total, 0)
    update: Floats = weights / weights.sum()
    update[update < 1e-150] = 0  # subnormal products are slow
    return update


def local_maxima(values: Floats) -> Mask:
    """Of a plateau, only its first place."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return (values > padded[:-2]) & (values >= padded[2:])


def _working_set(look: Look, order: Indices, known: Indices) -> Indices:
    """Of the `known` columns those with weight, and the peaks of the gradient along the order."""
    gradient, m = look.gradient, len(order)
    if m <= _SPREAD:
        return np.arange(m)
    along = gradient[order]
    peaks = np.flatnonzero((along > 0) & local_maxima(along))
    chosen = np.zeros(m, bool)
    chosen[known[look.weights[known] > 0]] = True
    room = max(2 * _SPREAD, int(chosen.sum()))
    peaks = peaks[np.argsort(-along[peaks], kind="stable")[:room]]
    # A peak mostly lies between the optimum's columns, so its neighbours are likely to be wanted.
    peaks = (peaks + np.array([[-1], [0], [1]])).clip(0, m - 1)
    steepest = np.argpartition(-gradient, _STEEPEST)[:_STEEPEST]
    chosen[order[peaks]] = chosen[steepest] = True
    pooled = np.flatnonzero(((look.weights > 0) & ~chosen)[order])
    # Even in number, and even in weight.
    mass = look.weights[order[pooled]].cumsum()
    if len(pooled):
        count = max(_SPREAD, int(chosen.sum())) // 2
        levels = (np.arange(count) + 0.5) / count
        picks = np.concatenate(
            [mass.searchsorted(levels * mass[-1]), (levels * len(pooled)).astype(int)]
        )
        chosen[order[pooled[picks if len(pooled) > 2 * count else slice(None)]]] = True
    columns = np.flatnonzero(chosen)
    if len(columns) > MOST_CHOSEN:
        urgency = np.where(look.weights > 0, np.abs(gradient), gradient)[columns]
        columns = np.sort(columns[np.argsort(-urgency, kind="stable")[:MOST_CHOSEN]])
    return columns


def _proposal(look: Look, chosen: Indices, total: float, tol: float, *, from_zero: bool) -> Floats:
    start, slope = look.weights[chosen], look.gradient[chosen]
    information = np.tril(look.information) + np.tril(look.information, -1).T
    pool = look.weights.copy()
    pool[chosen] = 0
    if (mass := pool.sum()) > 0:
        # In each row, the pool's share of the density is one less the chosen columns' shares.
        crossed = slope + total - (information * start).sum(axis=1)
        pool_slope = float((pool * look.gradient).sum())
        own = pool_slope + total * mass - float((crossed * start).sum())
        if own > 1e-9 * total:
            # A little more, for the digits that the differences lose.
            information = np.block(
                [[information, crossed[:, None]], [crossed, own + 1e-13 * total]]
            )
            start, slope = np.append(start, 1), np.append(slope, pool_slope)
    scale = np.sqrt(information.diagonal())
    used = np.flatnonzero(scale > 1e-100)  # any other column is as good as zero
    scale, found = scale[used], np.zeros(len(start))
    curvature = information[np.ix_(used, used)] / scale / scale[:, None]
    scaled = start[used] * scale
    step = nonnegative_step(curvature, slope[used] / scale, scaled, 0.01 * tol / scale, from_zero)
    found[used] = np.where(scaled + step > 0, np.maximum(start[used] + step / scale, 0), 0)
    weights = pool * (found[-1] if len(found) > len(chosen) else 1)
    weights[chosen] = found[: len(chosen)]
    proposed: Floats = weights / weights.sum()
    return proposed


def newton_steps(
    likelihood: Likelihood, look: Look, order: Indices, tol: float, *, mixed: bool
) -> Iterator[Look]:
    """Each begins with an EM step, which costs no sweep and mends a weight far too small.

    When `mixed`, plain EM steps come before it: two at first, and then, while EM is fast, as many
    as cost a part of a Newton step. With thousands of positive weights, EM may well end the work.
    """
    total, known = likelihood.total, np.zeros(0, np.intp)
    em_steps = _FIRST_EM_STEPS
    while True:
        gaps = []
        for _ in range(em_steps * mixed):
            look = likelihood.look(em_update(look, total))
            yield look
            gaps.append(look.gradient.max())
            if len(gaps) > 10 and gaps[-1] > 0.7 * gaps[-11]:
                break
        chosen = _working_set(look, order, known)
        look = likelihood.look(em_update(look, total), chosen)
        weights = _proposal(look, chosen, total, tol, from_zero=not len(known))
        trial = likelihood.look(weights)
        least = float((trial.density / look.density).min())
        lost = trial.log_likelihood < look.log_likelihood - likelihood.rounding(look)
        if least < _LEAST_RATIO or lost:
            longest = (1 - _LEAST_RATIO) / max(1 - least, 1 - _LEAST_RATIO)
            length = likelihood.best_length(look, trial.density, longest)
            trial = likelihood.look(look.weights + length * (weights - look.weights))
        look, known = trial, chosen[weights[chosen] > 0]
        em_steps = len(known) ** 3 // (5 * likelihood.cells + 1_000_000)
        yield look
