"""The E-step of a latent structure, and its simulation."""

from typing import Any

import numpy as np

from mixem._support.types import Floats, Indices, Mask, Params, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.latent.contracts.units import UnitRules


class Expectation(UnitRules):
    """The distribution of the rows' components. A new structure usually defines the first three.

    - `is_fused`, `weigh`: set the first to False, and write the E-step as the second.
    - `n_statistics`, `is_sufficient`: how many statistics `weigh` returns, and what they serve.
    - `draw`: the simulation of the rows' components.
    - `log_weights`: each row's log prior probabilities.
    - `row_work`: the rough cost of one row.
    - `has_memory`, `new_memory`, `is_sensitive`: state that is kept from one E-step to the next.
    """

    # The E-step is part of the family's compiled sweep, so `weigh` is not called.
    is_fused = True
    is_sufficient = True  # the statistics serve an M-step at any parameters
    # The E-step continues from a state that the previous E-step left, and the fit is approximate.
    has_memory = False

    def weigh(self, rows: Batch, params: Params, joint: Floats, options: dict[str, Any]) -> Floats:
        """Run the E-step: turn log-densities `(k, rows)` into posteriors times row weights, in
        place.

        Returns a row for each data set: its log-likelihood, and then its statistics. The data sets
        hold whole units, and `params` has a model for each. `options` are as in `Batch.posteriors`.
        """
        return rows.posteriors(joint, np.log(params["weights"]), options)

    def n_statistics(self, k: int) -> int:
        """Return the number of statistics that `weigh` returns for each data set, after its
        log-likelihood."""
        return k

    def draw(self, params: Params, rows: Batch, rng: Random) -> Indices:
        """Draw a component for each row under one model. The rows hold whole units."""
        weights, strata = params["weights"], self.observations(rows).sample._strata
        return np.where(strata >= 0, strata, rng.choice(len(weights), len(strata), p=weights))

    def log_weights(self, rows: Batch, params: Params) -> Floats:
        """Return each row's log prior probabilities of the components, as `(k, rows)`, up to a
        constant for each row. `params` has a model for each data set."""
        return np.log(params["weights"]).T.repeat(rows.rows, axis=1)

    def row_work(self, k: int) -> float:
        """Return a rough count of the operations of the structure's E-step, for one row and
        component."""
        return 0

    def new_memory(self) -> Any:
        """Create the state that one run keeps from one E-step to the next, if `has_memory` is
        set."""

    def is_sensitive(self, params: Params) -> Mask:
        """Return a mask of the models whose kept state reacts strongly to a change in the
        parameters, so that a solver should not extrapolate. It matters only if `has_memory` is set.
        """
        return np.zeros(len(params["weights"]), bool)


def rule_out_other_labels(sample: Sample, joint: Floats) -> None:
    """Set each labelled row's log-density to -inf under every component except its label, in
    place."""
    if (label := sample.label) is not None:
        joint[(label >= 0) & (label != np.arange(len(joint))[:, None])] = -np.inf
