"""The conditions that make an optimum irregular, and their effect on statuses and standard errors.

==========================  ============  =========================================================
kind of estimate            status        standard errors
==========================  ============  =========================================================
on the boundary of a range  "converged"   NaN for that parameter. The others treat it as known.
not finite, or not unique   "degenerate"  NaN for the parameters involved, and kept for the rest.
absent from the likelihood  "converged"   NaN for those parameters, and the fit warns about them.
==========================  ============  =========================================================

Each component of a fit has one of the conditions below. Pickles store their numeric codes.
"""

from typing import NamedTuple

from mixem._support.types import Mask

# The search takes these four into account. _kernels/engine/assessment.pxd has the same codes.
REGULAR = 0
COLLAPSED = 1  # the component's variance has shrunk to the limit of floating-point precision
EMPTY = 2
ON_FLOOR = 3  # the component would collapse without the variance floor
# The likelihood is bounded, but has no finite or no unique maximizer in some parameters of the
# component (UNDETERMINED) or of the latent structure (WEIGHTS_UNDETERMINED). The starting point is
# not the cause, so the search ignores these conditions.
UNDETERMINED = 4
WEIGHTS_UNDETERMINED = 5
SPURIOUS = 6  # the component is very narrow and covers only a few rows
# With a condition from ZERO_VARIANCE on, the status is "converged", but the fit issues a warning.
ZERO_VARIANCE = 7
UNIDENTIFIED = 8  # some of the component's parameters do not affect the likelihood

# Under these conditions, the log-likelihood is the supremum near the fit. Under the others it
# depends on a variance floor or on where the iterations stopped.
BOUNDED = (REGULAR, UNDETERMINED, WEIGHTS_UNDETERMINED, ZERO_VARIANCE, UNIDENTIFIED)

# A probability or a rate whose expected number of events is below FEWEST_EVENTS is on the boundary.
# Its distance from the end of its range is then a tenth of its standard error, which no data set
# can resolve.
FEWEST_EVENTS = 0.01


ON_BOUNDARY = "the estimate is on the boundary, at the edge of the range"
# Message templates. DEPENDENT takes a list of terms, and then "covariates" or "concomitants".
# SEPARATION takes one of those two words, and then the name of what they separate.
DEPENDENT = (
    "the coefficient of {} is not identified, as the {} are constant or linearly dependent, or a "
    "level has no rows: drop a column or the unused level"
)
SEPARATION = (
    "has no finite estimate, as the {} separate the {} perfectly, or a level has no events: drop "
    "the column, or merge the level with another"
)


class Finding(NamedTuple):
    """A set of parameters that have no regular estimate, with the message that explains why."""

    entries: Mask  # a mask over the parameter vector
    text: str  # names the parameters, the cause and the remedy
