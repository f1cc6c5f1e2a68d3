"""The data that a family accepts, and their validation."""

from typing import NamedTuple

import numpy as np

from mixem._support.types import Array, Mask
from mixem.data.convert.arrays import ColumnNames
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.data.terms import Terms

# The fields of a Sample that only some families accept.
_FIELDS = (*fields_where(reader="family"), *fields_where(reader="parts"))


class Fault(NamedTuple):
    """Entries of the data that are invalid, or suspicious, for a family, with the reason."""

    entries: Mask  # over the sample's x
    demand: str  # the requirement that they violate, worded for a message
    missing: bool = False  # the entries are missing values, not values outside the support


class DataRules:
    """What a family says about the data. A new one usually defines the first three items.

    - `_takes`: the fields of a sample that it accepts, and whether it takes missing values.
    - `_outside`, `_lowest`: the values outside its support, and where the support begins.
    - `discrete`, `_count_columns`: whether its values are counts or codes, and in which columns.
    - `_covariates`, `_column_names`: the covariates and columns that it refers to.
    - `_check_fields`: the errors for a sample of the wrong kind.
    - `_faults`, `_doubts`: the entries that are invalid, and those that deserve a warning.
    - `_locate`, `_points_show_faults`: the rows as points between which distances make sense.
    """

    discrete = False
    # What the family accepts: names from _FIELDS; "missing" for missing values; "prior" for a prior
    # on the components; and "totals" if it needs `trials` only to draw rows.
    _takes: frozenset[str] = frozenset()
    _lowest = -np.inf  # the lower end of the support
    # Whether `_locate` gives NaN for every invalid row, which saves a separate check of the data.
    _points_show_faults = False
    # The data's column names, if the family refers to columns by name.
    _column_names: ColumnNames = None
    _covariates: Terms | None = None  # the covariates, if the components are regressions

    def _count_columns(self, d: int) -> tuple[int, ...]:
        """Return the columns that hold counts. In them, a value within rounding error of a whole
        number is rounded to it."""
        return tuple(range(d)) if self.discrete else ()

    def _check_fields(self, sample: Sample) -> None:
        """Raise ValueError if the sample has a field that the family does not accept."""
        for name in _FIELDS:
            if getattr(sample, name) is not None and name not in self._takes:
                raise ValueError(f"{self!r} does not take a sample with {name}")

    def _faults(self, sample: Sample) -> list[Fault]:
        """Return the sample's invalid entries: values outside the support, and missing values if
        the family does not accept them."""
        exact = sample._as_exact(self._lowest)
        invalid = self._outside(exact)
        if "missing" not in self._takes:
            invalid.append(Fault(np.isnan(exact.x), f"{self!r} does not take missing values", True))
        return invalid

    def _outside(self, sample: Sample) -> list[Fault]:
        """Return the entries that lie outside the support, for a sample without censoring or
        truncation. Missing values do not count as outside."""
        return []

    def _doubts(self, sample: Sample) -> list[Fault]:
        """Return the entries that are valid but look like a mistake, so that a fit can warn."""
        return []

    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        """Return each row as a point in a space where distances are meaningful.

        The data summary and the starts use these points. Unknown coordinates are NaN.
        """
        return sample._as_exact(self._lowest).x
