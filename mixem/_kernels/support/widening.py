"""Converts 32-bit indices, the default of NumPy 1 on Windows, to the kernels' 64-bit indices."""

import weakref

import numpy as np

from mixem._support.types import Array, Indices

_copies: dict[int, Indices] = {}


def widened(array: Array) -> Indices:
    """Return an np.intp copy of an index array, which lives as long as the original does.

    The copy must be kept alive here, since a kernel holds only a pointer to it.
    """
    key = id(array)
    if key not in _copies:
        _copies.setdefault(key, np.empty(array.shape, np.intp))
        weakref.finalize(array, _copies.pop, key, None)
    np.copyto(_copies[key], array)
    return _copies[key]
