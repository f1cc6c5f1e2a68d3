"""The constants of the stopping rule and the line search's backtracking factor, for Python."""
import numpy as np

from mixem._kernels.engine.bfgs cimport shortening

flat, coincident, rounding = flat_factor(), coincident_within(), sum_rounding()
probe_iterations = PROBE_ITERATIONS


def shortenings(promised, gain):
    """Return the backtracking factor on the length of each rejected step.

    `promised` is the gain that each step's slope predicted, and `gain` is its actual gain.
    """
    return np.array([shortening(a, b) for a, b in zip(promised, gain, strict=True)])
