"""Matrix-free Newton steps: Hessian-vector products by differences, and
conjugate-gradient solves."""

import numpy as np

from mixem._support.types import Floats
from mixem.solvers.base import Operator, Point, Problem, ratio, row_dots


def information_times(
    problem: Problem, point: Point, score: Floats, vector: Floats, norm: Floats, spacing: float
) -> Floats:
    """Return the observed information times each vector, by a finite difference of the score.

    The product is (score(theta) - score(theta + h v)) / h, and costs one sweep. The step is
    h = spacing * sqrt(n / norm), where n is the total count and `norm` is the squared length of v
    in the metric of the complete-data information. The product is zero where the step leaves the
    valid region.
    """
    scale = spacing * np.sqrt(ratio(point.counts.sum(axis=1), norm))[:, None]
    moved = problem.evaluate(point.ids, problem.repair(point, point.theta + scale * vector))
    valid = (moved.objective > -np.inf) & (norm > 0)
    product = np.zeros_like(vector)
    if valid.any():
        product[valid] = (score[valid] - problem.score(moved.take(valid))) / scale[valid]
    return product


def solve_for_direction(
    problem: Problem, point: Point, score: Floats, times: Operator, accuracy: float
) -> Floats:
    """Solve A direction = score by preconditioned conjugate gradients, to a relative `accuracy`.

    `times(rows, vectors, norms)` multiplies by the information matrix A. The preconditioner is the
    inverse complete-data information, so the first search direction is the EM step. If the
    curvature along a search direction is not clearly positive, one step is taken along it and the
    solve stops.
    """
    direction, residual = np.zeros_like(score), score.copy()
    vector = problem.precondition(point, score.copy())
    size = row_dots(residual, vector)
    goal, norm = accuracy**2 * size, size.copy()
    rows = np.flatnonzero(size > 0)
    for _ in range(min(problem.dimension + 2, 100)):
        if not len(rows):
            break
        product = times(rows, vector[rows], norm[rows])
        curvature = row_dots(vector[rows], product)
        length = size[rows] / np.maximum(np.abs(curvature), 1e-5 * norm[rows])
        direction[rows] += length[:, None] * vector[rows]
        residual[rows] -= length[:, None] * product
        preconditioned = problem.precondition(point.take(rows), residual[rows])
        new_size = row_dots(residual[rows], preconditioned)
        beta = new_size / size[rows]
        going = (curvature > 1e-5 * norm[rows]) & (new_size > goal[rows])
        vector[rows] = preconditioned + beta[:, None] * vector[rows]
        norm[rows] = new_size + beta**2 * norm[rows]
        size[rows] = new_size
        rows = rows[going]
    return direction
