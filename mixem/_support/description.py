"""Parameter metadata for tables of estimates: the names of entries, their ranges and structure."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from mixem._support.types import Mask


class Description(NamedTuple):
    """The names, range and structure of the entries of one parameter, for a table of estimates.

    It describes the last `n_axes` axes of the parameter. Any earlier axes index components. `term`
    takes an index along each described axis, and returns the name of that entry. `exists` is
    broadcast to the parameter's shape.
    """

    term: Callable[..., str] = str
    n_axes: int = 0
    low: float = -math.inf
    high: float = math.inf
    is_tested: bool = False  # whether a value of zero is a sensible hypothesis
    is_variance: bool = False  # if so, confidence intervals allow for the skewness of the estimate
    is_covariance: bool = False  # the last two axes are a symmetric matrix with a positive diagonal
    exists: Mask | bool = True  # False for structural zeros
    is_spherical: bool = False  # the diagonal entries of that covariance matrix are equal
    is_common: bool = False  # it is stored for each component, but is the same in all of them
    inner: Sequence[int] = ()  # in a nested mixture, the inner components along axis 1, if not all

    def within(self, inner: Sequence[int]) -> Self:
        """Return a copy for a parameter that only the given inner components of a mixture have."""
        return self._replace(inner=inner)

    def prefixed(self, prefix: str) -> Self:
        """Return a copy whose terms begin with `prefix`, such as the name of a response."""
        return self._replace(term=lambda *at: ": ".join(filter(None, [prefix, self.term(*at)])))


def along(
    *axes: Sequence[str], low: float = -math.inf, high: float = math.inf, is_tested: bool = False
) -> Description:
    """Describe an array parameter, given the names of the entries along each of its last axes."""

    def term(*at: int) -> str:
        return ", ".join(names[i] for names, i in zip(axes, at, strict=True))

    return Description(term, len(axes), low, high, is_tested)


def variances_along(*axes: Sequence[str]) -> Description:
    """Describe an array of variances, given the names along each of its last axes."""
    return along(*axes, low=0)._replace(is_variance=True)


def positive(name: str) -> Description:
    """Describe one positive number, such as the `variance`, `size` or `shape` of a response."""
    return variances_along() if name == "variance" else along(low=0)


def covariance_of(names: Sequence[str]) -> Description:
    """Describe a covariance matrix parameter, given the names of its variables."""

    def term(row: int, column: int) -> str:
        return names[row] if row == column else f"{names[column]}, {names[row]}"

    return Description(term, 2, is_tested=True, is_covariance=True)


def numbered(count: int, noun: str = "") -> list[str]:
    """Return `count` numbered names, such as "state 0" and "state 1" for the noun "state"."""
    return [f"{noun} {i}".lstrip() for i in range(count)]
