"""The fields of a Sample, such as weights and labels, and their validation.

Each field is declared once, in FIELDS, with its check and the way in which it is sliced.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixem._support.types import Array, Floats, Mask
from mixem.data.convert.arrays import (
    ColumnNames,
    as_real,
    flattened_column,
    is_missing,
    key_numbers,
    numpy_array,
    per_row,
    place,
    plain_array,
)
from mixem.data.convert.keys import as_keys
from mixem.data.convert.levels import Coded, are_numbers, coded_values, recoded
from mixem.data.convert.rounding import rounded_if_whole
from mixem.data.convert.tables import as_numbers, categories, table_columns
from mixem.data.terms import as_terms


def _require(valid: Mask, values: Array, demand: str, columns: ColumnNames = None) -> None:
    """Raise ValueError unless all entries are `valid`, citing `demand` and the first failure."""
    if not valid.all():
        index = tuple(int(i) for i in np.argwhere(~valid)[0])
        raise ValueError(f"{demand}, but {place(index, columns)} is {values[index]}")


def frequencies(weight: ArrayLike, rows: int, name: str = "weight") -> Floats:
    """Return frequency weights as a vector, checked to be finite and not negative."""
    weights = per_row(weight, name, rows)
    if rows and not (weights.min() >= 0 and weights.max() < np.inf):
        valid = (weights >= 0) & (weights < np.inf)
        _require(valid, weights, f"{name} must be finite and not negative")
    return weights


def _text_labels(label: Any) -> Coded | None:
    """Return text labels as codes and level names, or None if the labels are numbers.

    Among text labels, an empty string or -1 means that the component is unknown.
    """
    if (words := categories(label)) is not None:
        if are_numbers(words.levels) or set(words.levels) <= {"False", "True"}:
            return None
    else:
        entries = flattened_column(plain_array(label, "label"))
        if entries.ndim != 1 or entries.dtype.kind not in "OUS":
            return None
        values = entries.tolist()
        if not any(isinstance(entry, str | bytes) for entry in values):
            return None
        for row, entry in enumerate(values):
            if not (
                isinstance(entry, str | bytes) or is_missing(entry) or entry != entry or entry == -1
            ):
                raise ValueError(
                    f"label must hold only text or only numbers, but row {row} is {entry!r:.60}"
                )
        words = coded_values(np.array([None if is_missing(c) else c for c in values], object))
    names = tuple(word for word in words.levels if word.strip() not in ("", "-1"))
    return Coded(recoded(words, names), names)


def _labels(label: ArrayLike, sample: Any) -> Array:
    """Validate `label` and return component numbers, setting `sample.label_names` if it is text."""
    if (words := _text_labels(label)) is not None:
        label = words.codes
        sample._set(label_names=words.levels or None)
    values = per_row(label, "label", len(sample))
    values = np.where(np.isnan(values), -1, values)
    valid = (values >= -1) & (values < 2**31) & (values == np.floor(values))
    _require(valid, values, "label must hold component numbers from 0, or -1 if unknown")
    return values.astype(np.int64)


def _strata(stratified: ArrayLike, sample: Any) -> Mask | None:
    """Validate `stratified` and return the mask of stratified rows, or None if it is False."""
    mask = flattened_column(numpy_array(stratified, "stratified")).copy()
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
    """Validate `upper` and return the upper end of each row's censoring interval."""
    x = sample.x
    low, high = _one_column(x, "upper"), per_row(upper, "upper", len(x))
    if low.dtype == np.float32:  # keep a value exact if `upper` equals it in single precision
        with np.errstate(over="ignore"):
            high = np.where(high.astype(np.float32) == low, low, high)
    missing = np.isnan(low)
    _require(
        ~missing | np.isnan(high), high, "upper must be NaN where x is (left-censored is -inf)"
    )
    _require(missing | (high >= low), high, "upper must be at least x (right-censored is inf)")
    return high


def _window(ends: Any, sample: Any) -> tuple[float, float] | Floats:
    """Validate a truncation window, and check that the rows with positive weight lie in it.

    Returns a pair of numbers, or an array (n, 2) if either end was given for each row.
    """
    values, shapes = _one_column(sample.x, "window"), ((), (len(sample),))
    is_pair = hasattr(ends, "__len__") and len(ends) == 2 and not isinstance(ends, str)
    pair = [flattened_column(as_real(e, "window")).astype(float) for e in ends] if is_pair else []
    if not pair or any(end.shape not in shapes for end in pair):
        raise ValueError(
            "window must be (low, high), each a number or one for each of the "
            f"{len(sample)} rows, not {ends!r:.60}"
        )
    low, high = np.broadcast_arrays(*pair)
    if not (low.ndim or low < high):
        raise ValueError(f"window must be (low, high) with low below high, not {ends!r:.60}")
    _require(low < high, low, "a window's low end must be below its high end")
    if values.dtype == np.float32 and low.ndim:  # snap an end to x if they are equal in float32
        with np.errstate(over="ignore"):
            low, high = (np.where(e.astype(np.float32) == values, values, e) for e in (low, high))
    outside = (values < low) | (values > high)
    if outside.any():  # a count of 0.9999999999999999 lies in a window that begins at 1
        counts = rounded_if_whole(values)
        outside &= (counts < low) | (counts > high) | (counts == 0)
    if (upper := sample.upper) is not None:
        outside = np.where(values == upper, outside, (upper <= low) | (values >= high))
    outside &= sample._weights > 0
    if outside.any():
        row: Any = outside.argmax() if low.ndim else ()
        _require(~outside, values, f"x must lie in the window ({low[row]:g}, {high[row]:g})")
    return np.column_stack([low, high]) if low.ndim else (float(low), float(high))


