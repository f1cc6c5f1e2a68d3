"""Matching of data to the columns, categorical levels and labels of a model.

Columns and levels are matched by name. Data that do not match are rejected rather than misread.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

from mixem._support.text import listing
from mixem._support.types import Floats
from mixem.data.convert.arrays import ColumnNames, column_name, place
from mixem.data.convert.labels import are_default, label_name, names_to_match
from mixem.data.convert.levels import Coded, Levels, Values, are_numbers, coded_values, matched
from mixem.data.convert.rounding import rounded_if_whole
from mixem.data.convert.tables import ColumnFilter
from mixem.data.label_names import relabelled
from mixem.data.sample import Sample, as_sample

_ENTRIES_AT_ONCE = 1 << 16
# How error messages refer to the model during prediction. A fit uses another name, such as "init".
PREDICTING = "the model"


class Described(Protocol):
    """An object that describes the columns of its data, such as a model or a Sample."""

    @property
    def columns(self) -> ColumnNames: ...
    @property
    def levels(self) -> Levels: ...
    @property
    def _count_columns(self) -> tuple[int, ...]: ...


def categorical_names(model: Described) -> list[str]:
    """Return the names of the model's categorical columns."""
    pairs = zip(model.columns or (), model.levels or (), strict=False)
    return [name for name, levels in pairs if levels is not None]


def numeric_names(columns: ColumnNames, levels: Levels, otherwise: Sequence[str]) -> Sequence[str]:
    """Return the names of the non-categorical columns, or `otherwise` if columns are unnamed."""
    if columns is None:
        return otherwise
    return [name for j, name in enumerate(columns) if levels is None or levels[j] is None]


def sample_for(data: Any, model: Described) -> Sample:
    """Convert `data` to a Sample, reading as categorical the columns that are so in `model`.

    Unless `model` is itself a Sample, a table's other columns are ignored.
    """
    keep = None if isinstance(model, Sample) else only_columns(model)
    return as_sample(data, categorical_names(model), keep)


def only_columns(model: Described) -> ColumnFilter | None:
    """Return a filter that selects the model's named columns from a table, or else None."""
    return None if model.columns is None else partial(_with_names, model.columns)


def _with_names(names: Sequence[str], table: dict[Any, Any]) -> dict[Any, Any]:
    """Return the columns of `table` with these names, or the whole table if any name is absent."""
    chosen = {label: column for label, column in table.items() if label_name(label) in names}
    return chosen if len(chosen) == len(names) and not are_default(chosen) else table


def conform(sample: Sample, d: int, model: Described, whose: str = PREDICTING) -> Sample:
    """Return the sample with the model's d columns, column order, level codes and label names.

    Rounding error is also removed from the columns that the model treats as counts. `whose` is how
    error messages refer to the model.
    """
    sample = in_columns(sample, d, model.columns, whose)
    if sample.label_names != (label_names := getattr(model, "label_names", None)):
        sample = _in_labels(sample, label_names, whose)
    return with_whole_counts(in_levels(sample, model.levels, whose), model._count_columns)


def _in_labels(sample: Sample, names: ColumnNames, whose: str) -> Sample:
    """Recode the sample's text labels to the model's label `names`.

    Numeric labels are already component numbers, and do not change.
    """
    if sample.label is None or sample.label_names is None:
        return sample._with(label_names=names)
    if names is not None:
        label = relabelled(sample.label, sample.label_names, names, whose)
        return sample._with(label=label, label_names=names)
    if whose == PREDICTING:
        raise ValueError(
            "the labels are text, but the model has only the numbers of its components: give the "
            "labels as component numbers"
        )
    return sample


def with_whole_counts(sample: Sample, columns: tuple[int, ...]) -> Sample:
    """Round the values in the given count columns that are integers up to rounding error.

    The sample records these columns, so that chunks that are conformed to it are rounded too.
    """
    if columns != sample._count_columns:
        sample = sample._with(_count_columns=columns)
    if not columns:
        return sample
    x, chosen = sample.x, slice(None) if len(columns) == sample.x.shape[1] else list(columns)
    step = max(1, _ENTRIES_AT_ONCE // len(columns))
    for first in range(0, len(x), step):
        block = x[first : first + step, chosen]
        if (counts := rounded_if_whole(block)) is not block:
            x = x.copy() if x is sample.x else x
            x[first : first + step, chosen] = counts
    return sample if x is sample.x else sample._with(x=x)


def in_columns(sample: Sample, d: int, columns: ColumnNames, whose: str) -> Sample:
    """Return the sample with the model's d columns, reordered by name if both sides have names.

    Prediction ignores extra named columns. A fit rejects them, since it would silently omit them.
    """
    names = sample.columns
    if names != columns and sample.x.shape[1] == d:
        names = names_to_match(names, sample._has_default_labels, columns, "x")
    if columns is not None and names is not None and columns != names:
        if absent := [repr(name) for name in columns if name not in names]:
            raise ValueError(f"x lacks {listing('column', absent)} of {whose}")
        extra = [repr(name) for name in names if name not in columns]
        if extra and whose != PREDICTING:
            raise ValueError(
                f"x has {listing('column', extra)}, which {whose} has not: the columns must be "
                "the same"
            )
        return sample._with(columns=names)._columns([names.index(name) for name in columns])
    if sample.x.shape[1] != d:
        hint = f": one row has shape (1, {d})" if sample._flat else ""
        raise ValueError(f"{whose} has {d} columns, but x has {sample.x.shape[1]}{hint}")
    return sample


def in_given_order(x: Floats, given: Sample, columns: ColumnNames) -> Floats:
    """Reorder the columns of `x` from the model's order, `columns`, to that of the sample `given`.

    This is the inverse of `in_columns`.
    """
    if columns is None:
        return x
    names = names_to_match(given.columns, given._has_default_labels, columns, "x")
    return x if names is None else x[:, [columns.index(n) for n in names if n in columns]]


def in_levels(sample: Sample, levels: Levels, whose: str) -> Sample:
    """Return the sample with its categorical columns recoded to the model's `levels`.

    Where the model has a categorical column and the sample has numbers, the numbers are normally
    taken as codes already. They are matched to the levels by value in two cases: if the levels are
    `Values`, or if the sample has column names and all the level names are numbers.
    """
    if sample.levels == levels:
        return sample
    x, no_levels = sample.x.astype(float), (None,) * sample.x.shape[1]
    pairs = zip(sample.levels or no_levels, levels or no_levels, strict=True)
    for j, (given, wanted) in enumerate(pairs):
        if wanted is None:
            if given is not None:
                name = column_name(sample.columns, j)
                raise ValueError(f"column {name} of x is categorical, but that of {whose} is not")
            continue
        if given is not None:
            column = Coded(x[:, j].copy(), given)
        elif isinstance(wanted, Values) or (sample.columns is not None and are_numbers(wanted)):
            column = coded_values(x[:, j])
        else:
            continue
        x[:, j] = matched(column, wanted)
        if (x[:, j] < 0).any():
            row = int((x[:, j] < 0).argmax())
            where, value = place((row, j), sample.columns), column.levels[int(column.codes[row])]
            known = listing("level", [repr(name) for name in wanted])
            raise ValueError(f"{where} is {value!r:.60}, but {whose} has only {known}")
    return sample._with(x=x, levels=levels)
