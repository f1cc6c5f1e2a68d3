"""The families of `npmle`, each in a coordinate t in which a row's likelihood is about as wide
wherever it lies. An end of the parameter's range is then a mirror, with nothing singular."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from mixem._support.numerics import special
from mixem._support.types import Floats, Indices
from mixem.families.numerics.special import log_choose

_ENTRIES_AT_ONCE = 1 << 16
MOST_POINTS = 20_000
POINTS_PER_WIDTH = 4


class Kernel(ABC):
    """Rows with weight. `size` is each one's variance, trials or exposure."""

    name: str  # of the parameter
    ends = (-np.inf, np.inf)  # of t
    reach = 2.5  # widths from every row, beyond which the gradient function has no peak

    def __init__(self, x: Floats, size: Floats, weight: Floats) -> None:
        self.x, self.size, self.weight = x[:, None], size[:, None], weight[:, None]
        self.total, self.base = float(weight.sum()), self._base(self.x, self.size)

    @abstractmethod
    def _base(self, x: Floats, size: Floats) -> Any: ...

    @abstractmethod
    def _varying(self, x: Floats, size: Floats, t: Floats) -> Any:
        """The rest of the log-density."""

    @abstractmethod
    def _slopes(self, x: Floats, size: Floats, t: Floats) -> tuple[Any, Any]:
        """Its first and second derivative."""

    @abstractmethod
    def peaks(self) -> tuple[Any, Any]:
        """Where each row's own likelihood is highest, and its width there."""

    @abstractmethod
    def parameter(self, t: Floats) -> Any: ...

    @abstractmethod
    def coordinate(self, parameter: Floats) -> Any: ...

    def blocks(self, points: int) -> Iterator[slice]:
        step = max(64, _ENTRIES_AT_ONCE // points)
        return (slice(first, first + step) for first in range(0, len(self.x), step))

    def log_density(self, rows: slice | Indices, t: Floats) -> Floats:
        values: Floats = self._varying(self.x[rows], self.size[rows], t)
        values += self.base[rows]
        return values

    def matrix(self, t: Floats) -> Floats:
        logs = np.empty((len(self.x), len(t)))
        for rows in self.blocks(len(t)):
            logs[rows] = self.log_density(rows, t)
        return logs

    def derivatives(self, rows: slice, t: Floats) -> tuple[Floats, Floats]:
        """Of the density, over the density. Zero at an end."""
        score, bend = self._slopes(self.x[rows], self.size[rows], t)
        first, second = score, score * score + bend
        at_end = (t == self.ends[0]) | (t == self.ends[1])
        first[:, at_end] = second[:, at_end] = 0
        return first, second

    def grid(self) -> Floats:
        """Near each row, points that are closer together than its width over POINTS_PER_WIDTH."""
        place, width = (np.broadcast_to(values, self.x.shape)[:, 0] for values in self.peaks())
        first, last = place.min(), place.max()
        finest = width.min() / POINTS_PER_WIDTH
        levels = np.floor(np.log2(width / width.min()))
        reach = int(2 * self.reach * POINTS_PER_WIDTH) + 1
        cells = []
        for level in np.unique(levels):
            own = np.unique(np.round((place[levels == level] - first) / (finest * 2**level)))
            cells.append(np.unique(own[:, None] + np.arange(-reach, reach + 1)) * 2**level)
        points = first + finest * np.unique(np.concatenate(cells))
        points = np.append(points[(points >= first) & (points < last - finest / 4)], last)
        if len(points) > MOST_POINTS:
            raise ValueError(
                f"the rows need {len(points):,} grid points, and the limit is {MOST_POINTS:,}"
            )
        return points


class NormalKernel(Kernel):
    name, reach = "mean", 1.0

    def _base(self, x: Floats, size: Floats) -> Any:
        return -np.log(2 * np.pi * size) / 2

    def _varying(self, x: Floats, size: Floats, t: Floats) -> Any:
        away = x - t
        away *= away
        away *= -0.5 / size
        return away

    def _slopes(self, x: Floats, size: Floats, t: Floats) -> tuple[Any, Any]:
        return (x - t) / size, -1 / size

    def peaks(self) -> tuple[Any, Any]:
        return self.x, np.sqrt(self.size)

    def parameter(self, t: Floats) -> Any:
        return t

    def coordinate(self, parameter: Floats) -> Any:
        return parameter


def _times_log(count: Floats, values: Floats) -> Any:
    """With zero for 0 log 0, and one logarithm for each point."""
    product = count * np.log(values)
    product[:, values == 0] = np.where(count > 0, -np.inf, 0)
    return product


class PoissonKernel(Kernel):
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
