"""The M-step of a latent structure that is bound to a batch of data sets."""

from typing import Any, Self

import numpy as np

from mixem._kernels.structures.structure import CompiledStructure, IndependentRows
from mixem._support.immutable import copied
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.latent.contracts.expectation import Expectation
from mixem.prior import Prior


class Maximization(Expectation):
    """The M-step of a structure. Each method writes only the structure's entries of `theta`.

    - `bound`, `layout`, `kernel`: a copy for a batch, its layout, and its table of operations.
    - `_kernel`: how that table is made. It takes the place of the next four methods.
    - `maximize`, `ascends`: the M-step, and whether it never lowers the objective.
    - `score`: the gradient of the objective.
    - `precondition`: multiplication by the inverse complete-data information.
    - `constrain`: the return to valid parameters after a solver's step.
    - `counts`, `simplex`: the counts from which the weights are estimated, and their plain M-step.

    `theta` has a parameter vector for each model, and `sets` has the number of each model's data
    set. A row of `statistics` has the k counts, and then whatever else `weigh` has summed.
    """

    layout: Layout
    kernel: CompiledStructure  # _kernels/structures/structure.pxd has its contract
    ascends = True  # the M-step never lowers the objective
    _table = IndependentRows  # the class of the default kernel
    _prior: Floats | None  # the pseudo-counts of the Dirichlet prior
    _free: Mask | None  # the mixing weights that are estimated, or None for all

    def bound(
        self, layout: Layout, fixed: dict[str, Mask], prior: Prior | None, batch: Batch
    ) -> Self:
        """Return a copy that has a kernel for this layout, fixed parameters, prior and batch."""
        bound = copied(self)
        bound.layout, bound._free = layout, ~fixed["weights"] if "weights" in fixed else None
        bound.kernel = bound._kernel(fixed, prior, batch)
        return bound

    def _kernel(
        self, fixed: dict[str, Mask], prior: Prior | None, batch: Batch
    ) -> CompiledStructure:
        """Create the structure's compiled table of operations, for these constraints and data."""
        k, free = self.layout.k, self._free
        self._prior = (
            None if prior is None else prior._extra_counts(k) * (1 if free is None else free)
        )
        # (sets, k): the weight of the stratified rows, which do not inform the mixing weights
        # (RW 4.2).
        strata = None
        if batch.sample.stratified is not None:
            observed = batch.mapped(self.observations)
            strata = observed.total(lambda rows: rows.sizes_by(rows.sample._strata, k))
        return self._table(k, self.layout.size, self.n_statistics(k), free, self._prior, strata)

    def _apply(self, operation: str, sets: Indices, statistics: Floats, **arrays: Any) -> None:
        self.kernel.apply(operation, sets, statistics=np.ascontiguousarray(statistics), **arrays)

    def maximize(self, sets: Indices, theta: Floats, statistics: Floats, update: Floats) -> None:
        """Run the M-step, and write the structure's new parameters into `update`."""
        self._apply("maximize", sets, statistics, theta=theta, update=update)

    def score(self, sets: Indices, theta: Floats, statistics: Floats, score: Floats) -> None:
        """Write the objective's gradient in the structure's parameters into `score`, projected onto
        the constraints."""
        self._apply("score", sets, statistics, theta=theta, vector=score)

    def precondition(
        self, sets: Indices, theta: Floats, statistics: Floats, vector: Floats
    ) -> None:
        """Multiply the structure's entries of `vector` by the inverse complete-data information, in
        place. Applied to the score, this gives EM's step."""
        self._apply("precondition", sets, statistics, theta=theta, vector=vector)

    def constrain(self, theta: Floats, near: Floats) -> None:
        """Move the structure's parameters back within their constraints, in place, after a solver's
        step from `near`."""
        self.kernel.apply("constrain", np.zeros(len(theta), np.intp), theta=near, vector=theta)

    def counts(self, sets: Indices, statistics: Floats) -> Floats:
        """Return the counts `(models, k)` from which the weights are estimated, including the
        prior's pseudo-counts."""
        counts = np.empty((len(statistics), self.layout.k))
        self._apply("counts", sets, statistics, counts=counts)
        return counts

    @property
    def simplex(self) -> CompiledStructure:
        """A kernel that estimates the mixing weights from k plain counts, without a prior or
        strata."""
        k = self.layout.k
        return IndependentRows(k, self.layout.size, k, self._free, None, None)
