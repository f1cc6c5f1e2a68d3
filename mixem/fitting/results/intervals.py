"""Wald confidence intervals and tests, on a scale on which the parameter is unbounded."""

from typing import NamedTuple

import numpy as np

from mixem._support.numerics import quietly, special
from mixem._support.types import Array, Floats, Mask

# The correction for skewness is a series in the relative error, which fails where that is large. So
# the relative error is capped at its value for four degrees of freedom.
_MOST_RELATIVE_ERROR = 0.5**0.5


class Scales(NamedTuple):
    """The range and type of each estimate, which determine its confidence interval
    and Wald test."""

    lowest: Floats  # the ends of its range
    highest: Floats
    is_tested: Mask  # whether zero is a sensible hypothesis
    variance_power: Floats  # 1 for a variance, 2 for a standard deviation, and otherwise 0

    def take(self, places: Array) -> "Scales":
        return Scales._make(values[places] for values in self)


def _chi_squared_terms(
    relative_error: Floats, quantile: float, power: Floats
) -> tuple[Floats, Floats]:
    """Return how far the interval of a variance's logarithm is moved upwards, and widened.

    An estimated variance with the relative error c is about a multiple of a chi-squared variable
    with 2 / c^2 degrees of freedom (Satterthwaite). By the Cornish-Fisher expansion, the quantiles
    of its logarithm are q c - (q^2 + 2) c^2 / 6 + (q^3 + 5 q) c^3 / 36, for the normal quantile q.
    At low confidence levels the shift is capped, to keep the estimate inside its interval.
    """
    c, q = np.minimum(power * relative_error, _MOST_RELATIVE_ERROR), quantile
    shift, widening = np.minimum((q * q + 2) * c * c / 6, q * c / 2), (q**3 + 5 * q) * c**3 / 36
    return np.where(power > 0, shift / power, 0), np.where(power > 0, widening / power, 0)


@quietly
def wald_interval(
    estimate: Floats, error: Floats, scales: Scales, level: float
) -> tuple[Floats, Floats]:
    """Return the ends of confidence intervals that stay within each estimate's range.

    The interval is g^-1(g(x) +- q g'(x) error), with q the normal quantile. The link g is
    log(x - lowest) - log(highest - x), without the term of an infinite end, and the identity if
    both are infinite. So it is the log for a rate, the logit for a probability, and twice
    Fisher's z for a correlation. The interval of a variance is also corrected for skewness.
    """
    lowest, highest, quantile = scales.lowest, scales.highest, -special.ndtri((1 - level) / 2)
    margin, above, below = quantile * error, estimate - lowest, highest - estimate
    shift, widening = _chi_squared_terms(error / above, quantile, scales.variance_power)
    has_lowest, has_highest = np.isfinite(lowest), np.isfinite(highest)

    def end(side: int) -> Floats:
        ratio = np.exp(shift + side * (margin / above + margin / below + widening))
        ends: Floats = np.select(
            [has_lowest & has_highest, has_lowest, has_highest],
            [
                lowest + (highest - lowest) / (1 + below / (above * ratio)),
                lowest + above * ratio,
                highest - below / ratio,
            ],
            estimate + side * margin,
        )
        return ends

    # Near an end of its range an estimate's interval tends to the whole range.
    is_at_end = ((above <= 0) | (below <= 0)) & (error > 0)
    return np.where(is_at_end, lowest, end(-1)), np.where(is_at_end, highest, end(1))


@quietly
def wald_columns(estimate: Floats, error: Floats, scales: Scales, level: float) -> dict[str, Array]:
    """Return the numeric columns of a table of estimates: value, error, interval, z and p-value."""
    low, high = wald_interval(estimate, error, scales, level)
    z = np.where(scales.is_tested, estimate / error, np.nan)
    return {
        "estimate": estimate,
        "standard_error": error,
        "low": low,
        "high": high,
        "z": z,
        "p_value": 2 * special.ndtr(-abs(z)),
    }
