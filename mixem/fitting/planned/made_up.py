"""Made-up rows with the same columns and fields as the samples that a plan will fit.

Binding a model to these rows sets up its tables. No number computed from them is ever used: each
fit binds copies of the tables to the real rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats
from mixem.data.conform import with_whole_counts
from mixem.data.sample import Sample
from mixem.families.base import Family

# The number of columns of x and of each field, or zero for an absent field. It mirrors the struct
# in _kernels/plans/form.pxi.
Widths = dict[str, int]


def named_for(family: Family, sample: Sample) -> Sample:
    """Return the sample with the family's column names, if the family has any.

    C passes no names, so the columns are taken to be in the order in which the family names them.
    """
    names = family._column_names
    if names is not None and len(names) != (d := sample.x.shape[1]):
        raise ValueError(f"{family!r} has {len(names)} columns, but x has {d}")
    return sample if names is None else sample._with(columns=names)


def sized(family: Family, widths: Widths, x: Array, weight: Floats | None) -> Family:
    """Return the family sized for these columns, with the categorical levels found in the real rows
    `x` that have positive weight."""
    covariates = np.zeros((len(x), widths["covariates"])) if widths["covariates"] else None
    has_weight = None if weight is None else 1.0 * (weight > 0)
    sample = named_for(family, Sample(x, weight=has_weight, covariates=covariates))
    counts = family._sized(sample)._count_columns(widths["x"])
    return family._sized(with_whole_counts(sample, counts))


def rows_to_make_up(k: int) -> int:
    """Return a number of made-up rows that is enough to bind any family with k components."""
    return 64 + 4 * k


def _fields(widths: Widths, n: int, k: int) -> dict[str, Any]:
    """Return made-up values for n rows of each field in `widths`, except those that depend on x."""
    rng, d, rows = np.random.default_rng(0), widths["x"], np.arange(n)
    fields: dict[str, Any] = {}
    for name in filter(widths.get, ("trials", "exposure")):
        fields[name] = np.ones((n, widths[name]))
    for name in filter(widths.get, ("covariates", "concomitants")):
        # Their mean is exactly zero, so that predictions are taken about the origin as in Python.
        halves = rng.integers(-9, 10, ((n + 1) // 2, widths[name]))
        fields[name] = np.vstack([halves, -halves])[:n]
    if columns := widths["error_variance"]:
        fields["error_variance"] = np.zeros((n, d, d) if columns > d else (n, columns))
    if widths["stratified"]:
        fields |= {"label": rows % k, "stratified": rows % 2 == 0}
    if widths["group"]:
        fields["group"] = rows
    if widths["window"] or widths["row_windows"]:
        fields["window"] = np.full(n if widths["row_windows"] else (), -np.inf), np.inf
    return fields


@quietly
def made_up(
    family: Family, widths: Widths, n: int, k: int, named: Callable[[Sample], Sample]
) -> Sample:
    """Return a Sample of n made-up rows that is valid for a sized family and has these `widths`.

    Each column gets the first kind of value that the family accepts there: fractions, zeros and
    ones, counts from 1 to 9, or zeros. `named` gives a sample the names of its columns.
    """
    shape, fields = (n, widths["x"]), _fields(widths, n, k)
    fractions = np.random.default_rng(1).uniform(0.1, 0.9, shape)
    x = fractions
    for values in (np.zeros(shape), np.ceil(9 * fractions), np.round(fractions), fractions):
        sample = named(Sample(values, **fields))
        family._check_fields(sample)
        is_refused = np.zeros(shape[1], bool)
        for invalid in family._faults(sample):
            is_refused |= invalid.entries.any(axis=0)
        x = np.where(is_refused, x, values)
    return named(Sample(x, upper=x[:, 0] if widths["upper"] else None, **fields))


def with_labelled_missing(sample: Sample) -> Sample:
    """Return a copy of the sample whose first row has a label, and all of its values missing."""
    x = sample.x.copy()
    x[0] = np.nan
    label = np.where(np.arange(len(x)), -1, 0) if sample.label is None else sample.label
    return sample._with(x=x, label=label.astype(np.int64))
