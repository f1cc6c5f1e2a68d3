"""Mixtures whose components belong to different families, which users give as a list."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Params, Random
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.families.background import PointMass
from mixem.families.base import Family, single_family
from mixem.families.composite.base import Composite, parts_of
from mixem.families.composite.parts import Part, distinct_names
from mixem.families.contracts.data import Fault
from mixem.families.numerics.stacked import Stacked


class FamilyList(Composite):
    """The family of a mixture whose components belong to different families.

    It behaves like the list of those families. Components of equal families form one part, and
    share any parameter that their family shares, such as a tied covariance.
    """

    _groups: list[Indices]  # the components of each member

    def __init__(self, families: Sequence[Family]) -> None:
        alike: dict[str, list[int]] = {}  # keyed by repr, to avoid comparing all pairs
        firsts = np.empty(len(families), np.intp)
        for c, family in enumerate(families):
            is_built_in = type(family).__module__ == "mixem"
            others = alike.setdefault(repr(family) if is_built_in else "", [])
            firsts[c] = next((other for other in others if families[other] == family), c)
            if firsts[c] == c:
                others.append(c)
        tags = np.unique(firsts).tolist()
        members = [families[tag] for tag in tags]
        self._adopt(members, distinct_names(members, tags))
        self._set(_groups=[np.flatnonzero(firsts == tag) for tag in tags])

    def __len__(self) -> int:
        return sum(map(len, self._groups))

    def __getitem__(self, index: int) -> Family:
        return list(self)[index]

    def __iter__(self) -> Iterator[Family]:
        owner = {
            c: member
            for member, group in zip(self._members, self._groups, strict=True)
            for c in group
        }
        return map(owner.__getitem__, range(len(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FamilyList | list | tuple) and list(self) == list(other)

    __hash__ = Composite.__hash__

    def __repr__(self) -> str:
        return repr(list(self))

    @property
    def _column_names(self) -> ColumnNames:  # type: ignore[override]
        return next(filter(None, (member._column_names for member in self._members)), None)

    @property
    def _points_show_faults(self) -> bool:  # type: ignore[override]
        fitted = [member for member in self._members if member.parameters]
        return len(fitted) == 1 and fitted[0]._points_show_faults

    def _parts(self, k: int) -> list[Part]:
        pieces = zip(self._members, self._groups, self._names, strict=True)
        return [Part(member, group, None, names) for member, group, names in pieces]

    def _checked(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, int | None, Params]:
        family, widths, arrays = self._checked_parts(k, params, columns)
        known = sorted({d for d in widths if d is not None})
        if len(known) > 1:
            raise ValueError(f"the components differ in their number of columns: {known}")
        return family, known[0] if known else None, arrays

    def _order(self, layout: Layout, theta: Floats) -> Indices:
        order = np.empty((len(theta), layout.k), np.intp)
        for part in self._parts(layout.k):
            order[:, part.components] = part.components[part.order(layout, theta)]
        return order

    def _components(self, layout: Layout, params: Params) -> list[Params]:
        found = {
            c: {
                part_name: params[n] if n in layout.shared else params[n][index]
                for part_name, n in part.names.items()
            }
            for part in self._parts(layout.k)
            for index, c in enumerate(part.components)
        }
        return [found[c] for c in range(layout.k)]

    def _faults(self, sample: Sample) -> list[Fault]:
        """Return the invalid entries: those of rows outside the support of every component, and
        missing values that some component does not accept."""
        found, outside, everywhere = [], np.zeros(sample.x.shape, bool), np.ones(len(sample), bool)
        for part in self._parts(1):
            part_outside = np.zeros(sample.x.shape, bool)
            for invalid in part.family._faults(part.sample(sample)):
                if invalid.missing:
                    found.append(invalid)
                else:
                    part_outside |= invalid.entries
            everywhere &= part_outside.any(axis=1)
            outside = part_outside if part.family.parameters else outside | part_outside
        demand = f"{self!r} needs rows within the support of some component"
        return [*found, Fault(outside & everywhere[:, None], demand)]

    def _doubts(self, sample: Sample) -> list[Fault]:
        """Return the entries that are valid but deserve a warning in a mixture of different
        families.

        A row outside the support of a fitted component goes to the other components, however near
        it lies. And at whole numbers, a continuous component without a variance floor can outweigh
        any discrete one.
        """
        doubts, parts = super()._doubts(sample), self._parts(1)
        is_unassigned = np.ones(len(sample), bool) if sample.label is None else sample.label < 0
        for part in parts:
            if isinstance(part.family, PointMass):
                is_unassigned &= (sample.x != part.family.value).any(axis=1)
        doubts += [
            Fault(
                invalid.entries & is_unassigned[:, None],
                f"support alone decides the component of some rows: {invalid.demand}",
            )
            for part in parts
            if part.family.parameters
            for invalid in part.family._faults(part.sample(sample))
            if not invalid.missing
        ]
        fitted = [part.family for part in parts if part.family.parameters]
        doubts += [
            Fault(
                sample.x == np.floor(sample.x),
                f"{family!r} has no least variance, so at whole numbers its density can outweigh "
                "any probability of the counts beside it: it should have no such values",
            )
            for family in fitted
            if not (family.discrete or "floor" in family._traits)
            and any(other.discrete for other in fitted)
        ]
        return doubts

    def _locating_member(self, sample: Sample) -> int | None:
        """Return the number of the member whose `_locate` gives the points for the whole mixture,
        or None if the raw values serve as points.

        A member is chosen if it is the only one with parameters, or if all those take the sample's
        trials or exposure, without which counts cannot be compared.
        """
        fitted = {i: member for i, member in enumerate(self._members) if member.parameters}
        sizes = {name for name in ("trials", "exposure") if getattr(sample, name) is not None}
        share_sizes = sizes and all(sizes <= member._takes for member in fitted.values())
        return next(iter(fitted), None) if len(fitted) == 1 or share_sizes else None

    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        if (index := self._locating_member(sample)) is None:
            return super()._locate(sample)
        part = self._parts(1)[index]
        return part.family._locate(part.sample(sample), threads)

    def _for_columns(self, kept: list[int]) -> Family:
        return self._with(_members=tuple(member._for_columns(kept) for member in self._members))

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        if "averages" not in self._traits:
            raise ValueError(f"the components of {self!r} have no common mean to impute")
        expected = np.zeros(sample.x.shape)
        for part in self._parts(1):
            part_posterior = posterior[:, part.components]
            expected += part.family._imputed(
                part.params(params), part.sample(sample), part_posterior
            )
        return expected

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        x = np.empty(sample.x.shape)
        for part in self._parts(1):
            rows = np.flatnonzero(np.isin(labels, part.components))
            part_labels = part.components.searchsorted(labels[rows])
            conditions = part.conditions(sample._rows(rows))
            x[rows] = part.family._draw(part.params(params), part_labels, conditions, rng)
        return x

    def _distribution(self, params: Params) -> Any:
        members = [part.family._distribution(part.params(params)) for part in self._parts(1)]
        return Stacked(members, self._groups)

    def _landmarks(self, params: Params, z: Floats) -> Floats:
        parts = self._parts(1)
        return np.concatenate([part.family._landmarks(part.params(params), z) for part in parts])

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        """Return the family and the parameters of the `kept` columns, conditional on the entries of
        `row` that are not NaN. Members whose families become equal are merged into one part."""
        found: dict[int, tuple[Family, Params]] = {}
        for part in self._parts(1):
            member, part_params = part.family._of_columns(part.params(params), kept, row)
            member = member._checked(len(part.components), part_params, None)[0]
            each = member._components(member._layout(len(part.components), len(kept)), part_params)
            found |= {c: (member, values) for c, values in zip(part.components, each, strict=True)}
        family, whole = checked_family([found[c][0] for c in range(len(self))])[0], {}
        for part in parts_of(family, len(self)):
            shared = part.layout(len(kept)).shared
            for part_name, name in part.names.items():
                values = [found[c][1][part_name] for c in part.components]
                whole[name] = values[0] if part_name in shared else np.array(values)
        return family, whole


def n_point_masses(family: Family) -> int:
    """Return the number of PointMass components, if the family is a list of families."""
    members = family if isinstance(family, FamilyList) else ()
    return sum(isinstance(member, PointMass) for member in members)


def checked_family(family: object) -> tuple[Family, int | None]:
    """Validate a user's family, or list of families, and return it as one Family.

    The second result is the number of components that a list implies, and otherwise None.
    """
    if isinstance(family, FamilyList):
        return family, len(family)
    if not isinstance(family, list | tuple):
        return single_family(family), None
    members = [single_family(member) for member in family]
    if not members or any(isinstance(member, FamilyList) for member in members):
        raise ValueError("a list of families needs one family for each component")
    alike = all(member == members[0] for member in members)
    return members[0] if alike else FamilyList(members), len(members)
