"""Derivatives by central differences, elementwise, for a user's exponential family."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mixem._support.types import Floats, Mask

Function = Callable[[Sequence[Any]], Floats]

_TARGET_DIFFERENCE = (
    1e-8  # the target second difference, which makes a step of 1e-4 standard deviations
)
_ROUNDS = 8  # the most trials of a step size


def _moved(values: Sequence[Any], *changes: tuple[int, Floats]) -> list[Any]:
    """Return the arguments with each change `(index, amount)` added to the argument at that
    index."""
    moved = list(values)
    for index, change in changes:
        moved[index] = moved[index] + change
    return moved


def _probe(function: Function, values: Sequence[Any], index: int) -> tuple[Floats, Floats, Floats]:
    """Differentiate a function in the argument at `index`, with a step h adapted to its scale.

    Returns h, (f(x + h) - f(x - h)) / (2 h) and (f(x + h) - 2 f(x) + f(x - h)) / h^2, elementwise.
    The step is rescaled until the second difference is near its target.
    """
    middle = function(values)
    step = 1e-4 * np.where(values[index] == 0, 1, abs(values[index])) + np.zeros(middle.shape)
    found, going = np.full((3, *middle.shape), np.nan), np.isfinite(middle)
    target = _TARGET_DIFFERENCE * np.maximum(1, 1e-3 * abs(middle))
    for _ in range(_ROUNDS):
        up, down = (function(_moved(values, (index, sign * step))) for sign in (1, -1))
        difference = up - 2 * middle + down
        valid = np.isfinite(difference)
        np.copyto(
            found, [step, (up - down) / (2 * step), difference / step**2], where=going & valid
        )
        factor = np.where(valid, np.sqrt(target / abs(difference)).clip(1e-3, 1e3), 0.03)
        going &= (factor < 0.2) | (factor > 5)
        if not going.any():
            break
        step = step * factor
    return found[0], found[1], found[2]


def gradient(function: Function, values: Sequence[Any]) -> list[Floats]:
    """Return the function's derivative in each argument, by central differences."""
    return [_probe(function, values, index)[1] for index in range(len(values))]


def curvature(function: Function, values: Sequence[Any]) -> list[list[Floats]]:
    """Return the negative Hessian of the function by central differences, as nested lists of
    arrays."""
    probes = [_probe(function, values, index) for index in range(len(values))]
    matrix = [[-second] * len(values) for _, _, second in probes]
    for i, (one, _, _) in enumerate(probes):
        for j, (other, _, _) in enumerate(probes[:i]):
            corners = sum(
                a * b * function(_moved(values, (i, a * one), (j, b * other)))
                for a in (1, -1)
                for b in (1, -1)
            )
            matrix[i][j] = matrix[j][i] = -corners / (4 * one * other)
    return matrix


def solved(
    matrix: Sequence[Any], vector: Sequence[Any], free: Sequence[Mask] | None
) -> list[Floats]:
    """Solve `matrix @ x = vector` elementwise, by Gauss-Jordan elimination. Each entry is an array.

    Only the `free` parameters are solved for. The solution is zero for the others, and where the
    matrix is singular.
    """
    size = len(vector)
    rows = [[*matrix[i], vector[i]] for i in range(size)]
    if free is not None:
        both = [[*(free[i] & other for other in free), free[i]] for i in range(size)]
        rows = [
            [np.where(both[i][j], rows[i][j], float(i == j)) for j in range(size + 1)]
            for i in range(size)
        ]
    for p in range(size):
        rows[p] = [entry / rows[p][p] for entry in rows[p]]
        for i in set(range(size)) - {p}:
            rows[i] = [a - rows[i][p] * b for a, b in zip(rows[i], rows[p], strict=True)]
    return [np.where(np.isfinite(row[-1]), row[-1], 0) for row in rows]
