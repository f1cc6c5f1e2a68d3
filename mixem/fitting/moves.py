"""Starts near a fit, for any family: its posteriors are changed, and an M-step follows.

With many components nearly every start ends with two in one cluster and one across two, and a rare
class is seldom found at all. More such starts help little, and one move repairs it: a component
that is hardly needed is taken out, and planted on some neighbouring rows of another.

In many columns, optima also differ by a few rows that a component holds because it was fitted to
them. A shake frees those: each row draws its component from a flattened posterior.
"""

import numpy as np

from mixem._kernels.reseat import reseat
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices
from mixem.families.density import blocks_of
from mixem.families.steps import Steps
from mixem.fitting.starts import Starts

_CELLS_AT_ONCE = 1 << 18
# The moves, in turn. A power below one makes a shake. Otherwise the row about which the component
# is planted is drawn in proportion to its density to the minus `tilt`. At 1 that is the gradient
# function, which is greatest where a new component would gain most. It takes half of its host's
# rows at a `smallness` of 0, and as few as it can be estimated from at 1.
_MOVES = np.array([
    # power, tilt, smallness, rank of the freed component
    (1, 0.0, 0.0, 0),
    (1, 1.0, 0.7, 0),
    (1, 0.3, 0.0, 1),
    (0.3, 0, 0, 0),
    (1, 0.5, 0.3, 0),
    (1, 1.0, 1.0, 1),
    (1, 0.0, 0.5, 2),
    (0.1, 0, 0, 0),
])  # fmt: skip


@quietly
def removal_losses(steps: Steps, sets: Indices, theta: Floats) -> Floats:
    """(k,) for each model: the log-likelihood that it would lose without each component."""
    k = steps.layout.k
    model = steps.density.prepare(theta, sets, given=True)
    weights = theta[:, None, :k] * (1 - np.eye(k + 1, k))
    change = np.log(weights / weights.sum(axis=2, keepdims=True) / theta[:, None, :k])
    model = [array.repeat(k + 1, axis=0) for array in model]
    model[0] += np.nan_to_num(change.reshape(-1, k), neginf=-np.inf)
    totals = steps.sweep(sets.repeat(k + 1), model, statistics=False)[:, 0].reshape(-1, k + 1)
    return totals[:, -1:] - totals[:, :-1]


@quietly
def moved(steps: Steps, fits: Starts, order: Indices, numbers: Indices, fewest: int) -> Starts:
    """Each fit after the move with its number. `order` has its least needed components first."""
    k, density, turn = steps.layout.k, steps.density, numbers // len(_MOVES)
    power, tilt, smallness, rank = _MOVES[numbers % len(_MOVES)].T
    rank = np.where(rank > 1, 2 + turn, rank).astype(np.intp) % k
    freed = order[np.arange(len(order)), rank]
    # Multiples of the golden ratio go round the hosts more evenly than random numbers.
    place = ((fits.seeds >> np.uint64(54)) / 1024 + (turn + 0.37 * numbers % len(_MOVES)) * 0.618034) % 1
    settings = np.column_stack([power, tilt, place, smallness])
    theta, size = fits.theta.copy(), max(128, _CELLS_AT_ONCE // (k * steps.points.d))
    for block in blocks_of(steps.rows, fits.sets, np.arange(len(theta)), size, whole=True):
        own, sets = block.problems, fits.sets[block.problems]
        rows, posterior = steps.rows.cut(block.rows, block.bounds), None
        for _ in range(steps.start_steps):
            joint = np.zeros((k, block.bounds[-1]))
            finish = density.add_joint(rows, density.prepare(theta[own], sets, given=True), joint)
            if posterior is None:
                posterior, points = joint, steps.points.cut(block.rows, block.bounds)
                reseat(
                    points.table, joint, freed[own], settings[own], steps.survey.unit[sets], fewest,
                    fits.seeds[own], rows.threads,
                )  # fmt: skip
            step = steps.maximize(sets, theta[own], finish(posterior.copy()))
            steps.soften(sets, step.update, step.counts)
            theta[own] = step.update
    floored = fits.floored.copy()
    floored[np.flatnonzero(power == 1), freed[power == 1]] = False
    return fits._replace(theta=theta, floored=floored)
