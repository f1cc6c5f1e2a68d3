"""Helpers for truncation windows that the families and the latent structures share."""

from typing import Any

import numpy as np

from mixem._support.types import Floats, Mask
from mixem.data.sample import Sample

# A component counts as unseen if its probability of falling in the window is below this fraction of
# the largest such probability. Its weight then represents over a thousand rows for each observed
# one. A component of counts reaches this state when its only observed value is the window's first.
_UNSEEN = 1e-3
UNSEEN_CAUSE = (
    "nearly all of some component's rows would be outside the window, so the weights have no "
    "estimate: try a lower k, or a PointMass at the window's end"
)


def are_unseen(log_probabilities: Floats) -> Mask:
    """Return a mask of the components that are almost entirely outside the truncation window.

    `log_probabilities` (models, k) holds each component's log probability of falling in the window,
    up to an additive constant for each model.
    """
    found: Mask = log_probabilities < np.fmax.reduce(
        log_probabilities, axis=1, keepdims=True
    ) + np.log(_UNSEEN)
    return found


def within(sample: Sample, window: tuple[Any, Any] | None) -> Floats:
    """Return the low and high ends (2, n) of each row's interval, clipped to the window.

    A missing value spans the whole window. An exact value is not clipped.
    """
    first, last = window or (-np.inf, np.inf)
    low = sample.x[:, 0].astype(float)
    high = low if sample.upper is None else sample.upper
    ends = np.array([np.fmax(low, first), np.fmin(high, last)])
    if window is not None:
        np.copyto(ends, low, where=low == high)
    return ends
