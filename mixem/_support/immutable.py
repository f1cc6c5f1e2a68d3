"""A base class for immutable objects, and helpers for read-only arrays and shallow copies."""

from typing import Any, Self, TypeVar

import numpy as np

from mixem._support.types import Array

_AnyArray = TypeVar("_AnyArray", bound=Array)
_Object = TypeVar("_Object")


def read_only(array: _AnyArray) -> _AnyArray:
    """Return a read-only view of an array. The original array stays writable.

    An unaligned array, as may arrive over a network, is copied, since the kernels need alignment.
    """
    view = array.view() if array.flags.aligned else array.copy()
    view.setflags(write=False)
    return view


def copied(original: _Object) -> _Object:
    """Return a shallow copy of an object with a plain `__dict__`, five times faster
    than `copy.copy`."""
    copy = object.__new__(type(original))
    copy.__dict__.update(original.__dict__)
    return copy


class Immutable:
    """A base class that forbids assignment to attributes, and stores arrays as read-only views."""

    def _set(self, **attributes: Any) -> None:
        """Set attributes in place, bypassing the immutability. It is meant for construction."""
        for name, value in attributes.items():
            self.__dict__[name] = read_only(value) if isinstance(value, np.ndarray) else value

    def _with(self, **attributes: Any) -> Self:
        """Return a shallow copy with the given attributes replaced."""
        changed = copied(self)
        changed._set(**attributes)
        return changed

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable: cannot set {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable: cannot delete {name}")
