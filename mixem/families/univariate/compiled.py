"""The families of one variable whose formulas are in _kernels/families/formulas."""

from functools import cache
from typing import Any, ClassVar

import numpy as np

from mixem._kernels.families import univariate as kernels
from mixem._support.types import Array, Floats, Mask, Params
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.bound import Binding
from mixem.families.causes import constant_columns
from mixem.families.contracts.data import Fault
from mixem.families.density import Density
from mixem.families.encoded import Encoded, EncodedDensity, EncodedSteps
from mixem.families.intervals import OnIntervals
from mixem.families.steps import Steps
from mixem.families.univariate.base import Range, Univariate, entries_of_columns
from mixem.families.univariate.exponential_family import ExponentialFamily


@cache
def _ranges_of(formulas: str) -> tuple[Range, ...]:
    """Return the parameter ranges that the kernel declares for the named formulas."""
    return tuple(Range(*numbers) for numbers in kernels.parameters_of(formulas))


class CompiledUnivariate(Encoded, Univariate):
    """Base class of the families of one variable whose formulas are compiled.

    A subclass names its `parameters`, in the kernel's order, and sets `_formulas` to the name under
    which the kernel has registered them.
    """

    _formulas: ClassVar[str]
    _points_show_faults = True
    _highest_floor = np.inf  # the largest variance floor that a user may ask for
    _has_intervals_of_logs = True  # the kernel's interval formula takes the logs of the ends

    def support(self, x: Floats) -> Mask:
        values = np.array(x, float).reshape(-1, 1)
        sizes = self._sizes(Sample._bare(values))
        possible: Mask = self._possible(values, sizes) & ~np.isnan(values)
        return possible.reshape(np.shape(x))

    def _named_ranges(self) -> dict[str, Range]:
        return dict(zip(self.parameters, self._ranges or _ranges_of(self._formulas), strict=True))

    def _encoder(self, d: int) -> kernels.UnivariateEncoder:
        return kernels.UnivariateEncoder(self._formulas, d)

    def _kernel(self, k: int, d: int) -> Any:
        return kernels.UnivariateFamily(k, d, self._formulas)

    def _values(self, sample: Sample) -> tuple[Array, Floats | None]:
        """Return the encoder's arguments: the values, and their trials or exposure.

        If a user's subclass has narrowed `support`, the values outside it become -inf, which the
        encoder rejects.
        """
        x = sample.x
        if type(self).support is not CompiledUnivariate.support:
            x = np.where(self.support(x) | np.isnan(x), x, -np.inf)
        return x, self._sizes(sample)

    def _possible(self, x: Floats, sizes: Floats | None) -> Mask:
        return ~self._encoder(x.shape[1]).outside(x, sizes, 1)

    def _outside(self, sample: Sample) -> list[Fault]:
        return [Fault(self._impossible(sample), f"{self!r} needs {self._support}")]

    def _with_floor(self, fixed: dict[str, Mask], k: int, floor: Floats | None) -> Mask:
        """Return a mask `(k, 1)` of the components that can have a variance floor.

        All of their parameters must be free, since raising a variance to the floor may change any
        of them. Raises ValueError if a user's `floor` cannot be kept.
        """
        held = sum(fixed.get(name, np.zeros(k, int)) for name in self.parameters)
        if floor is not None and not np.isin(held, [0, len(self.parameters)]).all():
            raise ValueError(f"{self!r} cannot keep a floor while only some parameters are fixed")
        if floor is not None and floor.max() > self._highest_floor:
            raise ValueError(f"floor must be at most {self._highest_floor:g} for {self!r}")
        return np.equal(held, 0).reshape(k, 1)

    def _row_work(self, d: int) -> float:
        return super()._row_work(d) if self._is_sufficient else 30 + 250 * d

    def _bind(self, binding: Binding) -> Steps:
        return UnivariateSteps(self, binding)

    def _on_intervals(self, exact: EncodedDensity) -> Density:
        layout, arguments = exact.layout, (exact.k, self._formulas)
        if self.discrete:
            return _OnRanges(self, layout, 1, kernels.CountIntervalFamily(*arguments))
        kernel = kernels.IntervalFamily(*arguments)
        return OnIntervals(layout, kernel, is_positive=True, on_logs=self._has_intervals_of_logs)


