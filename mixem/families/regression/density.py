"""The rows of regressions, as _kernels/families/regression.pyx sweeps them."""

from collections.abc import Callable

import numpy as np

from mixem._kernels.families.regression import RegressionFamily
from mixem._support import interruptible
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Mask
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.gaussian.centers import CenteredDensity
from mixem.families.regression.links import Link
from mixem.families.table_density import TableDensity


class RegressionDensity(TableDensity):
    """A row is its covariates, its response, and its trials or exposure."""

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

    def working(self, theta: Floats) -> Floats:
        """A negative binomial response is fitted in its dispersion 1 / size."""
        if "size" not in self.layout.slices:
            return theta
        return np.hstack([theta[:, : -self.k], 1 / theta[:, -self.k :]])

    public = working

    @quietly
    def encode(self, batch: Batch) -> Batch:
        y, sizes, counted, outside = self.link.family._cells(batch.sample)
        sizes = np.ones(1) if sizes is None else sizes[:, 0]
        y = y[:, 0] if counted is None else np.where(counted, y, 1)[:, 0]
        design = self.design(batch.sample)
        columns = np.empty((design.shape[1] + 2, len(y)))  # which the kernel need not transpose
        columns[:-2], columns[-1] = design.T, sizes
        columns[-2], log_base = self.link.encoded(y, sizes)
        if counted is not None and outside is not None:
            columns[-2:, ~counted[:, 0]] = 0
            log_base = np.where(counted[:, 0], log_base, np.where(outside, -np.inf, 0))
        return batch.recoded(columns.T, log_base=log_base)


class NormalRegressionDensity(RegressionDensity, CenteredDensity):
    """A row is its covariates and its response."""

    @property
    def center_size(self) -> int:
        return len(self.is_shared) - self.intercept + 1

    def encode(self, batch: Batch) -> Batch:
        columns = np.empty((self.center_size, len(batch.sample)))
        columns[:-1], columns[-1] = self.design(batch.sample).T, batch.sample.x[:, 0]
        return batch.recoded(columns.T)
