"""One family's place within a larger model."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.families.base import Family

# Fields that go only to the parts that take them.
CONDITIONS = fields_where(reader="parts")
_LATENT = dict.fromkeys({*fields_where(reader="latent")} - {"weight"})
_BESIDE_GROUPS = {name: None for name in _LATENT if name not in ("group", "_unit_weight")}

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Part:
    family: Family
    components: Indices
    columns: list[int] | None  # None for all
    names: dict[str, str]  # from its own parameters' to the whole model's

    def width(self, d: int) -> int:
        return d if self.columns is None else len(self.columns)

    def places(self, d: int) -> list[int]:
        """Of its columns, among the whole model's d."""
        return list(range(d)) if self.columns is None else self.columns

    def layout(self, d: int) -> Layout:
        return self.family._layout(len(self.components), self.width(d))

    def sample(self, whole: Sample) -> Sample:
        unused = dict.fromkeys(name for name in CONDITIONS if name not in self.family._takes)
        takes_groups = whole.group is not None and "groups" in self.family._traits
        own = whole._with(**unused, **(_BESIDE_GROUPS if takes_groups else _LATENT))
        return own if self.columns is None else own._columns(self.columns)

    def conditions(self, whole: Sample) -> Sample:
        """To draw from."""
        own = self.sample(whole)
        return own._with(trials=whole.trials) if "totals" in self.family._takes else own

    def params(self, whole: Params) -> Params:
        return {own: whole[name] for own, name in self.names.items()}

    def renamed(self, own: dict[str, _Value]) -> dict[str, _Value]:
        """Under the whole model's names."""
        return {self.names[name]: value for name, value in own.items()}

    def layout_within(self, whole: Layout) -> Layout:
        """Only the shapes of its parameters, where the number of columns is not at hand."""
        shapes = {own: whole.shapes[name] for own, name in self.names.items()}
        return Layout(len(self.components), shapes)

    def order(self, whole: Layout, theta: Floats) -> Indices:
        """Of its own components, by location."""
        return self.family._order(self.layout_within(whole), Slot(self, whole).take(theta))

    def fixed(self, whole: dict[str, Mask]) -> dict[str, Mask]:
        masks = {o: whole[name][self.components] for o, name in self.names.items() if name in whole}
        return {name: mask for name, mask in masks.items() if mask.any()}


class Slot:
    """Where a part's parameters lie in the whole theta. Its own theta has weights of one."""

    def __init__(self, part: Part, whole: Layout) -> None:
        places = [whole.slices[name] for name in part.names.values()] or [slice(0, 0)]
        self.place, self.k = slice(places[0].start, places[-1].stop), len(part.components)

    def take(self, theta: Floats) -> Floats:
        return np.concatenate([np.ones((len(theta), self.k)), theta[:, self.place]], axis=1)

    def put(self, theta: Array, own: Array) -> None:
        theta[:, self.place] = own[:, self.k :]


def distinct_names(families: Sequence[Family], tags: Sequence[int]) -> list[dict[str, str]]:
    """A name that several parts have gets each one's tag."""
    uses = Counter(name for family in families for name in family.parameters)
    names = [
        {name: name if uses[name] == 1 else f"{name}_{tag}" for name in family.parameters}
        for family, tag in zip(families, tags, strict=True)
    ]
    if len({name for own in names for name in own.values()}) == uses.total():
        return names
    # A tagged name is one that some part has already. Tagging all keeps them apart.
    return [
        {name: f"{name}_{tag}" for name in family.parameters}
        for family, tag in zip(families, tags, strict=True)
    ]


def whole_of(family: Family, k: int) -> Part:
    return Part(family, np.arange(k), None, {name: name for name in family.parameters})
