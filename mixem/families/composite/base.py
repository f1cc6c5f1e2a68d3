"""The base class of composite families, and functions that treat any family as a list of parts."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from mixem._support.description import Description
from mixem._support.layout import Layout
from mixem._support.numerics import every
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.data.terms import Terms
from mixem.families.base import BuiltIn, Family
from mixem.families.bound import Binding
from mixem.families.composite.density import CompositeDensity, DensityMaker
from mixem.families.composite.parts import CONDITIONS, Part, Slot, whole_of
from mixem.families.composite.steps import CompositeSteps
from mixem.families.contracts.data import Fault
from mixem.families.contracts.parameters import Entries
from mixem.families.contracts.presentation import Heading
from mixem.families.density import Density
from mixem.families.steps import Steps
from mixem.families.tails import Tails, assembled


class Composite(BuiltIn):
    """Base class of the families that are made of other families, their members.

    Each member covers some of the components (FamilyList) or some of the columns (Independent).
    Most hooks call the same hook of every part and combine the results.
    """

    _names: list[dict[str, str]]  # for each member: its parameters' names in the whole model

    def _adopt(self, members: Sequence[Family], names: list[dict[str, str]]) -> None:
        """Store the members, and derive from them the parameters and the accepted sample fields."""
        taken_by_all = frozenset.intersection(*(member._takes for member in members))
        takes = {
            name for member in members for name in member._takes if name in (*CONDITIONS, "totals")
        }
        if all("prior" in member._takes for member in members if member.parameters):
            takes.add("prior")
        self._set(
            _members=tuple(members),
            _names=names,
            _takes=taken_by_all | takes,
            parameters=tuple(name for renaming in names for name in renaming.values()),
            discrete=all(member.discrete for member in members),
        )

    @property
    def _traits(self) -> frozenset[str]:
        member_traits = [member._traits for member in self._members]
        of_any = {"floor", "levels", "extremes", "robust", "units", "nested", "atoms", "groups"}
        return frozenset.union(*member_traits) & of_any | frozenset.intersection(*member_traits) & {
            "adds",
            "averages",
        }

    @property
    def _covariates(self) -> Terms | None:  # type: ignore[override]
        return next(filter(None, (member._covariates for member in self._members)), None)

    @property
    def _probabilities(self) -> tuple[str, ...]:  # type: ignore[override]
        pairs = zip(self._members, self._names, strict=True)
        return tuple(names[name] for member, names in pairs for name in member._probabilities)

    @abstractmethod
    def _parts(self, k: int) -> list[Part]:
        """Return each member as a Part, with its components and columns in a model of k components.

        Callers that need only the families, columns and names pass k = 1.
        """

    def _sized(self, sample: Sample) -> Self:
        sized = [part.family._sized(part.sample(sample)) for part in self._parts(1)]
        return self._with(_members=tuple(map(as_part, self._members, sized)))

    def _count_columns(self, d: int) -> tuple[int, ...]:
        columns = set(range(d))
        for part in self._parts(1):
            places = part.places(d)
            counts = {places[j] for j in part.family._count_columns(len(places))}
            columns -= set(places) - counts
        return tuple(sorted(columns))

    def _defaults(self, k: int) -> Params:
        defaults: Params = {}
        for part in self._parts(k):
            defaults |= part.renamed(part.family._defaults(len(part.components)))
        return defaults

    def _checked_parts(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, list[int | None], Params]:
        """Validate a user's parameters part by part.

        Returns the sized family, each part's number of columns (None if unknown), and the
        parameters in their standard shapes.
        """
        arrays: Params = {}
        members, widths = [], []
        for part in self._parts(k):
            names = columns
            if columns is not None and part.columns is not None:
                names = tuple(columns[j] for j in part.columns)
            member, d, checked = part.family._checked(
                len(part.components), part.params(params), names
            )
            members.append(member)
            widths.append(d)
            arrays |= part.renamed(checked)
        return self._with(_members=tuple(members)), widths, arrays

    def _layout(self, k: int, d: int) -> Layout:
        shapes, shared, owners = {}, [], {}
        for part in self._parts(k):
            layout = part.layout(d)
            for part_name, name in part.names.items():
                shapes[name] = layout.shapes[part_name]
                if part_name in layout.shared:
                    shared.append(name)
                if len(part.components) < k:
                    owners[name] = part.components
        return Layout(k, shapes, shared, owners)

    def _free_entries(self, d: int) -> dict[str, Entries]:
        entries: dict[str, Entries] = {}
        for part in self._parts(1):
            entries |= part.renamed(part.family._free_entries(part.width(d)))
        return entries

    def _common_entries(self, name: str) -> Mask | None:
        owners = ((part, part_name) for part in self._parts(1) for part_name in part.names)
        part, part_name = next(
            (part, part_name) for part, part_name in owners if part.names[part_name] == name
        )
        return part.family._common_entries(part_name)

    def _check_constraints(self, groups: dict[str, Array], is_fixed: dict[str, Array]) -> None:
        for part in self._parts(1):
            part.family._check_constraints(part.params(groups), part.params(is_fixed))

    def _count_unseen(self, k: int, params: Params, fixed: dict[str, Mask]) -> Indices | int:
        parts = self._parts(k)
        return sum(
            part.family._count_unseen(len(part.components), part.params(params), part.fixed(fixed))
            for part in parts
        )

    def _inner_order(self, layout: Layout, theta: Floats) -> Floats:
        places = super()._inner_order(layout, theta)
        for part in self._parts(layout.k):
            slot = Slot(part, layout)
            part_order = part.family._inner_order(part.layout_within(layout), slot.take(theta))
            slot.put(places, part_order + slot.place.start - slot.k)
        return places

    def _doubts(self, sample: Sample) -> list[Fault]:
        parts = self._parts(1)
        return [f for p in parts for f in p.widened(p.family._doubts(p.sample(sample)), sample)]

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        rows: Params = {}
        for part in self._parts(k):
            headings = names if part.columns is None else [names[j] for j in part.columns]
            found = part.family._describe(part.params(params), len(part.components), headings)
            # A regression's labels name only its covariates, so the response is put in front. The
            # labels of other families already name their column.
            response = f"{headings[0].name}: " if part.columns and part.family._covariates else ""
            for label, values in found.items():
                label = response + label
                while label in rows and not np.isnan(rows[label][part.components]).all():
                    label = f"{headings[0].name}: {label}"
                rows.setdefault(label, np.full(k, np.nan))[part.components] = values
        return rows

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        found: dict[str, Description] = {}
        for part in self._parts(1):
            headings = names if part.columns is None else [names[j] for j in part.columns]
            response = headings[0].name if part.columns and part.family._covariates else ""
            entries = part.renamed(part.family._describe_entries(headings))
            found |= {name: each.prefixed(response) for name, each in entries.items()}
        return found

    def _check_levels(self, sample: Sample) -> None:
        for part in self._parts(1) if sample.levels else ():
            part.family._check_levels(part.sample(sample))

    def _check_fields(self, sample: Sample) -> None:
        super()._check_fields(sample)
        for part in self._parts(1):
            part.family._check_fields(part.sample(sample))

    def _conditions(self, sample: Sample) -> Sample:
        totals = [part for part in self._parts(1) if "totals" in part.family._takes]
        if len(totals) + ("trials" in self._takes) > 1:
            raise ValueError(
                f"the parts of {self!r} need different trials, so it cannot be drawn from"
            )
        if not totals:
            return sample
        return sample._with(trials=totals[0].family._conditions(totals[0].sample(sample)).trials)

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        d, parts, found = sample.x.shape[1], self._parts(1), []
        for part in parts:
            part_order = np.argsort(order)[part.places(d)].argsort().tolist()
            found.append(part.family._tails(part.params(params), part.sample(sample), part_order))
        if parts[0].columns is None:  # the parts divide the components; otherwise the columns
            k = sum(len(part.components) for part in parts)
            places: list[object] = [np.s_[:, part.components] for part in parts]
        else:
            k, places = found[0].below.shape[1], [(..., part.columns) for part in parts]
        return assembled((len(sample), k, d), zip(places, found, strict=True))

    def _turned_to(self, params: Params, reference: Params) -> Params:
        turned: Params = {}
        for part in self._parts(1):
            part_params = part.family._turned_to(part.params(params), part.params(reference))
            turned |= part.renamed(part_params)
        return turned

    def _row_work(self, d: int) -> float:
        return 200 + sum(part.family._row_work(part.width(d)) for part in self._parts(1))

    def _rows_needed(self, d: int) -> int:
        return max(part.family._rows_needed(part.width(d)) for part in self._parts(1))

    def _rows_to_interpolate(self, d: int) -> int:
        return max(part.family._rows_to_interpolate(part.width(d)) for part in self._parts(1))

    def _bind(self, binding: Binding) -> Steps:
        return CompositeSteps(self._parts(binding.layout.k), binding)

    def _density(self, layout: Layout, d: int) -> Density:
        return in_parts(self, layout, Sample(np.zeros((0, d))))


def as_part(family: Family, sized: Family) -> Family:
    """Return `sized`, after checking that sizing it on the data has not changed its parameter
    names.

    The enclosing family has fixed those names before it saw any data.
    """
    if sized.parameters != family.parameters:
        raise ValueError(
            f"{family!r} of several columns cannot be a part of another family: give each column "
            "its own family in Independent, or use it alone"
        )
    return sized


def parts_of(family: Family, k: int) -> list[Part]:
    """Return the parts of a composite family, or a single part that covers any other family."""
    return family._parts(k) if isinstance(family, Composite) else [whole_of(family, k)]


def unobserved_rows(family: Family, sample: Sample) -> Mask:
    """Return a mask of the rows that have the same density under all parameters, because all their
    values are missing or are counts of zero trials."""
    if isinstance(family, Composite):
        parts = [part for part in family._parts(1) if part.family.parameters]
        if parts:
            found = [unobserved_rows(part.family, part.sample(sample)) for part in parts]
            return np.asarray(np.logical_and.reduce(found))
    is_unobserved = np.isnan(
        sample.x if sample.upper is None else sample._as_exact(family._lowest).x
    )
    if "totals" in family._takes:
        is_unobserved |= sample.x == 0
    elif sample.trials is not None:
        is_unobserved |= sample.trials == 0
    return every(is_unobserved)


def counted_columns(family: Family, d: int) -> Mask:
    """Return a mask of the columns that some component with parameters models as discrete."""
    if not isinstance(family, Composite):
        return np.full(d, family.discrete and bool(family.parameters))
    found = np.zeros(d, bool)
    for part in family._parts(1):
        found[part.places(d)] |= counted_columns(part.family, part.width(d))
    return found


def in_parts(
    family: Family, layout: Layout, sample: Sample, make_density: DensityMaker = CompositeDensity
) -> CompositeDensity:
    """Build a composite density from the family's parts, for samples with the fields of
    `sample`."""
    parts, d = parts_of(family, layout.k), sample.x.shape[1]
    densities = [part.family._density(part.layout(d), part.width(d)) for part in parts]
    if sample.error_variance is not None:
        densities = [density.on_noisy_rows() for density in densities]
    return make_density(layout, parts, densities, sample)


def has_labelled_missing(family: Family, sample: Sample, has_missing: bool | None = None) -> bool:
    """Return whether the sample has labels and missing values, and the family takes no missing
    values.

    A row with only a label still informs the mixing weights, so it cannot be dropped. `has_missing`
    says whether x has missing values, if the caller already knows.
    """
    if sample.label is None or "missing" in family._takes:
        return False
    return bool(np.isnan(sample.x).any()) if has_missing is None else has_missing


def density_for(family: Family, layout: Layout, sample: Sample) -> Density:
    """Return the family's density for independent rows with the fields of `sample`.

    It is a composite density if the rows need one, as censored or truncated rows do.
    """
    is_noisy = sample.error_variance is not None
    if sample._is_cut or (is_noisy and family._members) or has_labelled_missing(family, sample):
        return in_parts(family, layout, sample)
    density = family._density(layout, sample.x.shape[1])
    return density.on_noisy_rows() if is_noisy else density
