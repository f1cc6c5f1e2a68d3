"""What a latent structure needs if its weights or transitions are regressions."""

import numpy as np

from mixem._support.types import Floats, Params
from mixem.data.batch import Batch
from mixem.data.sample import Sample


class Concomitants:
    """The members that only a structure with concomitants overrides.

    - `encode`: the sample with a design matrix in place of its concomitants.
    - `summary`, `n_summary`: what a fit must know about each whole data set.
    - `covariate_means`, `scales`, `set_ridge`: aids to accurate standard errors.
    """

    n_summary = 0  # the number of columns that `summary` returns

    def encode(self, sample: Sample) -> Sample:
        """Return the sample with its fields in the form that `weigh` takes, such as a design
        matrix."""
        return sample

    def summary(self, batch: Batch) -> Floats:
        """Return the numbers `(sets, n_summary)` that a fit must know about each whole data set,
        such as the concomitants' means.

        `weigh` receives them as `params["summary"]`, and leaves room for them at the end of its
        statistics.
        """
        return np.zeros((batch.count, 0))

    def covariate_means(self, summary: Floats) -> Params:
        """Return the concomitants' means from one data set's summary, for each coefficient
        parameter with an intercept. The predictor is best determined at those means."""
        return {}

    def scales(self, statistics: Floats, scales: Params) -> None:
        """Set the scales of the structure's parameters in place, where the default of 1 does not
        fit.

        A scale is the size of a change that alters the model noticeably.
        """

    def set_ridge(self, ridge: float) -> None:
        """Add the information of `ridge` average rows where PRECONDITION inverts that of
        coefficients, like a family's `Binding.ridge`. It matters only if `may_diverge` is set."""
