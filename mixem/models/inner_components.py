"""The positions of a Nested family's inner components in the whole model's parameter vector."""

from typing import NamedTuple

from mixem._support.types import Indices
from mixem.families.composite.nested_steps import NestedSteps
from mixem.families.composite.steps import CompositeSteps
from mixem.families.steps import Steps


class InnerComponents(NamedTuple):
    """The positions of a Nested family's inner components in the parameter vector."""

    # The position at which the inner weights begin.
    weights: int
    # A number per inner component: equal for those of the same family, and -1 without parameters.
    kinds: Indices
    # The positions of each inner component's parameters.
    places: Indices


def inner_components(steps: Steps) -> InnerComponents | None:
    """Locate the inner components that the search may exchange between outer components.

    They are those of the first Nested family that all outer components have, and in which at least
    two inner components are of the same kind. Returns None if there is no such family.
    """
    if isinstance(steps, NestedSteps):
        kinds, places = steps.kernel.inner
        with_parameters = kinds[kinds >= 0].tolist()
        return (
            InnerComponents(steps.layout.k, kinds, places)
            if len({*with_parameters}) < len(with_parameters)
            else None
        )
    for _, slot, member in steps._each() if isinstance(steps, CompositeSteps) else ():
        if slot.k == steps.layout.k and (found := inner_components(member)) is not None:
            shift = slot.place.start - slot.k
            return InnerComponents(found.weights + shift, found.kinds, found.places + shift)
    return None
