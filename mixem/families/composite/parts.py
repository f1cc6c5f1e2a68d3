"""Describes where one family lies within a composite model: its components, columns and
parameters."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.contracts.data import Fault

# The sample fields that a distribution is conditional on, such as trials. Only the parts that
# accept such a field receive it.
CONDITIONS = fields_where(reader="parts")
# The fields of the latent structure, which are removed from a part's sample. A part with the trait
# "groups" keeps the group keys and the groups' weights.
_LATENT = dict.fromkeys({*fields_where(reader="latent")} - {"weight"})
_BESIDE_GROUPS = {name: None for name in _LATENT if name not in ("group", "_unit_weight")}

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Part:
    """One family within a composite model, with the components and the columns that it covers."""

    family: Family
    components: Indices
    columns: list[int] | None  # None for all columns
    names: dict[str, str]  # from the family's parameter names to those in the whole model

    def width(self, d: int) -> int:
        """Return the number of the part's columns, in a model of d columns."""
        return d if self.columns is None else len(self.columns)

    def places(self, d: int) -> list[int]:
        """Return the positions of the part's columns among the whole model's d columns."""
        return list(range(d)) if self.columns is None else self.columns

    def layout(self, d: int) -> Layout:
        return self.family._layout(len(self.components), self.width(d))

    def sample(self, whole: Sample) -> Sample:
        """Return the part's view of a sample: its columns, and only the fields that it reads."""
        unused = dict.fromkeys(name for name in CONDITIONS if name not in self.family._takes)
        takes_groups = whole.group is not None and "groups" in self.family._traits
        reduced = whole._with(**unused, **(_BESIDE_GROUPS if takes_groups else _LATENT))
        return reduced if self.columns is None else reduced._columns(self.columns)

    def conditions(self, whole: Sample) -> Sample:
        """Return the sample on which the part's random draws are conditional.

        It keeps `trials` for a family that needs them as row totals.
        """
        reduced = self.sample(whole)
        return reduced._with(trials=whole.trials) if "totals" in self.family._takes else reduced

    def widened(self, faults: list[Fault], whole: Sample) -> Iterator[Fault]:
        """Turn faults in the part's columns into faults in those of the whole sample."""
        for fault in faults:
            entries = np.zeros(whole.x.shape, bool)
            entries[:, self.places(whole.x.shape[1])] = fault.entries
            yield fault._replace(entries=entries)

    def params(self, whole: Params) -> Params:
        """Select the part's parameters from the whole model's, under the part's names for them."""
        return {part_name: whole[name] for part_name, name in self.names.items()}

    def renamed(self, by_part_name: dict[str, _Value]) -> dict[str, _Value]:
        """Rekey a dict from the part's parameter names to the whole model's."""
        return {self.names[name]: value for name, value in by_part_name.items()}

    def layout_within(self, whole: Layout) -> Layout:
        """Derive the part's layout from the whole model's, when the number of columns is not at
        hand.

        The result has the right shapes, but does not mark shared parameters.
        """
        shapes = {part_name: whole.shapes[name] for part_name, name in self.names.items()}
        return Layout(len(self.components), shapes)

    def order(self, whole: Layout, theta: Floats) -> Indices:
        """Return the permutation that sorts the part's components by location, for each model."""
        return self.family._order(self.layout_within(whole), Slot(self, whole).take(theta))

    def fixed(self, whole: dict[str, Mask]) -> dict[str, Mask]:
        """Restrict the whole model's masks of fixed parameters to the part's names and
        components."""
        masks = {o: whole[name][self.components] for o, name in self.names.items() if name in whole}
        return {name: mask for name, mask in masks.items() if mask.any()}


class Slot:
    """The slice of the whole parameter vector that holds one part's parameters."""

    def __init__(self, part: Part, whole: Layout) -> None:
        places = [whole.slices[name] for name in part.names.values()] or [slice(0, 0)]
        self.place, self.k = slice(places[0].start, places[-1].stop), len(part.components)

    def take(self, theta: Floats) -> Floats:
        """Extract the part's parameter vectors from the whole model's, with mixing weights of
        one."""
        return np.concatenate([np.ones((len(theta), self.k)), theta[:, self.place]], axis=1)

    def put(self, theta: Array, part_theta: Array) -> None:
        """Write the part's parameter vectors, without their weights, into the whole model's."""
        theta[:, self.place] = part_theta[:, self.k :]


def distinct_names(families: Sequence[Family], tags: Sequence[int]) -> list[dict[str, str]]:
    """Map each family's parameter names to names that are unique in the whole model.

    A name that several families have gets each family's tag as a suffix.
    """
    uses = Counter(name for family in families for name in family.parameters)
    names = [
        {name: name if uses[name] == 1 else f"{name}_{tag}" for name in family.parameters}
        for family, tag in zip(families, tags, strict=True)
    ]
    if len({name for renaming in names for name in renaming.values()}) == uses.total():
        return names
    # A suffixed name clashes with an existing one. Suffixing every name keeps them distinct.
    return [
        {name: f"{name}_{tag}" for name in family.parameters}
        for family, tag in zip(families, tags, strict=True)
    ]


def whole_of(family: Family, k: int) -> Part:
    """Return a Part in which the family covers all k components and all columns."""
    return Part(family, np.arange(k), None, {name: name for name in family.parameters})
