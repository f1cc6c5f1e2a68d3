"""Validation of scalar arguments, with error messages that name the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

Seed: TypeAlias = "int | np.random.Generator | None"  # quoted, so as not to load numpy.random


def integer(name: str, value: object, lowest: int) -> int:
    """Return the argument `name` as an int, or raise unless it is an integer >= `lowest`."""
    if isinstance(value, bool) or not isinstance(value, int | Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < lowest:
        raise ValueError(f"{name} must be at least {lowest}, not {value}")
    return int(value)


def number(name: str, value: object, lowest: float, *, strict: bool = False) -> float:
    """Return the argument `name` as a float, or raise unless it is a finite number that is at least
    `lowest` (above `lowest`, if `strict`)."""
    if isinstance(value, bool) or not isinstance(value, float | Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not math.isfinite(result) or result < lowest or (strict and result == lowest):
        bound = "above" if strict else "at least"
        raise ValueError(f"{name} must be finite and {bound} {lowest:g}, not {value}")
    return result


def flag(name: str, value: object) -> bool:
    """Return the argument `name` as a bool, or raise a TypeError unless it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r:.60}")
    return bool(value)


def function(name: str, value: object) -> None:
    """Raise a TypeError unless the argument `name` is callable."""
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {value!r:.60}")


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return the argument `name`, or raise unless it is one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def thread_request(threads: object) -> int:
    """Validate the option `threads` and convert it for the kernels, where 0 means the default."""
    return 0 if threads is None else min(integer("threads", threads, 1), 1 << 16)


def checked_seed(seed: object) -> Seed:
    if isinstance(seed, Integral):
        return integer("seed", seed, 0)
    if seed is None or isinstance(seed, np.random.Generator):
        return seed
    raise TypeError(f"seed must be an integer, a numpy.random.Generator or None, not {seed!r}")
