"""The E-step of a compiled family. _kernels/families/family.pxd has the contract."""

from typing import Any

import numpy as np

from mixem._kernels.families.family import CompiledFamily
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices
from mixem.data.batch import Batch
from mixem.families.density import Density, Finish, Model


class TableDensity(Density):
    """A model is the offsets, and the rest of the kernel's coefficients."""

    is_compiled = True
    skips_missing = False  # its kernel must be told whether the encoded rows have NaN

    def __init__(self, layout: Layout, d: int, kernel: CompiledFamily) -> None:
        super().__init__(layout, d)
        self.kernel, self.width = kernel, kernel.statistics_size

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        coefficients = np.empty((len(theta), self.kernel.coefficient_size))
        theta = np.ascontiguousarray(theta)
        self.guarded(self.kernel.apply)(
            "prepare", sets, flag=given, theta=theta, coefficients=coefficients
        )
        return [coefficients[:, : self.k].copy(), coefficients[:, self.k :]]

    def kernel_of(self, k: int) -> CompiledFamily:
        """For sparse EM, if it is `sufficient`: a kernel that sweeps so many components."""
        raise NotImplementedError

    def some(self, model: Model, components: Indices) -> Model:
        """From one model, one for each row of `components` that has only those."""
        return [part.reshape(self.k, -1)[components].reshape(len(components), -1) for part in model]

    def run(
        self, rows: Batch, sets: Indices, model: Model, statistics: bool, options: dict[str, Any]
    ) -> Floats:
        """A sweep without the log base, under a model with any number of components."""
        k = model[0].shape[1]
        kernel = self.kernel if k == self.k else self.kernel_of(k)
        coefficients = np.empty((len(sets), kernel.coefficient_size))
        np.concatenate(model, axis=1, out=coefficients[:, : sum(part.shape[1] for part in model)])
        return kernel.sweep(
            rows.table, sets, coefficients, rows.threads, statistics=statistics,
            has_missing=self.skips_missing and rows.gaps, **options,
        )  # fmt: skip

    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        if "log_base" in rows.extras:
            options |= {"log_base": rows.extras["log_base"], "total_log_base": rows.log_base}
        results = self.run(rows, sets, model, statistics, options)
        return results if statistics else results[:, :1]

    def add_joint(self, rows: Batch, model: Model, joint: Floats) -> Finish:
        sets = np.arange(rows.count)
        self.sweep(rows, sets, model, statistics=False, by_component=joint, stage="densities")

        def finish(posterior: Floats) -> Floats:
            results = self.sweep(rows, sets, model, by_component=posterior, stage="statistics")
            results[:, 0] = 0  # in place of the log base, which may be -inf
            return results

        return finish