def _like_x(name: str, values: Any, sample: Any) -> Floats:
    """Convert a field that may have a value for each entry of x to a float64 array.

    If the field is a table with the column names of x, its columns are matched by name.
    """
    if table_columns(values) is not None:
        values, names, *_ = as_numbers(values, name)
        if sample.columns and names and set(names) == set(sample.columns):
            values = values[:, [names.index(column) for column in sample.columns]]
    array = as_real(values, name)
    if name == "trials":
        array = rounded_if_whole(np.atleast_1d(array)).reshape(array.shape)
    return array.astype(float, copy=False)


def _noise(values: ArrayLike, sample: Any) -> Floats:
    """Validate `error_variance` and return it with shape (n, 1), (n, d) or (n, d, d).

    The error variance of a missing value is set to zero, whatever was given for it.
    """
    name, (n, d) = "error_variance", sample.x.shape
    array, missing = _like_x(name, values, sample), np.isnan(sample.x)
    if sample.upper is not None or sample.window is not None:
        raise ValueError("error_variance does not go with upper or window")
    if array.shape not in ((), (n,), (n, 1), (n, d), (n, d, d)):
        raise ValueError(f"{name} must have shape ({n},), {n, d} or {n, d, d}, not {array.shape}")
    is_matrix = array.ndim == 3 and d > 1
    if is_matrix:
        missing = missing[:, None] | missing[..., None]
    else:
        width = d if array.shape == (n, d) else 1
        array = np.full((n, 1), array) if array.ndim == 0 else array.reshape(n, width)
        missing = missing if array.shape[1] == d else missing.all(axis=1, keepdims=True)
    array = np.where(missing, 0, array) if missing.any() else array
    variances = array.diagonal(axis1=1, axis2=2) if is_matrix else array
    valid = (variances >= 0) & (variances < 1e120)
    columns = sample.columns if variances.shape[1] == d else None
    _require(valid, variances, f"{name} must be finite (below 1e120) and not negative", columns)
    if is_matrix:
        _require_semidefinite(array)
    return array


def _require_semidefinite(matrices: Floats) -> None:
    """Raise ValueError unless all matrices are symmetric and positive semi-definite.

    The tolerance, 1e-6 on the correlation scale, allows for the rounding of a printed table.
    """
    _require(np.isfinite(matrices), matrices, "error_variance must be finite")
    scale = np.maximum(matrices.diagonal(axis1=1, axis2=2), 1e-300) ** -0.5
    with np.errstate(all="ignore"):
        scaled = (matrices * scale[:, None] * scale[..., None]).clip(-2, 2)
    invalid = (abs(scaled - scaled.swapaxes(1, 2)) > 1e-6).any(axis=(1, 2))
    try:
        np.linalg.cholesky(scaled + 1e-6 * np.eye(scale.shape[1]))
    except np.linalg.LinAlgError:
        invalid |= np.linalg.eigvalsh(scaled)[:, 0] < -1e-6
    if invalid.any():
        raise ValueError(
            "error_variance must be symmetric and positive semi-definite, but the matrix of row "
            f"{invalid.argmax()} is not"
        )


def _sizes(name: str, values: ArrayLike, sample: Any) -> Floats:
    """Validate `trials` or `exposure` and return it with shape (n, 1) or (n, d)."""
    array, shape, n = _like_x(name, values, sample), sample.x.shape, len(sample)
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


def _table(name: str, values: Any, sample: Any) -> Floats:
    """Validate covariates or concomitants, store their Terms, and return their matrix."""
    (matrix, terms), rows = as_terms(values, name), len(sample)
    if len(matrix) != rows or matrix.shape[1] == 0:
        raise ValueError(f"{name} must have shape ({rows},) or ({rows}, p), not {matrix.shape}")
    is_valid = np.isfinite(matrix) if name == "covariates" else ~np.isinf(matrix)
    _require(is_valid, matrix, f"{name} must be finite", terms.names)
    sample._set(_terms=sample._terms | {name: terms})
    return matrix


