"""The matrix of known component densities: validation, and the likelihood of mixing weights."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixem._kernels.nonparametric.known import KnownTable
from mixem._support.types import Floats
from mixem.data.convert.arrays import place
from mixem.data.convert.tables import as_numbers
from mixem.data.fields import frequencies


class Evaluation(NamedTuple):
    """Mixing weights together with their log-likelihood, gradient and row densities.

    The log-likelihood and densities refer to rows scaled so that their largest entry is one.
    """

    weights: Floats
    log_likelihood: float  # of the scaled rows
    gradient: Floats  # sum_i weight_i L_ij / density_i - total row weight (PL 5.1)
    density: Floats  # each row's mixture density; 1 for a row of weight zero


class Likelihood:
    """A validated, dense or sparse (n, m) matrix of each row's density under each component.

    The kernels scale each row so that its largest entry is one. Adding `log_scale` to their
    log-likelihood undoes that scaling.
    """

    def __init__(self, matrix: Any, weight: ArrayLike | None, logs: bool, threads: int) -> None:
        self.sparse, self.logs = hasattr(matrix, "tocsr"), logs
        if self.sparse:
            self.matrix, self.columns = _canonical(matrix, logs), None
            stored: Any = (
                np.ascontiguousarray(self.matrix.data, float),
                np.ascontiguousarray(self.matrix.indices, np.int32),
                np.ascontiguousarray(self.matrix.indptr, np.int64),
                self.matrix.shape[1],
            )
        else:
            self.matrix, self.columns, _, flat, _ = as_numbers(matrix, "likelihood")
            if flat:
                raise ValueError(
                    "likelihood must have shape (n, m), with a column for each component"
                )
            stored = self.matrix
        self.n, self.m = map(int, self.matrix.shape)
        if not self.n * self.m:
            raise ValueError(f"likelihood has no {'columns' if self.n else 'rows'}")
        self._weigh(weight)
        top = np.empty(self.n)
        self.table = KnownTable(stored, self.weight, logs, top, threads)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_top = top if logs else np.log(top)
        if self.weight is not None:
            log_top = np.where(self.weight > 0, log_top, 0)
        if not np.isfinite(log_top).all():
            raise ValueError(self._invalid_row_message(int(np.isfinite(log_top).argmin())))
        self.log_scale = self.summed(log_top)  # what the scaling subtracts from the log-likelihood

    def _weigh(self, weight: ArrayLike | None) -> None:
        """Validate the row weights, and set their `total` and the `unit` that scales `tol`."""
        self.weight = None if weight is None else frequencies(weight, self.n)
        self.positive_rows = (
            np.arange(self.n) if self.weight is None else np.flatnonzero(self.weight)
        )
        if not len(self.positive_rows):
            raise ValueError("every weight is zero")
        self.total = float(self.n if self.weight is None else self.weight.sum())
        if not 1e-30 < self.total < 1e30:
            raise ValueError(f"weight must sum to between 1e-30 and 1e30, not {self.total:g}")
        self.unit = min(self.total / len(self.positive_rows), 1.0)

    def _invalid_row_message(self, row: int) -> str:
        """Return the error message for a row with an invalid entry, or with only zero densities."""
        values = self.matrix[[row]].toarray()[0] if self.sparse else self.matrix[row]
        bad = ~((values < np.inf) & (values >= (-np.inf if self.logs else 0)))
        if not bad.any():
            return f"row {row} of likelihood has zero density under every component"
        demand = "be finite or -inf" if self.logs else "be finite and not negative"
        hint = "" if self.logs or not values[bad.argmax()] < 0 else ": for logs, pass log=True"
        where = place((row, int(bad.argmax())), self.columns)
        return f"likelihood must {demand}, but {where} is {values[bad.argmax()]}{hint}"

    def summed(self, values: Floats) -> float:
        """Return the sum of one value per row, weighted by the row weights."""
        return float((values if self.weight is None else values * self.weight).sum())

    def evaluate(self, weights: Floats) -> Evaluation:
        """Compute the log-likelihood, gradient and row densities at the given mixing weights."""
        density = np.empty(self.n)
        log_likelihood, sums = self.table.sweep(weights, density)
        return Evaluation(weights, log_likelihood, sums - self.total, density)


def _canonical(matrix: Any, logs: bool) -> Any:
    """Validate a sparse density matrix, and return it in CSR form without duplicate entries."""
    if logs:
        raise ValueError("a sparse likelihood cannot hold logs, since its absent entries are zeros")
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"likelihood must be a real (n, m) matrix, not {matrix.shape} {matrix.dtype}"
        )
    if matrix.shape[1] >= 2**31:
        raise ValueError("likelihood has more than the limit of 2**31 - 1 columns")
    rows = matrix.tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows
