"""The component families ("kernels") of `npmle`, each in a variance-stabilizing coordinate t.

In t, a row's likelihood has about the same width wherever it peaks. The likelihood is also
symmetric about a finite end of the parameter's range, so nothing is singular there.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from mixem._support.numerics import special
from mixem._support.types import Floats, Indices
from mixem.families.numerics.special import log_choose

_ENTRIES_AT_ONCE = 1 << 16  # densities in one block of rows
MOST_POINTS = 20_000  # the largest default grid
POINTS_PER_WIDTH = 4  # grid points per width (standard error) of a row's likelihood


class Kernel(ABC):
    """The likelihood of each weighted row as a function of the mixed parameter's coordinate t.

    `size` is each row's known variance, number of trials or exposure.
    """

    name: str  # of the mixed parameter
    ends = (-np.inf, np.inf)  # the range of t
    reach = 2.5  # the gradient function has no peak more than this many widths from every row

    def __init__(self, x: Floats, size: Floats, weight: Floats) -> None:
        self.x, self.size, self.weight = x[:, None], size[:, None], weight[:, None]
        self.total, self.base = float(weight.sum()), self._base(self.x, self.size)

    @abstractmethod
    def _base(self, x: Floats, size: Floats) -> Any:
        """Return the part of each row's log-density that does not depend on t."""

    @abstractmethod
    def _varying(self, x: Floats, size: Floats, t: Floats) -> Any:
        """Return the part of the log-density that depends on t, with shape (rows, points)."""

    @abstractmethod
    def _slopes(self, x: Floats, size: Floats, t: Floats) -> tuple[Any, Any]:
        """Return the first and second derivatives of the log-density with respect to t."""

    @abstractmethod
    def peaks(self) -> tuple[Any, Any]:
        """Return the t that maximizes each row's likelihood, and that likelihood's width."""

    @abstractmethod
    def parameter(self, t: Floats) -> Any:
        """Convert the coordinate t to the family's parameter."""

    @abstractmethod
    def coordinate(self, parameter: Floats) -> Any:
        """Convert the family's parameter to the coordinate t."""

    def blocks(self, points: int) -> Iterator[slice]:
        """Yield slices of rows that each have a bounded number of densities at `points` points."""
        step = max(64, _ENTRIES_AT_ONCE // points)
        return (slice(first, first + step) for first in range(0, len(self.x), step))

    def log_density(self, rows: slice | Indices, t: Floats) -> Floats:
        """Return the log-densities of the given rows at each t, with shape (rows, points)."""
        values: Floats = self._varying(self.x[rows], self.size[rows], t)
        values += self.base[rows]
        return values

    def matrix(self, t: Floats) -> Floats:
        """Return the log-densities of all rows at each t, with shape (n, points)."""
        logs = np.empty((len(self.x), len(t)))
        for rows in self.blocks(len(t)):
            logs[rows] = self.log_density(rows, t)
        return logs

    def derivatives(self, rows: slice, t: Floats) -> tuple[Floats, Floats]:
        """Return f' / f and f'' / f, where f is each row's density as a function of t.

        Both are set to zero at an end of the range of t.
        """
        score, curvature = self._slopes(self.x[rows], self.size[rows], t)
        first, second = score, score * score + curvature
        at_end = (t == self.ends[0]) | (t == self.ends[1])
        first[:, at_end] = second[:, at_end] = 0
        return first, second

    def grid(self) -> Floats:
        """Return the default grid of t, which covers the neighbourhood of each row's peak.

        Near a row, the spacing is at most the width of its likelihood divided by POINTS_PER_WIDTH.
        """
        place, width = (np.broadcast_to(values, self.x.shape)[:, 0] for values in self.peaks())
        first, last = place.min(), place.max()
        finest = width.min() / POINTS_PER_WIDTH
        levels = np.floor(np.log2(width / width.min()))
        reach = int(2 * self.reach * POINTS_PER_WIDTH) + 1
        ticks = []
        for level in np.unique(levels):
            nearest = np.unique(np.round((place[levels == level] - first) / (finest * 2**level)))
            ticks.append(np.unique(nearest[:, None] + np.arange(-reach, reach + 1)) * 2**level)
        points = first + finest * np.unique(np.concatenate(ticks))
        points = np.append(points[(points >= first) & (points < last - finest / 4)], last)
        if len(points) > MOST_POINTS:
            raise ValueError(
                f"the rows need {len(points):,} grid points, and the limit is {MOST_POINTS:,}: "
                "pass a coarser grid, with refine=False"
            )
        return points


class NormalKernel(Kernel):
    """Normal components with known variances, where t is the mean."""

    name, reach = "mean", 1.0

    def _base(self, x: Floats, size: Floats) -> Any:
        return -np.log(2 * np.pi * size) / 2

    def _varying(self, x: Floats, size: Floats, t: Floats) -> Any:
        deviation = x - t
        deviation *= deviation
        deviation *= -0.5 / size
        return deviation

    def _slopes(self, x: Floats, size: Floats, t: Floats) -> tuple[Any, Any]:
        return (x - t) / size, -1 / size

    def peaks(self) -> tuple[Any, Any]:
        return self.x, np.sqrt(self.size)

    def parameter(self, t: Floats) -> Any:
        return t

    def coordinate(self, parameter: Floats) -> Any:
        return parameter


def _times_log(count: Floats, values: Floats) -> Any:
    """Return count * log(values), with 0 log 0 = 0, taking only one logarithm per value."""
    product = count * np.log(values)
    product[:, values == 0] = np.where(count > 0, -np.inf, 0)
    return product


class PoissonKernel(Kernel):
    """Poisson components, with rate = t^2."""

    name, ends = "rate", (0.0, np.inf)

    def _base(self, x: Floats, size: Floats) -> Any:
        return special.xlogy(x, size) - special.gammaln(x + 1)

    def _varying(self, x: Floats, size: Floats, t: Floats) -> Any:
        return _times_log(x, t * t) - size * (t * t)

    def _slopes(self, x: Floats, size: Floats, t: Floats) -> tuple[Any, Any]:
        return 2 * (x / t - size * t), -2 * (x / (t * t) + size)

    def peaks(self) -> tuple[Any, Any]:
        return np.sqrt(self.x / self.size), 0.5 / np.sqrt(self.size)

    def parameter(self, t: Floats) -> Any:
        return t * t

    def coordinate(self, parameter: Floats) -> Any:
        return np.sqrt(parameter)


class BinomialKernel(Kernel):
    """Binomial components, with p = sin(t)^2."""

    name, ends = "p", (0.0, np.pi / 2)

    def _base(self, x: Floats, size: Floats) -> Any:
        return log_choose(size, x)

    def _varying(self, x: Floats, size: Floats, t: Floats) -> Any:
        success, failure = self.parameter(t), self.parameter(np.pi / 2 - t)
        return _times_log(x, success) + _times_log(size - x, failure)

    def _slopes(self, x: Floats, size: Floats, t: Floats) -> tuple[Any, Any]:
        sine, cosine, failures = np.sin(t), np.cos(t), size - x
        score = 2 * (x * (cosine / sine) - failures * (sine / cosine))
        return score, -2 * (x / sine**2 + failures / cosine**2)

    def peaks(self) -> tuple[Any, Any]:
        return self.coordinate(self.x / self.size), 0.5 / np.sqrt(self.size)

    def parameter(self, t: Floats) -> Any:
        return np.sin(t) ** 2

    def coordinate(self, parameter: Floats) -> Any:
        return np.arcsin(np.sqrt(parameter))


class ExponentialKernel(Kernel):
    """Exponential components, with scale = exp(t)."""

    name = "scale"

    def _base(self, x: Floats, size: Floats) -> Any:
        return np.zeros(x.shape)

    def _varying(self, x: Floats, size: Floats, t: Floats) -> Any:
        return -t - x * np.exp(-t)

    def _slopes(self, x: Floats, size: Floats, t: Floats) -> tuple[Any, Any]:
        ratio = x * np.exp(-t)
        return ratio - 1, -ratio

    def peaks(self) -> tuple[Any, Any]:
        return np.log(self.x), 1.0

    def parameter(self, t: Floats) -> Any:
        return np.exp(t)

    def coordinate(self, parameter: Floats) -> Any:
        return np.log(parameter)
