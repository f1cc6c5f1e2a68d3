"""The fields of a Sample. Each is declared once, in FIELDS, with its check and how it is cut."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixem._support.types import Array, Floats, Mask
from mixem.data.convert.arrays import Columns, as_keys, as_real, per_row, place
from mixem.data.convert.tables import as_numbers, table_columns


def _require(valid: Mask, values: Array, demand: str, columns: Columns = None) -> None:
    if not valid.all():
        index = tuple(int(i) for i in np.argwhere(~valid)[0])
        raise ValueError(f"{demand}, but {place(index, columns)} is {values[index]}")


def frequencies(weight: ArrayLike, rows: int, name: str = "weight") -> Floats:
    weights = per_row(weight, name, rows)
    if rows and not (weights.min() >= 0 and weights.max() < np.inf):
        valid = (weights >= 0) & (weights < np.inf)
        _require(valid, weights, f"{name} must be finite and not negative")
    return weights


def _labels(label: ArrayLike, sample: Any) -> Array:
    values = per_row(label, "label", len(sample))
    values = np.where(np.isnan(values), -1, values)
    valid = (values >= -1) & (values < 2**31) & (values == np.floor(values))
    _require(valid, values, "label must hold component numbers from 0, or -1 if unknown")
    return values.astype(np.int64)


def _strata(stratified: ArrayLike, sample: Any) -> Mask | None:
    mask = np.array(stratified)
    label: Array | None = sample.label
    if mask.dtype != bool:
        raise TypeError(f"stratified must be True or a mask of booleans, not {stratified!r:.60}")
    if mask.ndim == 0 and not mask:
        return None
    if label is None:
        raise ValueError("stratified rows need a label")
    if mask.ndim == 0:
        return label >= 0
    if mask.shape != label.shape:
        raise ValueError(
            f"stratified must have one value for each of the {len(label)} rows, "
            f"not shape {mask.shape}"
        )
    _require(~mask | (label >= 0), label, "stratified rows need a label")
    return mask


def _one_column(x: Array, name: str) -> Array:
    if x.shape[1] != 1:
        raise ValueError(f"{name} needs an x of one column, not {x.shape[1]}")
    return x[:, 0]


def _upper_ends(upper: ArrayLike, sample: Any) -> Floats:
    x = sample.x
    low, values = _one_column(x, "upper"), as_real(upper, "upper")
    high = per_row(values[:, 0] if values.shape == x.shape else values, "upper", len(x))
    if low.dtype == np.float32:  # an exact value stays exact
        with np.errstate(over="ignore"):
            high = np.where(high.astype(np.float32) == low, low, high)
    blank = np.isnan(low)
    _require(~blank | np.isnan(high), high, "upper must be NaN where x is (left-censored is -inf)")
    _require(blank | (high >= low), high, "upper must be at least x (right-censored is inf)")
    return high


def _window(ends: ArrayLike, sample: Any) -> tuple[float, float]:
    values, pair = _one_column(sample.x, "window"), as_real(ends, "window")
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise ValueError(f"window must be (low, high) with low below high, not {ends!r:.60}")
    low, high = float(pair[0]), float(pair[1])
    outside = (values < low) | (values > high)
    if (upper := sample.upper) is not None:
        outside = np.where(values == upper, outside, (upper <= low) | (values >= high))
    outside &= sample._weights > 0
    _require(~outside, values, f"x must lie in the window ({low:g}, {high:g})")
    return low, high


def _sizes(name: str, values: ArrayLike, sample: Any) -> Floats:
    """Trials or exposure: (n, 1) or (n, d). A table with x's column names is matched by them."""
    shape, columns = sample.x.shape, sample.columns
    if table_columns(values) is not None:
        values, own, *_ = as_numbers(values, name)
        if columns and own and set(own) == set(columns):
            values = values[:, [own.index(column) for column in columns]]
    array, n = as_real(values, name).astype(float, copy=False), shape[0]
    if array.shape not in ((), (n,), (n, 1), shape):
        raise ValueError(
            f"{name} must be one number, or have shape ({n},) or {shape}, not {array.shape}"
        )
    array = np.full(n, array) if array.ndim == 0 else array
    valid = (array >= 0) & (array < np.inf)
    if name == "trials":
        _require(valid & (array == np.floor(array)), array, "trials must be whole numbers from 0")
    _require(valid, array, f"{name} must be finite and not negative")
    return array[:, None] if array.ndim == 1 else array


def _regressors(covariates: Any, sample: Any) -> Floats:
    (matrix, names, *_), rows = as_numbers(covariates, "covariates"), len(sample)
    if len(matrix) != rows or matrix.shape[1] == 0:
        raise ValueError(f"covariates must have shape ({rows},) or ({rows}, p), not {matrix.shape}")
    _require(np.isfinite(matrix), matrix, "covariates must be finite", names)
    sample._set(covariate_names=names)
    return matrix.astype(float, copy=False)


def _keys(name: str, values: Any, sample: Any) -> Array:
    keys = as_keys(values, name)
    if keys.shape != (len(sample),):
        raise ValueError(
            f"{name} must have a key for each of the {len(sample)} rows, not shape {keys.shape}"
        )
    return keys


class Field(NamedTuple):
    """`check` takes what the user gave, and the Sample with the fields that come earlier."""

    check: Callable[[Any, Any], Any] | None  # None: only the package sets it
    # Who reads it: the latent structure; the family, which may refuse it; or those parts of a
    # family whose distribution is conditional on it.
    reader: Literal["latent", "family", "parts"]
    # It has a value for each row; for each row or each cell; or one for the whole sample. A key
    # has one for each row, and rows with equal keys are one unit, which is never cut.
    cut: Literal["row", "cell", "whole", "key"] = "row"
    default: Callable[[Any], Array] | None = None  # for a sample without it, joined to one with it
    # Of a key: each row has its place in the unit, so that only whole units can have weights.
    is_ordered: bool = False


FIELDS = {
    "weight": Field(lambda w, s: frequencies(w, len(s)), "latent", default=lambda s: s._weights),
    "label": Field(_labels, "latent", default=lambda s: np.full(len(s), -1)),
    "stratified": Field(_strata, "latent", default=lambda s: np.zeros(len(s), bool)),
    "upper": Field(_upper_ends, "family", default=lambda s: s.x[:, 0].astype(float)),
    "trials": Field(partial(_sizes, "trials"), "parts", "cell"),
    "exposure": Field(partial(_sizes, "exposure"), "parts", "cell"),
    "covariates": Field(_regressors, "parts"),
    "window": Field(_window, "family", "whole"),
    "group": Field(partial(_keys, "group"), "latent", "key"),
    "sequence": Field(partial(_keys, "sequence"), "latent", "key", is_ordered=True),
    "_whole": Field(None, "latent", "key", is_ordered=True),  # the data set is one unit
    # How often a row's unit counts, in a resample. The row's `weight` includes this factor.
    "_unit_weight": Field(None, "latent"),
}


def fields_where(**wanted: object) -> tuple[str, ...]:
    """The names of those with these properties."""
    return tuple(name for name, own in FIELDS.items() if wanted.items() <= own._asdict().items())
