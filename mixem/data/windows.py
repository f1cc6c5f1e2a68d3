"""What the families and the latent structures both need to know of windows."""

from typing import Any

import numpy as np

from mixem._support.types import Floats, Mask
from mixem.data.sample import Sample

# Of another component's chance to be seen. Below this, a weight stands for over a thousand rows for
# each one seen. A component of counts goes there when it has only the window's first value.
_UNSEEN = 1e-3
UNSEEN_CAUSE = (
    "nearly all of some component's rows would be outside the window, so the weights have no "
    "estimate: try a lower k, or a PointMass at the window's end"
)


def are_unseen(log_chances: Floats) -> Mask:
    """From (models, k), each up to a constant."""
    found: Mask = log_chances < np.fmax.reduce(log_chances, axis=1, keepdims=True) + np.log(_UNSEEN)
    return found


def within(sample: Sample, window: tuple[Any, Any] | None) -> Floats:
    """(2, n): each row's ends, cut to the window. A blank row fills it."""
    first, last = window or (-np.inf, np.inf)
    low = sample.x[:, 0].astype(float)
    high = low if sample.upper is None else sample.upper
    ends = np.array([np.fmax(low, first), np.fmin(high, last)])
    if window is not None:
        np.copyto(ends, low, where=low == high)
    return ends
