"""Special functions in forms that stay accurate for large arguments."""

from typing import Any

import numpy as np

from mixem._support.numerics import special


def log_choose(n: Any, m: Any) -> Any:
    """Return the log binomial coefficient: log C(n, m) = -log B(m + 1, n - m + 1) - log(n + 1)."""
    return -special.betaln(m + 1, n - m + 1) - np.log(n + 1)
