"""Validation of the options of `fit_many` for mixtures, whose rows need not all be in memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mixem._support.types import Floats
from mixem.data.by_column import Columns
from mixem.data.conform import with_whole_counts
from mixem.data.convert.keys import key_text
from mixem.data.sets import ColumnSets, DataSets, as_data_sets
from mixem.families import Family
from mixem.families.composite.family_list import checked_family
from mixem.fitting.options import (
    Options,
    adapted_start,
    check_partition,
    checked_init,
    checked_latent,
    checked_options,
)
from mixem.models.mixture import Mixture


def is_partition(init: object) -> bool:
    """Return whether `init` is array-like, and so a partition of the rows into components."""
    return isinstance(init, Columns) or (
        not isinstance(init, str) and (hasattr(init, "__len__") or hasattr(init, "shape"))
    )


def _column_partitions(data: ColumnSets, init: Any) -> DataSets:
    """Convert `init` to one starting partition for each data set, where each is a matrix column.

    A single vector of component numbers is shared by all columns.
    """
    n, count = data.columns.shape
    if not isinstance(init, Columns):
        shape = init.shape if hasattr(init, "shape") else np.shape(init)
        if shape == (n,):
            shared = ColumnSets.of(Columns(np.asarray(checked_init(init))[:, None]))
            return shared.take(np.zeros(count, np.intp))
        init = Columns(init) if len(shape) == 2 else None
    if init is None or init.shape[0] != n or not (init._has_names or init.shape[1] == count):
        raise ValueError(
            f"a partition as init must have the matrix's shape {n, count}, or one component "
            f"number for each of its {n:,} rows"
        )
    partitions = as_data_sets(init, None, "init")
    return partitions.matched_to(data, "init") if init._has_names else partitions


def _fullest_partition(data: ColumnSets, partitions: DataSets) -> Any:
    """Validate every column's partition, and return one that has the highest component number."""
    fullest = None
    for first, block in partitions.blocks():
        for index in range(len(block)):
            try:
                partition = np.asarray(checked_init(block.sample_of(index).x[:, 0]))
                check_partition(partition, data.sample)
            except ValueError as error:
                key = key_text(data.keys, first + index)
                raise ValueError(f"in column {key}: {error}") from None
            if fullest is None or partition.max() > fullest.max():
                fullest = partition
    return fullest


def _sized_for_columns(data: ColumnSets, kind: Family | Sequence[Family]) -> Family:
    """Size a family whose number of levels depends on the largest value, so that it suits every
    column of the matrix."""
    family, listed = checked_family(kind)
    counts = family._count_columns(1)
    sized = (family._sized(with_whole_counts(block.sample, counts)) for _, block in data.blocks())
    return max(sized, key=lambda each: each._layout(listed or 1, 1).size)


def batch_options(
    data: DataSets,
    family: Family | Sequence[Family],
    k: int | None,
    given: dict[str, Any],
    *,
    sized: bool = False,
) -> tuple[DataSets, Options]:
    """Validate the options for a batch, and return the conformed data sets and the Options.

    It is the batch version of `checked_options`. A partition as `init` must be arranged as the data
    are. A family that is already `sized` keeps its number of levels.
    """
    init, partitions = given["init"], None
    if is_partition(init) and isinstance(data, ColumnSets):
        partitions = _column_partitions(data, init)
        init = _fullest_partition(data, partitions)
    elif is_partition(init):
        init = data.flattened(init, "init")
    takes_size = not (sized or isinstance(init, Mixture)) and isinstance(data, ColumnSets)
    if takes_size and "extremes" in checked_family(family)[0]._traits:
        assert isinstance(data, ColumnSets)
        family, sized = _sized_for_columns(data, family), True
    sample, options = checked_options(data.sample, family, k, given | {"init": init}, sized=sized)
    return replace(data, sample=sample), replace(options, partitions=partitions)


def options_with_starts(
    data: DataSets,
    family: Family | Sequence[Family],
    k: int | None,
    given: dict[str, Any],
    thetas: Floats,
) -> tuple[DataSets, Options]:
    """Validate the options for a batch in which each data set has its own starting model.

    `thetas` has a starting parameter vector for each data set, or NaN. `given["init"]` is an
    example Mixture with their layout. The starts are adapted to any `latent` and `fixed` options.
    """
    example, latent = given["init"], given["latent"]
    if latent == example._declared:  # A transition that was estimated as zero is not forbidden.
        latent = None
    data, options = batch_options(data, family, k, given | {"latent": latent})
    model = options.specification
    layout = model.layout(example._d)
    if latent is None and model.values is None and layout.shapes == example._layout.shapes:
        return data, replace(options, start_thetas=thetas)
    adapted = np.full((len(thetas), layout.size), np.nan)
    for number in np.flatnonzero(~np.isnan(thetas[:, 0])).tolist():
        start = example._with(_theta=thetas[number])
        try:
            if latent is not None and checked_latent(latent, start) != model.latent.declared:
                raise ValueError(
                    "its zeros forbid other transitions than those of the first model do: leave "
                    "out latent, or fit it in another batch"
                )
            adapted[number] = adapted_start(start, model)._theta
        except ValueError as error:
            key = key_text(data.keys, number)
            raise ValueError(f"in the start for the key {key}: {error}") from None
    return data, replace(options, start_thetas=adapted)
