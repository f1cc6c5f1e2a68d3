"""The E-step of continuous values that are known only to lie in intervals."""

import numpy as np

from mixem._kernels.families.family import CompiledFamily
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem.data.batch import Batch
from mixem.families.table_density import TableDensity


class OnIntervals(TableDensity):
    """The E-step of one continuous column on censored rows `(low, high)`. A row is exact if low ==
    high.

    `is_positive` says that the support begins at zero, and `on_logs` that the kernel takes the
    logarithms of the ends.
    """

    def __init__(
        self, layout: Layout, kernel: CompiledFamily, *, is_positive: bool, on_logs: bool
    ) -> None:
        super().__init__(layout, 1, kernel)
        self.is_positive, self.on_logs = is_positive, on_logs

    @quietly
    def encode(self, batch: Batch) -> Batch:
        """Encode each interval as its two ends and its width, for _kernels/vector/intervals.pxi.

        On the log scale the width is log1p((high - low) / low), and an exact row has the Jacobian
        term -log(x) as its log base. An impossible row has a log base of -inf.
        """
        low, high = batch.sample.x.T
        is_exact, is_possible = low == high, (low < np.inf) & (high > -np.inf)
        if self.is_positive:
            is_possible &= (high > 0) | (is_exact & (high == 0) & (not self.on_logs))
            low = np.maximum(low, 0)
        columns = np.array([low, high, high - low])
        if self.on_logs:
            columns[2] = np.log1p(columns[2] / low)
            np.log(columns[:2], out=columns[:2])
        log_base = np.where(is_exact & self.on_logs, -columns[0], 0)
        if not is_possible.all():
            columns[:, ~is_possible], log_base[~is_possible] = 0, -np.inf
        return batch.recoded(columns.T, log_base=log_base)