class CompiledExponential(CompiledUnivariate, ExponentialFamily):
    """Base class of the built-in exponential families. It implements the methods of
    ExponentialFamily by calling the compiled formulas."""

    def _coefficients(self, *values: Any, **params: Any) -> list[Floats]:
        """Evaluate the kernel's natural parameters, followed by the log partition function."""
        named = [params[name] for name in self.parameters[len(values) :]]
        return kernels.evaluate(self._formulas, "coefficients", *values, *named)

    def natural(self, *values: Floats, **params: Floats) -> tuple[Floats, ...]:
        return tuple(self._coefficients(*values, **params)[:-1])

    def log_partition(self, *values: Floats, **params: Floats) -> Floats:
        return self._coefficients(*values, **params)[-1]

    def _terms(self, x: Floats) -> list[Floats]:
        """Evaluate the kernel's sufficient statistics of x, followed by the log base measure."""
        sizes = self._sizes(Sample._bare(np.zeros((1, 1))))
        return kernels.evaluate(self._formulas, "encode", x, 1 if sizes is None else sizes.item())

    def statistics(self, x: Floats) -> tuple[Floats, ...]:
        return tuple(self._terms(x)[:-1])

    def log_base(self, x: Floats) -> Floats:
        return self._terms(x)[-1]

    def estimate(self, *means: Floats) -> Params:
        found = kernels.evaluate(self._formulas, "estimate", *means)
        return dict(zip(self.parameters, found, strict=True))


class _OnRanges(EncodedDensity):
    """The E-step of one column of counts that are censored or truncated, and so are ranges of
    counts.

    _kernels/families/count_intervals.pxi describes the encoded rows.
    """

    kernel: kernels.CountIntervalFamily

    def encode(self, batch: Batch) -> Batch:
        (low, high), sizes = batch.sample.x.T, self.family._sizes(batch.sample)
        sizes = np.ones((1, 1)) if sizes is None else sizes
        exact = np.where(low == high, low, np.nan)[:, None]
        x, log_base = self.family._encoder(1).encode(exact, sizes, batch.threads)
        ends = np.array([np.where(low < high, np.ceil(low), np.nan), np.floor(high) + 1])
        ends = np.maximum(ends - self.kernel.least_count, 0)
        columns = np.vstack([x.T, ends, np.broadcast_to(sizes.T, (1, len(x)))])
        assert log_base is not None
        return batch.recoded(columns.T, log_base=log_base)


class UnivariateSteps(EncodedSteps):
    """The EM steps of a compiled family of one variable, with its variance floors and the diagnosis
    of constant columns."""

    ascends_on_floor = False

    def __init__(self, family: CompiledUnivariate, binding: Binding) -> None:
        super().__init__(family, binding)
        if self.kernel.has("variances"):
            self.floored[:] = family._with_floor(binding.fixed, self.layout.k, binding.floor)
            is_constant = self.data_summary.scale == 0
            self.forced_collapse = is_constant.sum(axis=1)
            # Name the columns only if every constant one collapses, and points correspond to
            # columns. With one parameter only a column of zeros collapses, and an angle has two
            # coordinates.
            if len(family.parameters) > 1 and self.points.d == self.batch.d:
                self.forced_columns = is_constant

    def collapse_causes(self, index: int) -> list[str]:
        if self.points.d != self.batch.d:
            return ["a column is constant: drop it"] if self.forced_collapse[index] else []
        return constant_columns(self.data_summary, index) if self.forced_collapse[index] else []

    def collapsed_entries(self, theta: Floats, columns: Mask) -> Mask:
        return entries_of_columns(self.layout, columns)
