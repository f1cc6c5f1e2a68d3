"""The checks of a Sample's fields."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixem._support.types import Array, Floats, Mask
from mixem.data.convert.arrays import Columns, as_real, per_row, place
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


def labels(label: ArrayLike, rows: int) -> Array:
    values = per_row(label, "label", rows)
    values = np.where(np.isnan(values), -1, values)
    valid = (values >= -1) & (values < 2**31) & (values == np.floor(values))
    _require(valid, values, "label must hold component numbers from 0, or -1 if unknown")
    return values.astype(np.int64)


def strata(stratified: ArrayLike, label: Array | None) -> Mask | None:
    mask = np.array(stratified)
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


def upper_ends(upper: ArrayLike, x: Array) -> Floats:
    low, values = _one_column(x, "upper"), as_real(upper, "upper")
    high = per_row(values[:, 0] if values.shape == x.shape else values, "upper", len(x))
    if low.dtype == np.float32:  # an exact value stays exact
        with np.errstate(over="ignore"):
            high = np.where(high.astype(np.float32) == low, low, high)
    blank = np.isnan(low)
    _require(~blank | np.isnan(high), high, "upper must be NaN where x is (left-censored is -inf)")
    _require(blank | (high >= low), high, "upper must be at least x (right-censored is inf)")
    return high


def window(
    ends: ArrayLike, x: Array, upper: Floats | None, weight: Floats | None
) -> tuple[float, float]:
    values, pair = _one_column(x, "window"), as_real(ends, "window")
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise ValueError(f"window must be (low, high) with low below high, not {ends!r:.60}")
    low, high = float(pair[0]), float(pair[1])
    outside = (values < low) | (values > high)
    if upper is not None:
        outside = np.where(values == upper, outside, (upper <= low) | (values >= high))
    if weight is not None:
        outside &= weight > 0
    _require(~outside, values, f"x must lie in the window ({low:g}, {high:g})")
    return low, high


def sizes(values: ArrayLike, name: str, shape: tuple[int, ...], columns: Columns) -> Floats:
    """Trials or exposure: (n, 1) or (n, d). A table with x's column names is matched by them."""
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


def regressors(covariates: Any, rows: int) -> tuple[Floats, Columns]:
    matrix, names, *_ = as_numbers(covariates, "covariates")
    if len(matrix) != rows or matrix.shape[1] == 0:
        raise ValueError(f"covariates must have shape ({rows},) or ({rows}, p), not {matrix.shape}")
    _require(np.isfinite(matrix), matrix, "covariates must be finite", names)
    return matrix.astype(float, copy=False), names
