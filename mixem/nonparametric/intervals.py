"""Mixing weights for interval-censored data, without forming the matrix of densities.

Each row has density one under a range of adjacent columns, and zero under the others. Its mixture
density is then a difference of the cumulative weights F, so every step takes time linear in the
numbers of rows and columns.
"""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np

from mixem._kernels.nonparametric.newton import em_update, gap_rounding, patience
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import bounds_of, runs
from mixem.nonparametric.matrix import Evaluation, Likelihood

_GRADIENT_STEPS = 40  # conjugate gradient steps per Newton step, which need not be exact
_HALVINGS = 12  # the most step lengths that a line search tries


def _running(values: Floats) -> Floats:
    """Return the cumulative sums of the values, starting with zero."""
    return np.concatenate([[0], values.cumsum()])


class Intervals(Likelihood):
    """An implicit 0/1 density matrix, whose row i is one in columns [first[i], stop[i]).

    Every row must have a positive weight.
    """

    weight: Floats

    def __init__(self, first: Indices, stop: Indices, weight: Floats | None, m: int) -> None:
        self.first, self.stop, self.is_single = first, stop, stop - first == 1
        self.n, self.m, self.log_scale = len(first), m, 0.0
        self._weigh(np.ones(self.n) if weight is None else weight)

    def as_sparse(self) -> Any:
        """Return the 0/1 density matrix as a SciPy CSR array."""
        columns, starts = (
            runs(self.first, self.stop - self.first),
            bounds_of(self.stop - self.first),
        )
        arrays = (np.ones(len(columns)), columns, starts)
        return import_module("scipy.sparse").csr_array(arrays, (self.n, self.m))

    def _at_ends(self, values: Floats) -> tuple[Array, Array]:
        """Sum the rows' values by their `first` and by their `stop`, as two arrays of m + 1."""
        return np.bincount(self.first, values, self.m + 1), np.bincount(
            self.stop, values, self.m + 1
        )

    @quietly
    def evaluate(self, weights: Floats) -> Evaluation:
        """Compute the log-likelihood, gradient and row densities at the given mixing weights.

        To avoid cancellation, each density is taken from the nearer tail of the cumulative weights,
        and rows with a single column are handled directly.
        """
        below, above = _running(weights), _running(weights[::-1])[::-1]
        first, stop = self.first, self.stop
        density = np.where(
            below[stop] < 0.5, below[stop] - below[first], above[first] - above[stop]
        )
        density = np.where(self.is_single, weights[first], density)
        ratios = self.weight / density
        sums = np.subtract(*self._at_ends(np.where(self.is_single, 0, ratios))).cumsum()[:-1]
        sums += np.bincount(first, np.where(self.is_single, ratios, 0), self.m)
        return Evaluation(weights, self.summed(np.log(density)), sums - self.total, density)

    def _towards(self, current: Evaluation, step: Floats) -> Evaluation:
        """Take a step in the weights, halving it until the log-likelihood does not decrease.

        The step sums to zero, and weights are clipped at zero. If no length works, none is taken.
        """
        for _ in range(_HALVINGS):
            weights = np.maximum(current.weights + step, 0)
            trial = self.evaluate(weights / weights.sum())
            if trial.log_likelihood >= current.log_likelihood - 1e-14 * (
                self.total - current.log_likelihood
            ):
                return trial
            step = step / 2
        return current

    def _minorant_step(self, current: Evaluation) -> Floats:
        """Return the change in the weights from Groeneboom's iterative convex minorant step.

        That is a Newton step on the cumulative weights F with the diagonal of the information, made
        monotone by isotonic regression. It identifies the columns with positive weight.
        """
        diagonal = np.add(*self._at_ends(self.weight / current.density**2))[1:-1]
        target = current.weights.cumsum()[:-1] - np.diff(current.gradient) / diagonal
        rising = import_module("scipy.optimize").isotonic_regression(target, weights=diagonal).x
        step: Floats = np.diff(rising.clip(0, 1), prepend=0, append=1) - current.weights
        return step

    def _newton_step(self, current: Evaluation) -> Floats:
        """Return a Newton step for the positive weights, by conjugate gradients on their sums F.

        The preconditioner is the tridiagonal part of the information. That is the whole information
        if every row is exact or censored on only one side.
        """
        linalg, step = import_module("scipy.linalg"), np.zeros(self.m)
        used = current.weights.nonzero()[0]
        if (size := len(used)) < 3:
            return step
        place = bounds_of(np.sign(current.weights).astype(np.intp))
        first, stop, curvature = (
            place[self.first],
            place[self.stop],
            self.weight / current.density**2,
        )

        def times_information(change: Floats) -> Array:
            """Multiply the information matrix by a change in the cumulative weights."""
            whole = np.concatenate([[0], change, [0]])
            terms = curvature * (whole[stop] - whole[first])
            return (np.bincount(stop, terms, size + 1) - np.bincount(first, terms, size + 1))[1:-1]

        beside = -np.bincount(first, curvature * (stop - first == 1), size)[:-1]
        diagonal = np.bincount(first, curvature, size + 1) + np.bincount(stop, curvature, size + 1)
        factor = linalg.cholesky_banded([beside, diagonal[1:-1] * (1 + 1e-14)]), False
        residual = -np.diff(current.gradient[used])
        found, direction, before, start = np.zeros(size - 1), np.zeros(size - 1), np.inf, 0.0
        for _ in range(_GRADIENT_STEPS):
            solved = linalg.cho_solve_banded(factor, residual)
            left = (residual * solved).sum()
            if left <= 1e-8 * (start := start or left):
                break
            direction, before = solved + left / before * direction, left
            product = times_information(direction)
            length = left / (direction * product).sum()
            found, residual = found + length * direction, residual - length * product
        step[used] = np.diff(found, prepend=0, append=0)
        return step

    def cycles(
        self, current: Evaluation, tol: float, max_iter: int
    ) -> Iterator[tuple[Evaluation, Floats]]:
        """Yield the weights and log-likelihood after each cycle, until the gap is within `tol`.

        A cycle is an EM step, a convex minorant step and a Newton step. The cycles also stop if
        rounding error keeps the gap from falling.
        """
        gaps: list[float] = []
        for _ in range(max_iter):
            current = self.evaluate(em_update(current.weights, current.gradient, self.total))
            if self.m > 1:
                current = self._towards(current, self._minorant_step(current))
                current = self._towards(current, self._newton_step(current))
            yield current, np.array([current.log_likelihood])
            gaps.append(current.gradient.max())
            is_held = (
                min(gaps) < gap_rounding * self.total and np.argmin(gaps) < len(gaps) - patience
            )
            if tol and (gaps[-1] <= tol or is_held):
                return
