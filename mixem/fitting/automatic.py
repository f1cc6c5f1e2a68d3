"""`family="auto"`: a family for each column, chosen from its type and its distinct values."""

import re
from collections.abc import Sequence
from datetime import date, time, timedelta
from typing import Any, Literal, NamedTuple

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Floats
from mixem._support.warnings import warn
from mixem.data.by_column import Columns
from mixem.data.chunked.chunks import as_chunks
from mixem.data.chunked.on_dask import is_dask
from mixem.data.convert.arrays import column_name, is_missing
from mixem.data.convert.labels import are_default, label_name
from mixem.data.convert.levels import Names, Values, as_levels, level_name
from mixem.data.convert.tables import categories
from mixem.data.fields import fields_where
from mixem.data.sample import Sample, as_sample
from mixem.data.sets import ColumnSets, DataSets, as_data_sets
from mixem.families import Categorical, Family, Independent, Normal

FamilyChoice = Family | Sequence[Family] | Literal["auto"]

# The most distinct values for which a numeric column is treated as categorical. A normal component
# can collapse onto the rows that share a value, and then follows that column rather than the
# clusters. Ten values cover indicators and the usual rating scales. With more, the order of the
# values, which Categorical ignores, outweighs that risk.
_MOST_VALUES = 10
_ROWS_PER_VALUE = 2  # with fewer rows per value, the values are few only because the rows are
# With fewer rows than this for each entry of a covariance matrix, the components fit the noise in
# the correlations, and a wide table gives a huge model. The covariances are then made diagonal, so
# the numeric columns are independent within a component, as the categorical ones are.
_ROWS_PER_COVARIANCE = 10
_MOST_TEXT_LEVELS = 50  # each level costs a parameter in every component
_LARGEST_CODE = 20  # whole numbers from 0 to this are their own codes, and need no levels
# A column of at least this many distinct integers that fill half of their range is taken for serial
# numbers: real measurements almost never look like that.
_LEAST_SERIAL_NUMBERS = 30
_IDENTIFIER_NAME = re.compile(r"(.*[\W_])?(id|Id|ID)|.*[a-z](Id|ID)")
_DATE_TEXT = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?|\d\d?[./]\d\d?[./]\d{4}( .*)?")
_IN_CHUNKS = (
    'family="auto" needs all rows in memory, and these data are read in chunks: read them first, '
    "or choose the family on some of the rows"
)


class _Choice(NamedTuple):
    """How `family="auto"` treats a column: as categorical or numeric, and why it
    omits it, if so."""

    is_categorical: bool
    reason_to_omit: str | None = None


def is_automatic(family: object) -> bool:
    """Return whether `family` is "auto". Raise a ValueError if "auto" is an item of a list."""
    if isinstance(family, list | tuple) and any(map(is_automatic, family)):
        raise ValueError(
            '"auto" cannot be one of a list: it may leave out columns and take numbers as levels, '
            "so its likelihood does not compare with another family's"
        )
    return isinstance(family, str) and family == "auto"


def resolved(data: Any, family: Any) -> tuple[Any, Any]:
    """Resolve `family="auto"` into the Sample to fit and the family chosen for it.

    With any other family, both arguments are returned unchanged.
    """
    if not is_automatic(family):
        return data, family
    if as_chunks(data) is not None and not isinstance(data, np.memmap):
        raise ValueError(_IN_CHUNKS)
    omitted: dict[str, str] = {}
    sample = as_sample(data, keep=lambda table: _without_dates(table, omitted))
    return _with_family(sample, omitted)


def resolved_sets(datasets: Any, by: Any, family: Any) -> tuple[Any, Any, Any]:
    """Resolve `family="auto"` for a batch, and return the data sets, `by`, and one family for all.

    With any other family, the arguments are returned unchanged.
    """
    if not is_automatic(family):
        return datasets, by, family
    if is_dask(datasets):
        raise ValueError(_IN_CHUNKS)
    if isinstance(datasets, Columns | ColumnSets):
        raise ValueError(
            'family="auto" chooses a family for each column, but the data sets of Columns share '
            "one: name that family"
        )
    omitted: dict[str, str] = {}
    data: DataSets = as_data_sets(datasets, by, keep=lambda table: _without_dates(table, omitted))
    data.sample, chosen = _with_family(data.sample, omitted, len(data))
    return data, None, chosen


def _holds_dates(column: Any) -> bool:
    if categories(column) is not None:
        return False
    values = np.asarray(column)
    if values.dtype.kind != "O":
        return values.dtype.kind in "mM"
    first = next((value for value in values if not is_missing(value) and value == value), None)
    return isinstance(first, date | time | timedelta)


def _without_dates(table: dict[Any, Any], omitted: dict[str, str]) -> dict[Any, Any]:
    """Return the table without its date and time columns, and record those in `omitted`.

    A table without column names keeps them, since its other columns are known only by position.
    """
    if are_default(table):
        return table
    dates = [label for label, column in table.items() if _holds_dates(column)]
    omitted.update({repr(label_name(label)): "dates or times" for label in dates})
    if len(dates) == len(table):
        raise _nothing_left(omitted)
    return {label: column for label, column in table.items() if label not in dates}


