"""Wald intervals and tests, on a scale on which the parameter is unbounded."""

import numpy as np

from mixem._support.numerics import quietly, special
from mixem._support.types import Array, Floats, Mask


@quietly
def wald_interval(
    estimate: Floats, error: Floats, lowest: Floats, highest: Floats, level: float
) -> tuple[Floats, Floats]:
    """Return the ends of confidence intervals that stay between `lowest` and `highest`.

    The interval is g^-1(g(x) +- q g'(x) error), with q the normal quantile. The link g is
    log(x - lowest) - log(highest - x), without the term of an infinite end, and the identity if
    both are infinite. So it is the log for a variance, the logit for a probability, and twice
    Fisher's z for a correlation.
    """
    margin = error * -special.ndtri((1 - level) / 2)
    above, below = estimate - lowest, highest - estimate
    stretch = np.exp(margin / above + margin / below)
    has_lowest, has_highest = np.isfinite(lowest), np.isfinite(highest)

    def end(odds_ratio: Floats, shift: Floats) -> Floats:
        return np.select(
            [has_lowest & has_highest, has_lowest, has_highest],
            [
                lowest + (highest - lowest) / (1 + below / (above * odds_ratio)),
                lowest + above * odds_ratio,
                highest - below / odds_ratio,
            ],
            estimate + shift,
        )

    return end(1 / stretch, -margin), end(stretch, margin)


@quietly
def wald_columns(
    estimate: Floats, error: Floats, lowest: Floats, highest: Floats, is_tested: Mask, level: float
) -> dict[str, Array]:
    """Return the numeric columns of a table of estimates."""
    low, high = wald_interval(estimate, error, lowest, highest, level)
    z = np.where(is_tested, estimate / error, np.nan)
    return {
        "estimate": estimate,
        "standard_error": error,
        "low": low,
        "high": high,
        "z": z,
        "p_value": 2 * special.ndtr(-abs(z)),
    }
