"""Refines the NPMLE by letting its support points leave the grid (PL 6.3).

The gradient function at a point t is D(t) = sum_i weight_i (f_i(t) / f_i - 1), where f_i(t) is row
i's density under a component at t, and f_i its mixture density. Each round merges close support
points, optimizes all points and weights by Newton's method, and adds a point at each positive peak
of D. If there is no such peak, no mixture has a higher likelihood.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats
from mixem.nonparametric.kernels import POINTS_PER_WIDTH, Kernel
from mixem.nonparametric.matrix import Likelihood
from mixem.nonparametric.weights import gap_of, solve_weights

_NEWTON_STEPS = 40  # the most steps on the points and weights in one call of `polished`
_ASCENT_STEPS = 12  # the most steps towards each peak of the gradient function
_LARGEST_LOG_RATIO = 300.0  # density ratios are clipped above e^300, and are zero below e^-300


class Mixing(NamedTuple):
    """A discrete mixing distribution, with the rows' log-densities and log-likelihood under it."""

    points: Floats  # in the kernel's coordinate t, in increasing order
    weights: Floats
    log_density: Floats  # (n, 1)
    log_likelihood: float


def mixing(kernel: Kernel, points: Floats, weights: Floats) -> Mixing:
    """Evaluate a mixing distribution, after sorting its points and dropping zero weights."""
    order = points.argsort()
    order = order[weights[order] > 0]
    points, weights = points[order], weights[order] / weights[order].sum()
    log_density = np.empty(kernel.x.shape)
    for rows in kernel.blocks(len(points)):
        logs = kernel.log_density(rows, points)
        top = np.maximum(logs.max(axis=1, keepdims=True), -1e300)
        log_density[rows] = top + np.log(np.exp(logs - top) @ weights[:, None])
    return Mixing(points, weights, log_density, float((kernel.weight * log_density).sum()))


