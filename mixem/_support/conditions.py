"""The ways in which an optimum can be irregular, and the one rule for what follows from each.

==========================  ============  =========================================================
kind                        status        standard errors
==========================  ============  =========================================================
on the boundary of a range  "converged"   NaN for that parameter. The others take it as known.
no finite, unique estimate  "degenerate"  NaN for what is involved, and kept for the rest.
no part in the likelihood   "converged"   NaN for those parameters, and the fit warns of them.
==========================  ============  =========================================================

Each component of a fit has one of the conditions below. Pickles hold their numbers.
"""

from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats, Mask

# The search knows these, and _kernels/engine/assessment.pxd has the same numbers.
REGULAR = 0
COLLAPSED = 1  # its variance is down to the limit of the arithmetic
EMPTY = 2
ON_FLOOR = 3  # it would collapse but for a least variance
# The likelihood is bounded, but is greatest at no finite, or no unique, value of some of its
# parameters, or of those of the latent structure. That is no fault of the start, so the search
# ignores them.
UNDETERMINED = 4
WEIGHTS_UNDETERMINED = 5
SPURIOUS = 6  # it is very narrow, on a few rows
# From this one on, a fit has converged, but it warns.
ZERO_VARIANCE = 7
UNIDENTIFIED = 8  # some of its parameters play no part in the likelihood

# With these, the log-likelihood is the supremum near the fit. With the others it depends on a floor
# or on where the fit stopped.
BOUNDED = (REGULAR, UNDETERMINED, WEIGHTS_UNDETERMINED, ZERO_VARIANCE, UNIDENTIFIED)

# A probability or a rate that accounts for fewer events than this is on the boundary. Its distance
# from the end of its range is then a tenth of its standard error, which no data set can resolve.
FEWEST_EVENTS = 0.01


ON_BOUNDARY = "the estimate is on the boundary, at the edge of the range"
# Of some terms, and of "covariates" or "concomitants".
DEPENDENT = (
    "the coefficient of {} is not identified, as the {} are constant or linearly dependent, or a "
    "level has no rows: drop a column or the unused level"
)
SEPARATION = (
    "has no finite estimate, as the {} separate the {} perfectly, or a level has no events: drop "
    "the column, or merge the level with another"
)


class Finding(NamedTuple):
    """Parameters without an ordinary estimate."""

    entries: Mask  # over a theta
    text: str  # which names them, the cause and the remedy


def shares_on_boundary(shares: Floats, trials: Floats, is_free: Mask | bool = True) -> Mask:
    """Of probabilities that sum to one along the last axis, and were estimated from so many trials:
    those at zero, and one that is left at one by the others. Without trials none is."""
    is_free = np.broadcast_to(is_free, shares.shape)
    at_zero = is_free & (shares * trials < FEWEST_EVENTS) & (trials > 0.5)
    is_last = (is_free & ~at_zero).sum(axis=-1, keepdims=True) == 1
    found: Mask = at_zero | (is_free & is_last & at_zero.any(axis=-1, keepdims=True))
    return found