def _is_identifier(distinct: Floats, count: int, name: str) -> bool:
    """Return whether a numeric column looks like an identifier: it has many distinct integers, and
    they are either serial numbers or under a name such as "id"."""
    if len(distinct) <= _MOST_VALUES or (distinct != np.floor(distinct)).any():
        return False
    is_serial = len(distinct) == count >= _LEAST_SERIAL_NUMBERS and np.ptp(distinct) < 2 * count
    return bool(is_serial or _IDENTIFIER_NAME.fullmatch(name))


def _choice(distinct: Floats, count: float, name: str, levels: Names | None) -> _Choice:
    """Decide whether a column is categorical, numeric, or to be omitted.

    The column has the sorted `distinct` values in `count` rows. `levels` is None if it is numeric.
    """
    if len(distinct) < 2:
        return _Choice(True, "constant" if len(distinct) else "empty")
    are_repeated = count >= _ROWS_PER_VALUE * len(distinct)
    if levels is None:
        if _is_identifier(distinct, int(count), name):
            return _Choice(False, "an identifier")
        is_indicator = distinct.tolist() == [0, 1]
        is_few = len(distinct) <= _MOST_VALUES and are_repeated and np.isfinite(distinct).all()
        return _Choice(bool(is_indicator or is_few))
    if all(_DATE_TEXT.fullmatch(level) for level in levels):
        return _Choice(True, "dates or times")
    if len(distinct) == count > 2 or (len(distinct) > _MOST_VALUES and not are_repeated):
        return _Choice(True, "an identifier or free text")
    if len(distinct) > _MOST_TEXT_LEVELS:
        return _Choice(True, f"{len(distinct):,} levels, and the limit is {_MOST_TEXT_LEVELS}")
    return _Choice(True)


def _with_family(
    sample: Sample, omitted: dict[str, str], sets: int = 1
) -> tuple[Sample, Independent]:
    """Choose a family for each column, and return the sample to fit and the combined family.

    The returned sample lacks the omitted columns, and has integer codes in the categorical ones.
    `omitted` maps column names to reasons, and is extended in place. The rows belong to `sets` data
    sets.
    """
    for name in set(sample._given) & {
        *fields_where(reader="family"),
        *fields_where(reader="parts"),
    }:
        hints = {"covariates": "Regression()", "trials": "Binomial()", "exposure": "Poisson()"}
        raise ValueError(
            f'family="auto" does not take a sample with {name}: name a family that does, such as '
            f"{hints.get(name, 'Normal()')}"
        )
    if not (weights := sample._weights).any():
        raise ValueError("x has no rows with a positive weight, from which to choose a family")
    x, levels = sample.x.astype(float), list(sample.levels or [None] * sample.x.shape[1])
    parts: dict[bool, list[int]] = {False: [], True: []}
    for j, column in enumerate(x.T):
        is_seen = (weights > 0) & ~np.isnan(column)
        distinct, count = np.unique(column[is_seen]), max(weights[is_seen].sum(), is_seen.sum())
        is_categorical, reason = _choice(distinct, count, (sample.columns or {j: ""})[j], levels[j])
        if reason is not None and sample.columns is not None:
            omitted[column_name(sample.columns, j)] = reason
            continue
        # A model without names needs every column at prediction. A constant one has one level,
        # which adds no parameter and nothing to the likelihood.
        if reason not in (None, "constant"):
            raise ValueError(
                f'family="auto" cannot use column {j} ({reason}): drop it, name a family, or pass '
                "a table with column names, from which it is left out"
            )
        parts[is_categorical].append(j)
        if is_categorical and levels[j] is None and not _are_codes(distinct):
            levels[j] = Values(map(level_name, distinct.tolist()))
            column[:] = np.where(np.isin(column, distinct), distinct.searchsorted(column), np.nan)
    if not (kept := sorted([*parts[False], *parts[True]])):
        raise _nothing_left(omitted)
    if omitted:
        warn(f'family="auto" left out {_listed(omitted)}', UserWarning)
    names: Sequence[Any] = sample.columns or range(x.shape[1])
    rows = max(weights.sum(), np.count_nonzero(weights)) / sets
    members = {False: _normal(len(parts[False]), rows), True: Categorical()}
    family = Independent(
        ([names[j] for j in columns], members[c]) for c, columns in parts.items() if columns
    )
    sample = sample._with(x=x, levels=as_levels(levels))
    return (sample if len(kept) == x.shape[1] else sample._columns(kept)), family


def _normal(d: int, rows: float) -> Normal:
    """Return a Normal with full covariance if the rows suffice for d columns, else
    a diagonal one."""
    has_enough_rows = d < 2 or rows >= _ROWS_PER_COVARIANCE * d * (d + 1) / 2
    return Normal("full" if has_enough_rows else "diag")


def _are_codes(distinct: Floats) -> bool:
    """Return whether the values are small whole numbers that can serve directly as
    category codes."""
    return bool(np.isin(distinct, np.arange(_LARGEST_CODE + 1)).all())


def _listed(omitted: dict[str, str]) -> str:
    return listing("column", [f"{name} ({reason})" for name, reason in omitted.items()], 20)


def _nothing_left(omitted: dict[str, str]) -> ValueError:
    return ValueError(f'family="auto" has nothing to fit, since it leaves out {_listed(omitted)}')
