"""Recodes the columns of a sample to the levels that `Categorical(levels=)` declares."""

from collections.abc import Iterator

from mixem.data.conform import in_levels
from mixem.data.convert.arrays import column_name
from mixem.data.convert.levels import Values, are_numbers
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.composite.base import Composite
from mixem.families.composite.independent import Independent
from mixem.families.composite.nested import Nested
from mixem.families.discrete.categorical import Categorical


def _declaring(
    family: Family, sample: Sample, columns: list[int]
) -> Iterator[tuple[Categorical, list[int]]]:
    """Yield each Categorical within `family` that declares levels, with its columns in the whole
    sample."""
    if isinstance(family, Categorical) and family.levels is not None:
        yield family, columns
    elif isinstance(family, Nested):
        yield from _declaring(family.family, sample, columns)
    elif isinstance(family, Composite):
        if isinstance(family, Independent):
            names = sample.columns and tuple(sample.columns[j] for j in columns)
            family = family._placed(names, len(columns))
        for part in family._parts(1):
            part_columns = [columns[j] for j in part.places(len(columns))]
            yield from _declaring(part.family, sample, part_columns)


def with_declared_levels(family: Family, sample: Sample) -> Sample:
    """Return the sample with its categorical columns recoded to the levels that the family
    declares, in their declared order."""
    if "extremes" not in family._traits:
        return sample
    d = sample.x.shape[1]
    levels = list(sample.levels or [None] * d)
    for member, columns in _declaring(family, sample, list(range(d))):
        for j in columns:
            declared, name = member.levels, column_name(sample.columns, j)
            if isinstance(declared, tuple) and levels[j] is None and are_numbers(declared):
                levels[j] = Values(declared)
            elif isinstance(declared, tuple) and levels[j] is not None:
                levels[j] = levels[j] if levels[j] == declared else declared
            elif isinstance(declared, tuple):
                raise ValueError(f"{member!r} has levels of text, but column {name} holds numbers")
            elif levels[j] is not None:
                raise ValueError(f"column {name} holds text, so list its levels in {member!r}")
    return in_levels(sample, tuple(levels), "Categorical(levels=)") if any(levels) else sample


def as_declared_codes(family: Family, sample: Sample) -> Sample:
    """Return the sample with its numbers taken as positions among the family's declared levels.

    This is how the C API passes every categorical column.
    """
    d = sample.x.shape[1]
    levels = list(sample.levels or [None] * d)
    for member, columns in _declaring(family, sample, list(range(d))):
        if isinstance(declared := member.levels, tuple):
            for j in columns:
                levels[j] = Values(declared) if are_numbers(declared) else declared
    return sample._with(levels=tuple(levels)) if any(levels) else sample
