"""Further starts for the mixed models whose likelihood may have several optima.

As a function of a variance v, the log-likelihood is a sum over the groups of

    -(log(1 + a v) + z^2 / (1 + a v)) / 2,

where `a` is the group's information on its effect. Groups with very different `a` can favour
different variances. So can a covariate whose effects within and between the groups disagree. The
starts therefore differ in the size and shape of the covariances, in the coordinates of
_kernels/mixed/coordinates.pxi.
"""

from functools import cache

import numpy as np

from mixem._support.types import Floats, Indices, Mask, Random
from mixem.fitting.continuous import affordable_starts
from mixem.fitting.mixed.em_map import IS_SEPARATED, MixedMap
from mixem.solvers.base import Point

# The effects' standard deviation in each start, in turn. The unit is the plain regression's
# residual standard deviation for a normal response, and otherwise a unit of the linear predictor.
_DEVIATIONS = np.array([3, 0.1, 1, 0.3])
_STARTS_PER_VARIANCE = 3


def _random_shapes(rng: Random, count: int, q: int) -> Floats:
    """Return `count` flattened (q, q) covariance roots: two identities, and then random roots of
    unit norm with one dominant direction."""
    roots = rng.normal(size=(count, q, q)) * 0.1 ** np.arange(q).clip(max=1)
    roots /= np.linalg.norm(roots, axis=(1, 2), keepdims=True)
    roots[:2] = np.eye(q)
    return np.asarray(roots.reshape(count, -1))


@cache
def _random_roots(widths: tuple[int, ...]) -> Floats:
    """Return the covariance roots of the further starts, with all factors of a start in one row.

    `widths` has each factor's number of effects. The first two starts are multiples of the
    identity, and the others have most of their variance along a random direction.
    """
    rng, count = np.random.default_rng(0), _STARTS_PER_VARIANCE * sum(widths)
    shapes = [_random_shapes(rng, count, widths[0])]
    sizes = rng.choice([1, 0.1], (count, len(widths) - 1))
    sizes[:2] = 1
    for size, q in zip(sizes.T, widths[1:], strict=True):
        shapes.append(size[:, None] * (_random_shapes(rng, count, q) if q > 1 else 1))
    roots = np.hstack(shapes)
    return np.asarray(roots * np.resize(_DEVIATIONS, count)[:, None])


def further_starts(problem: MixedMap, point: Point, is_eligible: Mask) -> tuple[Indices, Floats]:
    """Return the data set and the parameter vector of each further start.

    A start is the data set's first optimum, from `point`, with other covariances of the random
    effects. Only eligible data sets without separation get any.
    """
    roots = _random_roots(problem.widths)
    place = slice(problem.p, problem.p + roots.shape[1])
    is_eligible = is_eligible & ~problem.held[place].all()
    is_eligible &= problem.notes(point)[:, IS_SEPARATED] == 0
    sets, numbers = affordable_starts(is_eligible, problem.summary.work, len(roots))
    thetas = point.theta[sets]
    thetas[:, place] = np.where(problem.held[place], thetas[:, place], roots[numbers])
    if problem.is_normal:  # Small effects start from the plain regression, which is the origin.
        is_small = np.resize(_DEVIATIONS, len(roots))[numbers] < 1
        thetas[is_small, : problem.p] = 0
        thetas[is_small & ~problem.held[-1], -1] = 0
    return sets, thetas
