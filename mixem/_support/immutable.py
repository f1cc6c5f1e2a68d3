"""A base for objects that never change."""

from typing import Any, Self, TypeVar

import numpy as np

from mixem._support.types import Array

_AnyArray = TypeVar("_AnyArray", bound=Array)
_Object = TypeVar("_Object")


def read_only(array: _AnyArray) -> _AnyArray:
    """A view, so that the owner of the array can still write to it.

    The kernels need aligned arrays, which those that come over a network may not be.
    """
    view = array.view() if array.flags.aligned else array.copy()
    view.setflags(write=False)
    return view


def copied(original: _Object) -> _Object:
    """As `copy.copy` for an object with a plain `__dict__`, in a fifth of the time."""
    copy = object.__new__(type(original))
    copy.__dict__.update(original.__dict__)
    return copy


class Immutable:
    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            self.__dict__[name] = read_only(value) if isinstance(value, np.ndarray) else value

    def _with(self, **attributes: Any) -> Self:
        changed = copied(self)
        changed._set(**attributes)
        return changed

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable: cannot set {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable: cannot delete {name}")
