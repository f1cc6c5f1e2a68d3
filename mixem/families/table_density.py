"""The E-step of a compiled family. _kernels/families/family.pxd has the contract."""

from typing import Any, NamedTuple

import numpy as np

from mixem._kernels.families.encoded import RowEncoder
from mixem._kernels.families.family import CompiledFamily
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.density import Density, Finish, Model


class Encoding(NamedTuple):
    """A row encoder with the arguments to call it on: see _kernels/families/encoded.pxd."""

    encoder: RowEncoder
    x: Array
    sizes: Floats | None = None  # the trials or exposure
    table: Array | None = None  # the covariates or error variances


class TableDensity(Density):
    """A Density that calls a compiled family's table of operations, its `kernel`.

    A prepared model is two arrays: the k offsets, and the rest of the kernel's coefficients.
    """

    is_compiled = True
    skips_missing = False  # the kernel handles NaN in the encoded rows, and must be told of any

    def __init__(self, layout: Layout, d: int, kernel: CompiledFamily) -> None:
        super().__init__(layout, d)
        self.kernel, self.width = kernel, kernel.statistics_size

    def encoding(self, sample: Sample) -> Encoding | None:
        """Return the encoder and its arguments, or None if the kernel sweeps the raw values."""
        return None

    def encode(self, batch: Batch) -> Batch:
        if (encoding := self.encoding(batch.sample)) is None:
            return batch
        x, log_base = encoding.encoder.encode(
            encoding.x, encoding.sizes, batch.threads, encoding.table
        )
        return batch.recoded(x) if log_base is None else batch.recoded(x, log_base=log_base)

    def _converted(self, theta: Floats, operation: str) -> Floats:
        """Apply the kernel's change of coordinates to a copy of theta, if it has that operation."""
        if not self.kernel.has(operation):
            return theta
        theta = np.array(theta, order="C")
        self.kernel.apply(operation, np.zeros(len(theta), np.intp), theta=theta)
        return theta

    def working(self, theta: Floats) -> Floats:
        return self._converted(theta, "to_working")

    def public(self, theta: Floats) -> Floats:
        return self._converted(theta, "to_public")

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        coefficients = np.empty((len(theta), self.kernel.coefficient_size))
        theta = np.ascontiguousarray(theta)
        self.guarded(self.kernel.apply)(
            "prepare", sets, flag=given, theta=theta, coefficients=coefficients
        )
        return [coefficients[:, : self.k].copy(), coefficients[:, self.k :]]

    def kernel_of(self, k: int) -> CompiledFamily:
        """Return a kernel of the same family for k components. Sparse EM needs it to sweep a subset
        of the components, if the density is `sufficient`."""
        raise NotImplementedError

    def some(self, model: Model, components: Indices) -> Model:
        """Restrict one prepared model to subsets of its components, one for each row of
        `components`."""
        return [part.reshape(self.k, -1)[components].reshape(len(components), -1) for part in model]

    def run(
        self, rows: Batch, sets: Indices, model: Model, statistics: bool, options: dict[str, Any]
    ) -> Floats:
        """Run the kernel's sweep for prepared models with any number of components.

        The log base, which is the part of the log-density without parameters, is left out unless
        `options` has it.
        """
        k = model[0].shape[1]
        kernel = self.kernel if k == self.k else self.kernel_of(k)
        coefficients = np.empty((len(sets), kernel.coefficient_size))
        np.concatenate(model, axis=1, out=coefficients[:, : sum(part.shape[1] for part in model)])
        return kernel.sweep(
            rows.table, sets, coefficients, rows.threads, statistics=statistics,
            has_missing=self.skips_missing and rows.has_missing, **options,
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
            results[:, 0] = 0  # discard the total log base, which may be -inf
            return results

        return finish
