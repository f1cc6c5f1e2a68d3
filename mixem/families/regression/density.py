"""The E-step of a mixture of regressions, which _kernels/families/regression.pyx computes."""

from collections.abc import Callable

import numpy as np

from mixem._kernels.families.regression import RegressionFamily
from mixem._support import interruptible
from mixem._support.layout import Layout
from mixem._support.types import Floats, Mask
from mixem.data.sample import Sample
from mixem.families.density import Density
from mixem.families.gaussian.centers import CenteredDensity
from mixem.families.regression.intervals import OnIntervals, OnPositiveCounts
from mixem.families.regression.links import CensoredNormal, Link
from mixem.families.table_density import Encoding, TableDensity


class RegressionDensity(TableDensity):
    """The E-step of regression components. An encoded row holds the covariates, the response, and
    the trials or exposure."""

    kernel: RegressionFamily

    def __init__(
        self,
        layout: Layout,
        link: Link,
        design: Callable[[Sample], Floats],
        intercept: bool,
        is_shared: Mask,
    ) -> None:
        self.link, self.design, self.intercept, self.is_shared = link, design, intercept, is_shared
        # The M-step may need an eigendecomposition for each component.
        self.is_wide = 10.0 * layout.k * len(is_shared) ** 3 >= interruptible.LONG_WORK
        super().__init__(layout, 1, self.kernel_of(layout.k))

    def kernel_of(self, k: int) -> RegressionFamily:
        return RegressionFamily(k, self.intercept, self.link.formula, self.is_shared)

    def encoding(self, sample: Sample) -> Encoding:
        encoder = self.link.encoder(len(self.is_shared) - self.intercept)
        return Encoding(encoder, sample.x, self.link.given_sizes(sample), self.design(sample))

    def on_intervals(self) -> Density:
        k, p = self.k, len(self.is_shared) - self.intercept
        is_information = np.zeros((k, (self.width - 1) // k - 1), bool)
        # The products in the coefficients' information.
        is_information[:, 1 + p : 2 + p * (p + 2)] = True
        is_information[:, 3 + p * (p + 2) :] = True
        kind = OnIntervals if "upper" in self.link.cuts else OnPositiveCounts
        return kind(self, np.r_[np.zeros(1 + k, bool), is_information.ravel()])


class NormalRegressionDensity(RegressionDensity, CenteredDensity):
    """The E-step of normal regressions. Its statistics are moments of the covariates and the
    response together, which suffice for least squares."""

    @property
    def center_size(self) -> int:
        return len(self.is_shared) - self.intercept + 1

    def on_intervals(self) -> Density:
        """Return the density for censored rows. It serves only for predictions, since its
        statistics are not those of least squares."""
        link = CensoredNormal(self.link.family)
        return RegressionDensity(
            self.layout, link, self.design, self.intercept, self.is_shared
        ).on_intervals()
