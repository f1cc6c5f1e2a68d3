"""Hidden Markov random fields: rows on a lattice, whose components follow a Potts model
(NKM 5.3.2).

The likelihood is intractable. The objective is instead the sum of each row's log-density given its
neighbour field (_kernels/vector/field.pxi). While the neighbour fields are held fixed, that is the
likelihood of a mixture whose weights are a multinomial logit of them, which any solver can
maximise. A mean-field sweep then updates the neighbour fields, and the fit is a fixed point of the
two steps.
"""

from typing import Any

import numpy as np

from mixem._kernels.structures.structure import PottsField
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Params, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.data.units import units_of
from mixem.latent.base import Latent, Structure
from mixem.latent.contracts.expectation import rule_out_other_labels
from mixem.latent.lattice import Lattice
from mixem.latent.neighbour_field import MOST_SWEEPS, ORDERING, NeighbourField
from mixem.prior import Prior

_PRIOR_SWEEPS = 300  # the Gibbs sweeps that draw one field of labels from the prior
_SMOOTHINGS = 3  # the rounds of averaging over neighbours that make the points for a start


class Uncoupled(Latent):
    """A Potts field with a coupling of zero. Its rows are independent, but its model is still that
    of a field, with a fixed number of sites."""

    refuses = ("stratified", "window")

    def __init__(self, declared: Structure, rows: int) -> None:
        self.declared, self.rows = declared, rows

    def keyed(self, sample: Sample) -> Sample:
        return sample


class RandomField(Latent):
    """The latent structure of a hidden Potts field, fitted by a mean-field approximation.

    _kernels/structures/potts.pxi has the M-step, and describes the statistics.
    """

    is_fused = is_exchangeable = ascends = False
    has_memory = True
    refuses = Uncoupled.refuses
    _table = PottsField

    def __init__(self, declared: Structure, lattice: Lattice, coupling: float | None) -> None:
        self.declared, self.lattice, self.coupling = declared, lattice, coupling
        self.rows = lattice.count
        # The limit on an estimated coupling. Where regions have clean borders the objective rises
        # for ever with the coupling, and beyond this limit the labels do not improve.
        self.strongest = 2 * ORDERING / lattice.degree

    def guess(self, k: int) -> Params:
        return {"coupling": np.zeros(())} if self.coupling is None else {}

    def n_params(self, k: int, fixed: dict[str, Mask]) -> int:
        is_free = self.coupling is None and "coupling" not in fixed and k > 1
        return super().n_params(k, fixed) + is_free

    def n_statistics(self, k: int) -> int:
        return (k + 1) * (k + 2)

    def new_memory(self) -> NeighbourField:
        return NeighbourField(self.lattice)

    def is_sensitive(self, params: Params) -> Mask:
        """Return a mask of the models whose coupling exceeds half of that at which regions form.

        There, an extrapolated step can eliminate a component.
        """
        found: Mask = abs(self._couplings(params)) * self.lattice.degree > ORDERING / 2
        return found

    @quietly
    def smoothed(self, points: Batch) -> Batch:
        x = np.zeros(points.sample.x.shape[::-1])
        sizes = self.lattice.summed(np.ones(self.lattice.count, np.float32))
        for first in points.bounds[:-1][points.rows == self.rows]:
            rows = slice(first, first + self.lattice.count)
            for column, given in zip(x[:, rows], points.sample.x[rows].T, strict=True):
                column[:] = given
                for _ in range(_SMOOTHINGS):
                    np.divide(self.lattice.summed(column), sizes, out=column)
        return points.recoded(x.T)

    def _couplings(self, params: Params) -> Floats:
        """Return each model's coupling, whether it is estimated or given."""
        given = np.full(params["weights"].shape[:-1], self.coupling or 0.0)
        return np.ravel(params.get("coupling", given))

    def weigh(self, rows: Batch, params: Params, joint: Floats, options: dict[str, Any]) -> Floats:
        """Run the E-step given the neighbour fields: turn log-densities into weighted posteriors.

        It takes two more options: `memory` has each data set's NeighbourField, and `refresh` asks
        for a mean-field sweep on it first.
        """
        sites, couplings = self.lattice.kernel, self._couplings(params)
        if "power" in options:
            joint *= options["power"]
        rule_out_other_labels(rows.sample, joint)
        results = np.empty((rows.count, 1 + self.n_statistics(len(joint))))
        for index, first in enumerate(rows.bounds[:-1].tolist()):
            set_rows = slice(first, first + self.lattice.count)
            model = joint[:, set_rows], np.log(params["weights"][index]), float(couplings[index])
            neighbour_field = options["memory"][index] if "memory" in options else self.new_memory()
            if neighbour_field.states is None:
                neighbour_field.settle(*model, rows.threads)
            if "draws" in options:
                rng = np.random.default_rng(options["seeds"][index])
                for _ in range(min(options["draws"], MOST_SWEEPS)):
                    neighbour_field.draw(*model, rows.threads, rng)
            elif options.get("refresh"):
                neighbour_field.sweep(*model, rows.threads)
            assert neighbour_field.states is not None
            outputs = {n: options[n][set_rows] for n in ("log_density", "label") if n in options}
            results[index] = sites.weigh(
                neighbour_field.states, *model, neighbour_field.reaction, rows.threads,
                hard=options.get("hard", False), **outputs,
            )  # fmt: skip
        if "posterior" in options:
            options["posterior"][:] = joint.T
        if (weight := rows.sample.weight) is not None:
            joint *= weight
            results *= weight[rows.bounds[:-1], None]
        return results

    def draw(self, params: Params, rows: Batch, rng: Random) -> Indices:
        found = []
        with np.errstate(divide="ignore"):
            logs, coupling = np.log(params["weights"]), float(self._couplings(params)[0])
        for _ in units_of(rows).bounds[1:]:
            neighbour_field = self.new_memory()
            for sweep in range(_PRIOR_SWEEPS):
                states = neighbour_field.draw(None, logs, coupling * (sweep > 0), 0, rng)
            found.append(states.argmax(axis=0)[states.any(axis=0)])
        return np.concatenate(found)

    def _kernel(self, fixed: dict[str, Mask], prior: Prior | None, batch: Batch) -> PottsField:
        kernel = super()._kernel(fixed, prior, batch)
        assert isinstance(kernel, PottsField)
        if self.coupling is None:
            kernel.set_coupling("coupling" not in fixed, self.strongest)
        return kernel
