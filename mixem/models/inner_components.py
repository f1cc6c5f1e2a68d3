"""Where the inner components of a Nested family lie in a whole model's theta."""

from typing import NamedTuple

from mixem._support.types import Indices
from mixem.families.composite.nested_steps import NestedSteps
from mixem.families.composite.steps import CompositeSteps
from mixem.families.steps import Steps


class InnerComponents(NamedTuple):
    """_kernels/engine/mixture.pxd explains the fields."""

    weights: int
    kinds: Indices
    places: Indices


def inner_components(steps: Steps) -> InnerComponents | None:
    """Of the first Nested family that all components have, and in which some are alike."""
    if isinstance(steps, NestedSteps):
        kinds, places = steps.kernel.inner
        like = kinds[kinds >= 0].tolist()
        return InnerComponents(steps.layout.k, kinds, places) if len({*like}) < len(like) else None
    for _, slot, member in steps._each() if isinstance(steps, CompositeSteps) else ():
        if slot.k == steps.layout.k and (found := inner_components(member)) is not None:
            shift = slot.place.start - slot.k
            return InnerComponents(found.weights + shift, found.kinds, found.places + shift)
    return None
