"""A state space as the entries of a model file, and back."""

from inspect import signature
from typing import Any

from mixem.models.arrays_entry import params_of
from mixem.models.state_space import StateSpace

KEYS: tuple[str, ...] = ()
OPTIONAL_KEYS: tuple[str, ...] = ()  # from version 3


def entries_of(model: StateSpace) -> dict[str, Any]:
    """Beside its columns and its params, or in their place."""
    return {}


def oldest_version(model: StateSpace) -> int:
    return 2


def restored(document: Any) -> StateSpace:
    if set(params := params_of(document)) != set(names := signature(StateSpace).parameters):
        raise ValueError(f"its params must be exactly {', '.join(names)}")
    return StateSpace(**params)
