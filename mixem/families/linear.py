"""What the families on the linear kernel share (RW 5.1)."""

from abc import abstractmethod
from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.types import Floats, Indices
from mixem.data.batch import Batch
from mixem.families.base import Family
from mixem.families.density import CompiledDensity, Density, Model
from mixem.prior import Prior

# For a coefficient of -inf, which times a statistic of zero must give zero.
IMPOSSIBLE = -1e200
_RULED_OUT = -1e100
SHRINKAGE = 0.1


class LinearKernel(CompiledDensity):
    """A model is an offset and the coefficients (k, ...) of the statistics."""

    sufficient = True
    coefficients: tuple[int, ...]  # their shape in one component

    @abstractmethod
    def sums(
        self, rows: Batch, sets: Indices, model: Model, moments: str, options: dict[str, Any]
    ) -> Floats:
        """A sweep, with any number of components."""

    def run(
        self, rows: Batch, sets: Indices, model: Model, statistics: bool, options: dict[str, Any]
    ) -> Floats:
        results = self.sums(rows, sets, model, "sums" if statistics else "counts", options)
        if options.get("stage") in ("densities", "first densities"):
            joint = options["by_component"]
            joint[joint < _RULED_OUT] = -np.inf
        results[results[:, 0] < _RULED_OUT, 0] = -np.inf
        return results

    def sweep(
        self, rows: Batch, sets: Indices, model: Model, *, statistics: bool = True, **options: Any
    ) -> Floats:
        """Outputs by row must tell an impossible row from a very unlikely one."""
        if statistics or not (model[1] == IMPOSSIBLE).any():
            return super().sweep(rows, sets, model, statistics=statistics, **options)
        return Density.sweep(self, rows, sets, model, statistics=False, **options)

    def average_row(self, rows: Batch) -> Floats:
        """Each set's statistics per row, in the shape of a model's coefficients with k = 1."""
        flat = [np.zeros((rows.count, 1)), np.zeros((rows.count, 1, *self.coefficients))]
        sets = np.arange(rows.count)
        totals = rows.total(lambda own: self.sums(own.unlabelled(), sets, flat, "sums", {}))
        return (totals[:, 2:] / totals[:, 1:2]).reshape(flat[1].shape)


def prior_rows(family: Family, prior: Prior | None) -> float:
    """How many average rows the conjugate prior gives each component."""
    if prior is None:
        return 0.0
    for name in prior._settings:
        checks.one_of(f"a setting of the prior of {family!r}", name, ["shrinkage"])
    given = prior._settings.get("shrinkage", np.array(SHRINKAGE))[()]
    return checks.number("the prior's shrinkage", given, 0)
