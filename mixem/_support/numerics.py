"""Helpers for arithmetic on whole batches, in which some models may be invalid."""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mixem._support.types import Mask

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _OnDemand:
    """A stand-in for a module, which imports it when one of its attributes is first used."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self.__dict__[name] = getattr(import_module(self._module), name)
        return self.__dict__[name]


# Importing SciPy takes longer than most fits.
special: Any = _OnDemand("scipy.special")
stats: Any = _OnDemand("scipy.stats")


def quietly(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function to suppress NumPy's floating-point warnings, because it handles
    infinities and NaNs itself."""

    @wraps(function)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with np.errstate(all="ignore"):
            return function(*arguments, **options)

    return wrapped


def every(mask: Mask, axis: int = -1) -> Mask:
    """Return `mask.all(axis)`, typed as an array for the type checker."""
    return np.asarray(mask.all(axis=axis))


def some(mask: Mask, axis: int = -1) -> Mask:
    """Return `mask.any(axis)`.

    For an axis of length one it returns a view, which avoids NumPy's loop over the rows.
    """
    return mask.squeeze(axis) if mask.shape[axis] == 1 else np.asarray(mask.any(axis=axis))
