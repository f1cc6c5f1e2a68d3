"""A base for objects that never change."""

from typing import Any, NoReturn, TypeVar

import numpy as np

from mixem._support.types import Array

_AnyArray = TypeVar("_AnyArray", bound=Array)


def read_only(array: _AnyArray) -> _AnyArray:
    """A view, so that the owner of the array can still write to it."""
    view = array.view()
    view.flags.writeable = False
    return view


class Immutable:
    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            self.__dict__[name] = read_only(value) if isinstance(value, np.ndarray) else value

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable: cannot set {name}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable: cannot delete {name}")
