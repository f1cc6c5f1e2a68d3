"""Second derivatives without their matrix: products by differences, and linear solves by CG."""

import numpy as np

from mixem._support.types import Floats
from mixem.solvers.base import Operator, Point, Problem, ratio, row_dots


def information_times(
    problem: Problem, point: Point, score: Floats, vector: Floats, norm: Floats, spacing: float
) -> Floats:
    """The observed information times vectors, from one more sweep.

    `norm` is their squared length in the metric of the complete-data information, and `spacing`
    the length of the difference in it. The product is zero where that leaves the valid region.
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
    """Solve matrix direction = score, by conjugate gradients that start with the EM step.

    `times(rows, vectors, norms)` is the product with the matrix. Where that is not positive
    along a vector, the direction takes a stride along it and stops.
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
        smoothed = problem.precondition(point.take(rows), residual[rows])
        left = row_dots(residual[rows], smoothed)
        carried = left / size[rows]
        going = (curvature > 1e-5 * norm[rows]) & (left > goal[rows])
        vector[rows] = smoothed + carried[:, None] * vector[rows]
        norm[rows] = left + carried**2 * norm[rows]
        size[rows] = left
        rows = rows[going]
    return direction
