"""Base classes of the compiled families whose rows are encoded once, before the fit.

Encoding turns the values into what the sweep needs, such as sufficient statistics. See
_kernels/families/encoded.pxd.
"""

from abc import abstractmethod

import numpy as np

from mixem._kernels.families.encoded import EncodedFamily, RowEncoder
from mixem._support import checks
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Mask
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.base import BuiltIn, Family
from mixem.families.bound import Binding
from mixem.families.density import Density
from mixem.families.steps import Steps
from mixem.families.table_density import Encoding, TableDensity
from mixem.prior import Prior

# The default strength of the conjugate prior, in rows. It is enough to keep an estimate off the
# boundary, and too little to move it far.
SHRINKAGE = 0.1


def prior_rows(family: Family, prior: Prior | None) -> float:
    """Return the number of average rows that the conjugate prior adds to each component."""
    if prior is None:
        return 0.0
    for name in prior._settings:
        checks.one_of(f"a setting of the prior of {family!r}", name, ["shrinkage"])
    given = prior._settings.get("shrinkage", np.array(SHRINKAGE))[()]
    return checks.number("the prior's shrinkage", given, 0)


def average_row(single: EncodedFamily, rows: Batch) -> Floats:
    """Return the sufficient statistics of each data set's average row, as `(sets, statistics)`.

    `single` is the family's kernel for one component.
    """
    sets = np.arange(rows.count)
    flat = np.zeros((rows.count, single.coefficient_size))
    totals = rows.total(
        lambda part: single.sweep(part.unlabelled().table, sets, flat, part.threads)
    )
    with np.errstate(all="ignore"):
        return totals[:, 2:] / totals[:, 1:2]


class Encoded(BuiltIn):
    """Base class of the families that have a compiled row encoder and a compiled table of
    operations."""

    _is_sufficient = True  # the statistics are sufficient; otherwise they are terms of the score
    _values_are_points = False  # the starts use the raw values; otherwise the encoder's points

    @abstractmethod
    def _encoder(self, d: int) -> RowEncoder:
        """Return the compiled encoder for rows of d columns."""

    @abstractmethod
    def _kernel(self, k: int, d: int) -> EncodedFamily:
        """Return the compiled table of operations for k components on d columns."""

    def _sizes(self, sample: Sample) -> Floats | None:
        """Return each value's trials or exposure, or None if every value is one observation."""
        return None

    def _values(self, sample: Sample) -> tuple[Array, Floats | None]:
        """Return the encoder's arguments: the values, and their trials or exposure."""
        return sample.x, self._sizes(sample)

    def _impossible(self, sample: Sample) -> Mask:
        """Return a mask `(n, d)` of the values outside the support. Missing values are not
        marked."""
        return self._encoder(sample.x.shape[1]).outside(*self._values(sample), 1)

    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        exact = sample._as_exact(self._lowest)
        if self._values_are_points:
            return exact.x
        return self._encoder(exact.x.shape[1]).points(*self._values(exact), threads)

    def _sort_keys(self, layout: Layout, theta: Floats) -> Floats:
        kernel = self._kernel(layout.k, layout.shapes[self.parameters[0]][1])
        return (
            kernel.sort_keys(theta)
            if kernel.has("sort_keys")
            else super()._sort_keys(layout, theta)
        )

    def _density(self, layout: Layout, d: int) -> "EncodedDensity":
        return EncodedDensity(self, layout, d, self._kernel(layout.k, d))

    def _on_intervals(self, exact: "EncodedDensity") -> Density:
        """Return the density for censored or truncated rows, given the one for exact rows."""
        raise NotImplementedError


class EncodedDensity(TableDensity):
    """The compiled E-step of a family whose rows are encoded once, before the fit."""

    kernel: EncodedFamily

    def __init__(self, family: Encoded, layout: Layout, d: int, kernel: EncodedFamily) -> None:
        super().__init__(layout, d, kernel)
        self.family, self.sufficient = family, family._is_sufficient

    def encoding(self, sample: Sample) -> Encoding:
        return Encoding(self.family._encoder(self.d), *self.family._values(sample))

    def on_intervals(self) -> Density:
        return self.family._on_intervals(self)

    def kernel_of(self, k: int) -> EncodedFamily:
        return self.kernel.resized(k)


class EncodedSteps(Steps):
    """The EM steps of a family whose rows are encoded once. It binds the kernel to each data set's
    average row, the fixed parameters and the conjugate prior."""

    kernel: EncodedFamily
    density: EncodedDensity
    # For each data set: the sufficient statistics of an average row, or without sufficient
    # statistics the means and then the variances of its points.
    average: Floats

    def __init__(self, family: Encoded, binding: Binding) -> None:
        density = family._density(binding.layout, binding.data_summary.batch.d)
        super().__init__(binding, density, density.kernel)
        self.is_free = None
        if not binding.fixed.keys().isdisjoint(family.parameters):
            self.is_free = np.array([binding.free(name) for name in family.parameters])
        self.exact_em = self.ascends = family._is_sufficient
        single = None
        if not family._is_sufficient:
            self.start_steps = 5  # scoring steps, which come close enough for a start
            self.average = np.concatenate(
                [self.data_summary.mean, self.data_summary.variance], axis=1
            )
        elif family.parameters:
            self.average = average_row(single := self.kernel.resized(1), self.rows)
        else:
            return
        self.kernel.bind(self.average, self.is_free, prior_rows(family, binding.prior), single)
