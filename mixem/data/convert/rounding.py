"""Rounding of numbers that are integers up to rounding error, such as a fraction times a total."""

import numpy as np

from mixem._support.types import Array

# The tolerance relative to the count, by type. Both allow for a fraction that was once stored in
# single precision.
_TOLERANCE = {np.float64: 1e-7, np.float32: 3e-7}
# A cap on the absolute tolerance, so that the true fractional part of a large number is never
# mistaken for rounding error.
_LARGEST_ERROR = 0.01


def rounded_if_whole(values: Array) -> Array:
    """Return a copy with near-integers rounded, or `values` itself if that would change nothing."""
    whole = np.rint(values)
    if (whole == values).all():
        return values
    differs = (whole < values) | (whole > values)
    if not differs.any():
        return values
    near = whole[differs]
    tolerance = np.minimum(_TOLERANCE[values.dtype.type] * np.maximum(abs(near), 1), _LARGEST_ERROR)
    differs[differs] = abs(values[differs] - near) <= tolerance
    return np.where(differs, whole + 0, values) if differs.any() else values  # -0 + 0 is 0