def check_missing_concomitants(sample: Any) -> None:
    """Raise ValueError if a concomitant is missing anywhere except in the first row of a series.

    That row's concomitants are not needed, since no transition leads into it.
    """
    if (matrix := sample.concomitants) is None or (is_valid := ~np.isnan(matrix)).all():
        return
    if sample.sequence is not None:
        is_valid[np.unique(key_numbers(sample.sequence), return_index=True)[1]] = True
    elif sample.group is None:
        is_valid[0] = True
    _require(is_valid, matrix, "concomitants must be finite", sample._terms["concomitants"].names)


def _key_for_each_row(keys: Array, name: str, sample: Any) -> Array:
    if keys.shape != (len(sample),):
        raise ValueError(
            f"{name} must have a key for each of the {len(sample)} rows, not shape {keys.shape}"
        )
    return keys


def _sequences(values: Any, sample: Any) -> Array:
    return _key_for_each_row(as_keys(values, "sequence"), "sequence", sample)


def _groups(values: Any, sample: Any) -> Array:
    """Validate `group` and return its keys: (n,) for one grouping factor, or (n, factors)."""
    if (table := table_columns(values)) is not None:
        factors = [as_keys(column, "group") for column in table.values()]
        sample._set(_factor_names=tuple(map(str, table)))
    else:
        keys = as_keys(values, "group")
        factors = list(keys.T) if keys.ndim == 2 and len(keys) == len(sample) else [keys]
        if len(factors) == 1 and isinstance(name := getattr(values, "name", None), str) and name:
            sample._set(_factor_names=(name,))
    if not (factors := [_key_for_each_row(keys, "group", sample) for keys in factors]):
        raise ValueError("group has no columns")
    if len(factors) > 1:
        are_alike = len({keys.dtype.kind for keys in factors}) == 1
        return np.column_stack([keys if are_alike else keys.astype(object) for keys in factors])
    keys = factors[0]
    if (concomitants := sample.concomitants) is not None:
        numbers = key_numbers(keys)
        firsts = np.unique(numbers, return_index=True)[1][numbers]
        for row in np.flatnonzero((abs(concomitants - concomitants[firsts]) > 0).any(axis=1))[:1]:
            raise ValueError(
                f"rows {firsts[row]} and {row} are of one group, but have different concomitants"
            )
    return keys


class Field(NamedTuple):
    """The declaration of one field of a Sample: how it is validated, used, sliced and joined.

    `check` takes the user's value and the Sample, in which the earlier fields are already set. It
    returns the value to store.
    """

    check: Callable[[Any, Any], Any] | None  # None for an internal field, which users cannot set
    # What uses the field: the latent structure; the family, which may reject it; or those parts of
    # a family whose distribution is conditional on it.
    reader: Literal["latent", "family", "parts"]
    # The layout of the field. "row": a value for each row. "cell": a value for each row or for each
    # entry of x. "table": separate columns, described by Terms. "pair": two ends, for the whole
    # sample or for each row. "key": a key for each row; rows with equal keys form a unit, which is
    # never split.
    cut: Literal["row", "cell", "table", "pair", "key"] = "row"
    # Gives the values for a sample that lacks the field, when it is joined to one that has it.
    default: Callable[[Any], Array] | None = None
    # For a key: whether the order of a unit's rows matters, so that only whole units have weights.
    is_ordered: bool = False


FIELDS = {
    "weight": Field(lambda w, s: frequencies(w, len(s)), "latent", default=lambda s: s._weights),
    "label": Field(_labels, "latent", default=lambda s: np.full(len(s), -1)),
    "stratified": Field(_strata, "latent", default=lambda s: np.zeros(len(s), bool)),
    "upper": Field(_upper_ends, "family", default=lambda s: s.x[:, 0].astype(float)),
    "trials": Field(partial(_sizes, "trials"), "parts", "cell"),
    "exposure": Field(partial(_sizes, "exposure"), "parts", "cell"),
    "covariates": Field(partial(_table, "covariates"), "parts", "table"),
    "concomitants": Field(partial(_table, "concomitants"), "latent", "table"),
    "window": Field(_window, "family", "pair"),
    "error_variance": Field(_noise, "family", "cell"),
    "group": Field(_groups, "latent", "key"),
    "sequence": Field(_sequences, "latent", "key", is_ordered=True),
    "_whole": Field(None, "latent", "key", is_ordered=True),  # the data set is one unit
    # The multiplicity of a row's unit in a resample. The row's `weight` includes this factor.
    "_unit_weight": Field(None, "latent"),
}


@cache
def fields_where(**wanted: object) -> tuple[str, ...]:
    """Return the names of the fields whose declarations have the given attribute values."""
    return tuple(
        name for name, field in FIELDS.items() if wanted.items() <= field._asdict().items()
    )
