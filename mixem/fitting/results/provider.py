"""What results need from the inference layer, which lies above them and cannot be imported here.

This module declares the interface, `inference/estimates.py` implements it, and the package's
`__init__` connects the two. The implementation is loaded at its first use.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

from mixem._support.types import Array, Floats, Mask

Information = Literal["observed", "empirical", "expected", "supplemented", "bootstrap"]


class Errors(NamedTuple):
    """The uncertainty of one fit, over the entries of its parameter vector."""

    errors: Floats
    root: Floats  # the covariance matrix of the estimates is root.T @ root
    missing: list[tuple[Mask, str]]  # entries without a standard error, with the reason
    on_boundary: Mask


class Provider(Protocol):
    def estimates(self, result: Any, level: float, method: Information) -> dict[str, Array]:
        """Return the table of estimates of a fit, or of a batch."""

    def is_quick(self, fit: Any) -> bool:
        """Tell whether `observed_errors` takes no more than a second or two."""

    def observed_errors(self, fit: Any) -> Errors:
        """Return the errors from the observed information, without issuing a warning."""


_loaders: list[Callable[[], Provider]] = []


def connect(load: Callable[[], Provider]) -> None:
    _loaders.append(load)


def inference() -> Provider:
    return _loaders[-1]()
