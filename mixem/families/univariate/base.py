"""The base class of the families of one variable."""

from typing import Any, NamedTuple, Self

import numpy as np

from mixem._support.description import Description, along
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask, Params, Random
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.families import custom
from mixem.families.base import BuiltIn, Family
from mixem.families.contracts.data import Fault
from mixem.families.contracts.parameters import Entries, by_column, require_all
from mixem.families.contracts.presentation import Heading
from mixem.families.tails import Tails, of_scipy


class Range(NamedTuple):
    """The interval of valid values of a parameter. Its `str` words the requirement for a
    message."""

    low: float = -np.inf
    high: float = np.inf
    closed: bool = False  # the ends are valid too

    def holds(self, values: Floats) -> Mask:
        if self.closed:
            return (values >= self.low) & (values <= self.high)
        return (values > self.low) & (values < self.high)

    def __str__(self) -> str:
        if self.high < np.inf:
            return f"lie between {self.low:g} and {self.high:g}"
        return f"be {'at least' if self.closed else 'above'} {self.low:g}"


ANY = Range()
POSITIVE = Range(0)


def is_count(x: Floats, least: int = 0) -> Mask:
    """Return a mask of the values that are whole numbers of at least `least`."""
    result: Mask = (x >= least) & (x == np.floor(x))
    return result


def entries_of_columns(layout: Layout, columns: Mask) -> Mask:
    """Return a mask over a parameter vector, of all parameters of the marked `columns` (k, d)."""
    params = dict.fromkeys(list(layout.shapes)[1:], columns.astype(float))
    return layout.join(np.zeros(layout.k), params) > 0


class Univariate(BuiltIn):
    """Base class of the families of one variable.

    Several columns are independent within a component, so every parameter has the shape `(k, d)`.
    """

    _ranges: tuple[Range, ...] = ()  # one for each parameter; by default they are unbounded
    _support = "values within its support"  # the valid values, worded for an error message
    _takes = frozenset({"missing"})

    def support(self, x: Floats) -> Mask:
        """Return a mask of the values that lie in the support."""
        return np.ones(x.shape, bool)

    def _named_ranges(self) -> dict[str, Range]:
        ranges = self._ranges or [ANY] * len(self.parameters)
        return dict(zip(self.parameters, ranges, strict=True))

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        columns, ranges = [name for name, _ in names], self._named_ranges()
        return {
            name: along(columns, low=allowed.low, high=allowed.high)
            for name, allowed in ranges.items()
        }

    def _sizes(self, sample: Sample) -> Floats | None:
        """Return each value's trials or exposure, or None if every value is one observation."""
        return None

    def _possible(self, x: Floats, sizes: Floats | None) -> Mask:
        """Return a mask of the values that lie in the support, given their trials or exposure."""
        return self.support(x)

    def _layout(self, k: int, d: int) -> Layout:
        return Layout(k, dict.fromkeys(self.parameters, (k, d)))

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        d = by_column(self.parameters[0], params[self.parameters[0]], k).shape[1]
        arrays = {name: by_column(name, params[name], k, d) for name in self.parameters}
        for name, allowed in self._named_ranges().items():
            require_all(allowed.holds(arrays[name]), name, arrays[name], str(allowed))
        return self, d, arrays

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return dict.fromkeys(self.parameters, Entries(d))

    @quietly
    def _outside(self, sample: Sample) -> list[Fault]:
        x = sample.x
        is_outside = ~self._possible(x, self._sizes(sample)) & ~np.isnan(x)
        return [Fault(is_outside, f"{self!r} needs {self._support}")]

    @quietly
    def _cells(self, sample: Sample) -> tuple[Floats, Floats | None, Mask | None, Mask | None]:
        """Return the sample's values, their trials or exposure, and two masks.

        The first mask has the entries that are finite and in the support. The second has the rows
        with an entry that is neither valid nor missing. Both are None if all entries are valid.
        """
        x, sizes = sample.x.astype(float, copy=False), self._sizes(sample)
        counted = np.isfinite(x) & self._possible(x, sizes)
        if counted.all():
            return x, sizes, None, None
        return x, sizes, counted, (~counted & ~np.isnan(x)).any(axis=1)

    @quietly
    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        x, _, counted, _ = self._cells(sample._as_exact(self._lowest))
        return x if counted is None else np.where(counted, x, np.nan)

    def _row_work(self, d: int) -> float:
        return 30 + 7 * d * len(self.parameters)

    def _rows_needed(self, d: int) -> int:
        return len(self.parameters)

    def _given(self, params: Params, sizes: Floats | None) -> Any:
        """Return the frozen SciPy distribution of values with the trials or exposure `sizes`."""
        return custom.distribution(self, params)

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        sizes = self._sizes(sample)
        distribution = self._given(params, None if sizes is None else sizes[:, None])
        return of_scipy(distribution, sample.x[:, None])

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        return self, {name: values[:, kept] for name, values in params.items()}

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        expected, sizes = np.zeros(sample.x.shape), self._sizes(sample)
        for c, share in enumerate(posterior.T):
            expected += share[:, None] * self._given(custom.component(params, c), sizes).mean()
        return expected

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        by_row = {name: values[labels] for name, values in params.items()}
        drawn = self._given(by_row, self._sizes(sample)).rvs(size=sample.x.shape, random_state=rng)
        return np.asarray(drawn, float)
