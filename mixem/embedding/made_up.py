"""Made-up rows with the columns and fields of a sample that C code will pass.

Binding a model to them sets up its tables, as `fit` would. No number that they give is ever used:
a fit from C binds copies of the tables to its own rows.
"""

from typing import Any

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats
from mixem.data.conform import with_whole_counts
from mixem.data.sample import Sample
from mixem.families.base import Family

# The columns of x and of each field, and zero for one that is absent: see _kernels/plans/form.pxi.
Widths = dict[str, int]


def named_for(family: Family, sample: Sample) -> Sample:
    """C has no names, so a family that names its columns gets them in that order."""
    names = family._column_names
    if names is not None and len(names) != (d := sample.x.shape[1]):
        raise ValueError(f"{family!r} has {len(names)} columns, but x has {d}")
    return sample if names is None else sample._with(columns=names)


def sized(family: Family, widths: Widths, x: Array, weight: Floats | None) -> Family:
    """With the levels of categorical columns that these real rows have."""
    covariates = np.zeros((len(x), widths["covariates"])) if widths["covariates"] else None
    is_live = None if weight is None else 1.0 * (weight > 0)
    sample = named_for(family, Sample(x, weight=is_live, covariates=covariates))
    counts = family._sized(sample)._count_columns(widths["x"])
    return family._sized(with_whole_counts(sample, counts))


def _fields(widths: Widths, n: int, k: int) -> dict[str, Any]:
    """All but those that depend on x."""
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
def made_up(family: Family, widths: Widths, n: int, k: int) -> Sample:
    """For a sized family. Each column has the first kind of value that the family takes there."""
    shape, fields = (n, widths["x"]), _fields(widths, n, k)
    fractions = np.random.default_rng(1).uniform(0.1, 0.9, shape)
    x = fractions
    for values in (np.zeros(shape), np.ceil(9 * fractions), np.round(fractions), fractions):
        sample = named_for(family, Sample(values, **fields))
        family._check_fields(sample)
        is_refused = np.zeros(shape[1], bool)
        for fault in family._faults(sample):
            is_refused |= fault.cells.any(axis=0)
        x = np.where(is_refused, x, values)
    return named_for(family, Sample(x, upper=x[:, 0] if widths["upper"] else None, **fields))


def with_labelled_missing(sample: Sample) -> Sample:
    """Its first row has only a label."""
    x = sample.x.copy()
    x[0] = np.nan
    label = np.where(np.arange(len(x)), -1, 0) if sample.label is None else sample.label
    return sample._with(x=x, label=label.astype(np.int64))
