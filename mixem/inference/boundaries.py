"""The boundaries of all the mixtures in a batch."""

from numpy.typing import ArrayLike

from mixem._support.types import Floats
from mixem.fitting.results.fits import Fits
from mixem.models.boundaries import find_boundaries


def batch_boundaries(
    fits: Fits, *, exposure: ArrayLike | None = None, trials: ArrayLike | None = None
) -> Floats:
    """`(sets, most boundaries)`: each set's `Mixture.boundaries`, padded with NaN.

    `exposure` and `trials` are one number, or one for each set. No rows are read.

    Code in `fitting/` may not import this layer, so it calls `find_boundaries` in the same way.
    """
    options, outcome = fits._options, fits._outcome
    d = outcome.floor.shape[1]  # which has an entry for each column
    return find_boundaries(
        options.specification, d, outcome.theta, options.threads, exposure=exposure, trials=trials
    )
