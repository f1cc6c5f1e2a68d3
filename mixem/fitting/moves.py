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
from mixem.fitting.options import Specification
from mixem.fitting.problem import MixtureProblem
from mixem.fitting.starts import Starts

_CELLS_AT_ONCE = 1 << 16
# The moves, in turn. A power below one makes a shake. Otherwise the row about which the component
# is planted is drawn in proportion to its density to the minus `tilt`. At 1 that is the gradient
# function, which is greatest where a new component would gain most. It takes half of its host's
# rows at a `smallness` of 0, and as few as it can be estimated from at 1.
_MOVES = np.array([
    # power, tilt, smallness, rank of the freed component (2: each of the others in turn)
    (1, 0.0, 0.0, 0),
    (1, 1.5, 0.8, 0),
    (1, 0.0, 0.4, 0),
    (0.12, 0, 0, 0),
    (1, 0.3, 0.0, 1),
    (1, 0.7, 0.5, 1),
    (1, 0.0, 0.5, 2),
    (0.05, 0, 0, 0),
])  # fmt: skip
CYCLE = len(_MOVES)
_SWAP = -1  # as a smallness


@quietly
def removal_losses(specification: Specification, steps: Steps, fits: Starts) -> Floats:
    """(k,) for each fit: the log-likelihood that it loses without a component, after one EM step.

    Infinite for a component without parameters, which cannot be planted.
    """
    k = steps.layout.k
    each = fits.take(np.arange(len(fits.sets)).repeat(k + 1))  # the last is left whole
    problem = MixtureProblem(specification, steps, each.sets, each.seeds)
    problem.floors.restore(each.floored)
    ids, kept = np.arange(problem.count), np.tile(1 - np.eye(k + 1, k), (len(fits.sets), 1))

    def without(theta: Floats) -> Floats:
        theta[:, :k] *= kept / (theta[:, :k] * kept).sum(axis=1, keepdims=True)
        return theta

    point = problem.evaluate(ids, without(each.theta), given=True)
    point = point._replace(theta=without(point.update))
    totals = problem.log_likelihood(point).reshape(-1, k + 1)
    losses: Floats = np.fmin(totals[:, -1:] - totals[:, :-1], 1e300)
    return losses if steps.idle is None else np.where(steps.idle, np.inf, losses)


@quietly
def moved(
    steps: Steps, fits: Starts, order: Indices, numbers: Indices, fewest: int, *, swaps: bool
) -> Starts:
    """Each fit after the move with its number. `order` has its least needed components first."""
    k, density, turn = steps.layout.k, steps.density, numbers // len(_MOVES)
    power, tilt, smallness, rank = _MOVES[numbers % len(_MOVES)].T
    rank = np.where(rank > 1, 2 + turn, rank).astype(np.intp)
    rank %= k - (0 if steps.idle is None else min(steps.idle.sum(), k - 1))
    if swaps:  # among unlike components, in place of the shakes
        rank = np.where(power < 1, numbers // 4 % k, rank)
        power, smallness = np.ones(len(power)), np.where(power < 1, _SWAP, smallness)
    freed = order[np.arange(len(order)), rank]
    # Multiples of the golden ratio go round the hosts more evenly than random numbers.
    place = (fits.seeds % np.uint64(1 << 32)) * 0.6180339887498949 % 1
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
