"""The interface through which results get standard errors from the inference layer.

That layer lies above this one, and cannot be imported here. `inference/estimates.py` implements the
interface, and the package's `__init__` connects the two. The implementation is loaded at its first
use.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

from mixem._support.types import Array, Floats, Mask

Information = Literal["observed", "empirical", "expected", "supplemented", "bootstrap"]


class Errors(NamedTuple):
    """The standard errors and covariance of one fit, over the entries of its parameter vector."""

    errors: Floats
    root: Floats  # the covariance matrix of the estimates is root.T @ root
    missing: list[tuple[Mask, str]]  # entries without a standard error, with the reason
    on_boundary: Mask


class Provider(Protocol):
    """The functions of the inference layer that results call."""

    def estimates(self, result: Any, level: float, method: Information) -> dict[str, Array]:
        """Return the table of estimates of a fit, or of a batch."""

    def is_quick(self, fit: Any) -> bool:
        """Return whether `observed_errors` takes no more than a second or two for this fit."""

    def observed_errors(self, fit: Any) -> Errors:
        """Return the standard errors from the observed information, without issuing a warning."""


_loaders: list[Callable[[], Provider]] = []


def connect(load: Callable[[], Provider]) -> None:
    """Register the function that imports and returns the inference layer's Provider."""
    _loaders.append(load)


def inference() -> Provider:
    """Return the inference layer's Provider, importing it if necessary."""
    return _loaders[-1]()
