"""Conversion of arrays to and from the nested lists of a JSON model file."""

from itertools import chain
from typing import Any

import numpy as np

from mixem.models.family_entry import DEEPEST


def listed(values: Any) -> Any:
    """Convert arrays and tuples to nested lists, recursively. Other values are unchanged."""
    if isinstance(values, list | tuple):
        return [listed(each) for each in values]
    return values.tolist() if isinstance(values, np.ndarray) else values


def numbers(values: Any, name: str) -> Any:
    """Return the JSON entry `values`, after checking that it is a number or nested lists of
    numbers.

    The check is needed because NumPy would silently convert `true` to 1.
    """
    layer = [values]
    for _ in range(DEEPEST):
        kinds = set(map(type, layer))
        if kinds <= {int, float}:
            return values
        if kinds != {list}:
            raise ValueError(f"its {name:.40} must be real numbers, in lists of one shape")
        layer = list(chain.from_iterable(layer))
    raise ValueError(f"its {name:.40} is nested too deeply")


def params_of(document: Any) -> dict[str, Any]:
    """Return the "params" entry of a model file, after checking that it holds only numbers."""
    if not isinstance(document["params"], dict):
        raise ValueError("its params must be an object")
    return {name: numbers(values, name) for name, values in document["params"].items()}
