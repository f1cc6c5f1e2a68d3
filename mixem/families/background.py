"""Components without parameters: for zero inflation, and for background noise."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mixem._kernels.families.encoded import BackgroundEncoder, BackgroundFamily
from mixem._support.layout import Layout
from mixem._support.numerics import quietly, stats
from mixem._support.types import Floats, Indices, Params, Random
from mixem.data.batch import Batch
from mixem.data.convert.arrays import ColumnNames, as_finite, as_real
from mixem.data.sample import Sample
from mixem.families.base import BuiltIn, Family
from mixem.families.bound import Binding
from mixem.families.contracts.data import Fault
from mixem.families.contracts.parameters import Entries
from mixem.families.density import Density
from mixem.families.encoded import Encoded, EncodedDensity, EncodedSteps
from mixem.families.steps import Steps
from mixem.families.tails import Tails, of_scipy


def _numbers(array: Floats, name: str) -> Floats:
    """Check that a setting is one number or a number for each column, and return it."""
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a number, or one for each column, not shape {array.shape}"
        )
    return array


class Background(Encoded):
    """Base class of the families whose distribution is fully given, so that only the component's
    mixing weight is estimated."""

    parameters = ()
    _values_are_points = True
    _takes = frozenset({"missing", "upper", "window"})

    @abstractmethod
    def _probability(self, low: Floats, high: Floats) -> Floats:
        """Return the probability of each interval [low, high], in a model of one column."""

    @abstractmethod
    def _mean(self) -> Floats:
        """Return the mean of each column, or one number for all columns."""

    def _settings(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in super()._settings().items()}

    @property
    def _width(self) -> int | None:
        """The number of columns, or None if all settings are scalars."""
        return max((len(v) for v in self._settings().values() if isinstance(v, list)), default=None)

    @quietly
    def _check_fields(self, sample: Sample) -> None:
        super()._check_fields(sample)
        if (
            sample.window is not None
            and len(sample)
            and not self._probability(*map(np.asarray, sample.window)).any()
        ):
            raise ValueError(
                f"{self!r} lies outside the window, so its weight cannot be estimated: leave that "
                "component out"
            )

    def _layout(self, k: int, d: int) -> Layout:
        if self._width not in (None, d):
            raise ValueError(f"{self!r} has {self._width} columns, but the model has {d}")
        return Layout(k, {})

    def _checked(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, int | None, Params]:
        return self, self._width, params

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return {}

    def _order(self, layout: Layout, theta: Floats) -> Indices:
        return np.tile(np.arange(layout.k), (len(theta), 1))

    @quietly
    def _faults(self, sample: Sample) -> list[Fault]:
        x, invalid = sample.x, self._impossible(sample)
        if sample.upper is not None:
            high = sample.upper[:, None]
            invalid = np.where(x < high, self._probability(x, high) == 0, invalid)
        return [Fault(invalid, f"{self!r} needs values within its support")]

    def _row_work(self, d: int) -> float:
        return 30

    def _rows_needed(self, d: int) -> int:
        return 1

    def _kernel(self, k: int, d: int) -> BackgroundFamily:
        return BackgroundFamily(k, d)

    def _density(self, layout: Layout, d: int) -> EncodedDensity:
        return _Density(self, layout, d, self._kernel(layout.k, d))

    def _bind(self, binding: Binding) -> Steps:
        return EncodedSteps(self, binding)

    def _for_columns(self, kept: list[int]) -> Family:
        return self._with(**{n: v[kept] for n, v in vars(self).items() if np.ndim(v)})

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        return self._for_columns(kept), params

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        share: Floats = posterior.sum(axis=1, keepdims=True)
        return share * np.where(share > 0, np.broadcast_to(self._mean(), sample.x.shape), 0)


class PointMass(Background):
    """A component that always has one value, as in a zero-inflated model.

    If the other components are continuous, a row with that value belongs to the point mass alone.

    Parameters
    ----------
    value
        A number, or one for each column. With censored lifetimes, `inf` models the fraction that
        never fails: a cure fraction.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> counts = np.random.default_rng(0).poisson(np.repeat([0, 3], [300, 700]))
    >>> mixem.fit(counts, [mixem.PointMass(0), mixem.Poisson()]).model.weights.round(1).tolist()
    [0.3, 0.7]
    """

    __module__ = "mixem"
    discrete = True
    value: Floats

    def __init__(self, value: ArrayLike) -> None:
        array = as_real(value, "value").astype(float)
        if not (np.isfinite(array).all() or (array.size == 1 and array.item() == np.inf)):
            raise ValueError("value must be finite, or a single inf")
        self._set(value=_numbers(array, "value"))

    def _encoder(self, d: int) -> BackgroundEncoder:
        return BackgroundEncoder(d, self.value, self.value)

    def _probability(self, low: Floats, high: Floats) -> Floats:
        return ((low <= self.value) & (self.value <= high)).astype(float)

    def _mean(self) -> Floats:
        return self.value

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        return self.value + np.zeros(sample.x.shape)

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        x = sample.x[:, None]
        return Tails.discrete(
            *np.log([self.value < x, self.value == x, self.value > x], dtype=float)
        )

    def _distribution(self, params: Params) -> Any:
        return _Step(self.value.ravel())


class _Step:
    """The distribution of a point mass, with the `cdf`, `sf` and `ppf` of a SciPy distribution."""

    def __init__(self, value: Floats) -> None:
        self.value = value

    def cdf(self, x: Floats) -> Floats:
        return np.where(np.isnan(x), np.nan, x >= self.value)

    def sf(self, x: Floats) -> Floats:
        return 1 - self.cdf(x)

    def ppf(self, q: Floats) -> Floats:
        return np.where(q == 0, self.value - 1, self.value)  # as SciPy does if discrete


class Uniform(Background):
    """A uniform component between two given limits, for background noise.

    Parameters
    ----------
    low, high
        The limits, which are not fitted: two numbers, or one of each for every column.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> rng = np.random.default_rng(0)
    >>> x = np.append(rng.uniform(-50, 50, 200), rng.normal(size=800))
    >>> mixem.fit(x, [mixem.Uniform(-50, 50), mixem.Normal()]).model.weights.round(1).tolist()
    [0.2, 0.8]
    """

    __module__ = "mixem"
    _declared_traits = BuiltIn._declared_traits | {"robust"}
    low: Floats
    high: Floats

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self._set(
            low=_numbers(as_finite(low, "low"), "low"),
            high=_numbers(as_finite(high, "high"), "high"),
        )
        if self.low.ndim == self.high.ndim and self.low.shape != self.high.shape:
            raise ValueError(f"low has {len(self.low)} values, but high has {len(self.high)}")
        if not (self.low < self.high).all():
            raise ValueError("low must be below high")

    def _encoder(self, d: int) -> BackgroundEncoder:
        return BackgroundEncoder(d, self.low, self.high)

    def _probability(self, low: Floats, high: Floats) -> Floats:
        overlap = np.minimum(high, self.high) - np.maximum(low, self.low)
        result: Floats = np.maximum(overlap, 0) / (self.high - self.low)
        return result

    def _mean(self) -> Floats:
        return (self.low + self.high) / 2

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        return rng.uniform(self.low, self.high, sample.x.shape)

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        return of_scipy(stats.uniform(self.low, self.high - self.low), sample.x[:, None])

    def _distribution(self, params: Params) -> Any:
        return stats.uniform(self.low.ravel(), (self.high - self.low).ravel())


class _Density(EncodedDensity):
    """The E-step of a component without parameters, whose encoded rows are their log-densities."""

    family: Background

    def on_intervals(self) -> Density:
        return _OnIntervals(self.family, self.layout, 1, self.kernel)


class _OnIntervals(_Density):
    """The E-step of a component without parameters on censored rows, each of which is encoded as
    the log-probability of its interval, or as its log-density if it is exact."""

    @quietly
    def encode(self, batch: Batch) -> Batch:
        low, high = np.hsplit(batch.sample.x, 2)
        exact, _ = self.family._encoder(1).encode(low, None, batch.threads)
        is_exact = low == high
        logs = np.where(is_exact, exact, np.log(self.family._probability(low, high)))
        return batch.recoded(np.fmax(logs, -np.inf))