def ratios(kernel: Kernel, at: Mixing, points: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield, for each block of rows, their densities at `points` divided by those under `at`."""
    for rows in kernel.blocks(len(points)):
        logs = kernel.log_density(rows, points)
        logs -= at.log_density[rows]
        # Subnormal results would be slow.
        faint = logs < -_LARGEST_LOG_RATIO
        ratio = np.exp(logs.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO, out=logs), out=logs)
        ratio[faint] = 0
        yield rows, ratio


def gradient(kernel: Kernel, at: Mixing, points: Floats) -> Floats:
    """Return the gradient function D(t) = sum_i weight_i (f_i(t) / f_i - 1) at each point t."""
    total = np.zeros(len(points))
    for rows, ratio in ratios(kernel, at, points):
        total += kernel.weight[rows, 0] @ ratio
    return total - kernel.total


def reweighed(
    kernel: Kernel, points: Floats, init: Floats | None, tol: float, threads: int
) -> Mixing:
    """Return the mixing distribution with the maximum-likelihood weights on fixed points."""
    matrix = Likelihood(kernel.matrix(points), kernel.weight[:, 0], True, threads)
    return mixing(kernel, points, solve_weights(matrix, init, "auto", tol, 1000).weights)


class Refiner:
    """Optimizes the support points and weights of the NPMLE, starting from a solution on a grid.

    The grid sets the range of the points, and the local scale for merging them and limiting steps.
    """

    def __init__(self, kernel: Kernel, grid: Floats, tol: float, threads: int) -> None:
        self.kernel, self.grid, self.tol, self.threads = kernel, grid, tol, threads
        intervals = np.diff(grid, prepend=-np.inf, append=np.inf)
        widest = np.max(kernel.peaks()[1]) / POINTS_PER_WIDTH
        self.spacings = np.minimum(np.minimum(intervals[1:], intervals[:-1]), widest)
        self.spacings[-2:] = self.spacings[-3:].max()  # the last interval is only a remainder
        self.passes = 0

    def spacing(self, points: Floats) -> Floats:
        """Return the local spacing of the grid at each point."""
        return np.asarray(np.interp(points, self.grid, self.spacings))

    def inside(self, points: Floats) -> Floats:
        """Clip points to the grid's range, and snap any very near a parameter boundary to it."""
        points = points.clip(self.grid[0], self.grid[-1])
        for end in self.kernel.ends:
            points[np.abs(points - end) < 1e-4 * self.spacing(points)] = end
        return points

    def merged(self, at: Mixing, radius: float) -> Mixing:
        """Merge neighbouring support points that are at most `radius` grid spacings apart."""
        apart = np.diff(at.points) > radius * self.spacing(at.points[1:])
        if apart.all():
            return at
        # Merge only pairs, so that a long chain of close points does not collapse to one.
        for index in range(1, len(apart)):
            apart[index] |= not apart[index - 1]
        group = np.concatenate([[0], apart.cumsum()])
        weights = np.bincount(group, at.weights).astype(float)
        points = np.bincount(group, at.weights * at.points) / weights
        return mixing(self.kernel, self.inside(points), weights)

    def _newton_step(self, at: Mixing) -> tuple[Floats, Floats, float]:
        """Return a Newton step for the weights and for the points, and its predicted gain.

        The objective is log-likelihood - n sum(weights), where n is the total row weight. The
        Hessian's eigenvalues are taken by absolute value, so that the step is always uphill.
        """
        kernel, k = self.kernel, len(at.points)
        sums, curvatures, information = np.zeros(2 * k), np.zeros(k), np.zeros((2 * k, 2 * k))
        for rows, ratio in ratios(kernel, at, at.points):
            first, second = kernel.derivatives(rows, at.points)
            scores = np.hstack([ratio, ratio * first * at.weights])
            sums += kernel.weight[rows, 0] @ scores
            curvatures += kernel.weight[rows, 0] @ (ratio * second)
            information += (kernel.weight[rows] * scores).T @ scores
        self.passes += 1
        scale = information.diagonal() + np.append(np.zeros(k), np.abs(curvatures) * at.weights)
        scale = np.where(scale > 0, scale**-0.5, 0)
        crossed = np.diag(sums[k:] / at.weights)
        information -= np.block(
            [[0 * crossed, crossed], [crossed, np.diag(curvatures * at.weights)]]
        )
        sums[:k] -= kernel.total
        values, axes = np.linalg.eigh(information * scale * scale[:, None])
        step = scale * (axes @ ((scale * sums) @ axes / np.maximum(np.abs(values), 1e-13)))
        return step[:k], step[k:], float(step @ sums) / 2

    def polished(self, at: Mixing, radius: float) -> Mixing:
        """Optimize the support points and weights jointly, by Newton steps with backtracking.

        After each step, points within `radius` grid spacings of each other are merged.
        """
        for _ in range(_NEWTON_STEPS):
            for_weights, for_points, gain = self._newton_step(at)
            rounding = 1e-14 * (self.kernel.total + abs(at.log_likelihood))
            length = 1 / max(1, np.max(np.abs(for_points) / (2 * self.spacing(at.points))))
            length = min(length, 1 / np.max(-for_weights / at.weights, initial=1e-300))
            for _ in range(12):
                weights = at.weights + length * for_weights
                weights[weights < 1e-12 * at.weights] = 0
                trial = mixing(self.kernel, self.inside(at.points + length * for_points), weights)
                if trial.log_likelihood >= at.log_likelihood - rounding:
                    break
                length /= 4
            else:
                break
            at = self.merged(trial, radius)
            # The gradient function is now of the order of that gain divided by a point's weight.
            if at is trial and length == 1 and gain < 1e-3 * self.tol * at.weights.min():
                break
        return at

    def peaks(self, at: Mixing) -> tuple[Floats, Floats]:
        """Return the locations and heights of the gradient function's local maxima."""
        kernel = self.kernel
        values = np.pad(gradient(kernel, at, self.grid), 1, constant_values=-np.inf)
        tops = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])  # a plateau's start
        # A support point that should split has a peak on either side, too close for the grid.
        near = np.concatenate([at.points, self.grid[[0, -1]][tops[[0, -1]]]])
        beside = near + np.array([[-0.4], [0.4]]) * self.spacing(near)
        points = np.unique(self.inside(np.concatenate([self.grid[tops], at.points, *beside])))
        best, heights = points.copy(), np.full(len(points), -np.inf)
        going = np.arange(len(points))
        for _ in range(_ASCENT_STEPS):
            here, sums = points[going], np.zeros((3, len(going)))
            for rows, ratio in ratios(kernel, at, here):
                first, second = kernel.derivatives(rows, here)
                terms = (ratio, ratio * first, ratio * second)
                sums += [kernel.weight[rows, 0] @ term for term in terms]
            height, slope, curvature = sums[0] - kernel.total, sums[1], sums[2]
            higher = height > heights[going]
            best[going[higher]], heights[going[higher]] = here[higher], height[higher]
            step = slope / np.maximum(
                -curvature, np.abs(slope) / (0.6 * self.spacing(here)) + 1e-300
            )
            points[going] = self.inside(here + step)
            rise = slope * (points[going] - here)
            going = going[rise > 1e-3 * np.maximum(np.abs(height), self.tol)]
            self.passes += 1
            if not len(going):
                break
        return best, heights

    def rounds(self, at: Mixing, most: int) -> Iterator[tuple[Mixing, float]]:
        """Run up to `most` rounds of refinement, yielding the mixing distribution and gap of each.

        The gap is the gradient function's maximum, and the rounds stop once it is within `tol`.
        """
        radius = 1.5
        for _ in range(most):
            moved = self.polished(self.merged(at, radius), min(radius, 0.05))
            if radius < 1 and moved.log_likelihood < at.log_likelihood - self.tol:
                moved = self.polished(at, 1e-4)  # the merged points were really distinct
            at, (places, heights) = moved, self.peaks(moved)
            yield at, gap_of(heights, self.kernel.total)
            if heights.max() <= self.tol:
                return
            places = np.sort(places[heights > self.tol])
            places = places[np.diff(places, prepend=-np.inf) > 0.01 * self.spacing(places)]
            points, init = np.append(at.points, places), np.append(at.weights, 0 * places)
            order = points.argsort()
            at = reweighed(self.kernel, points[order], init[order], self.tol / 10, self.threads)
            radius = 0.5
