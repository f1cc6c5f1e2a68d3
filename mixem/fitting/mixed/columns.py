"""Conversion of a Sample and the user's options to the inputs of a mixed model's
compiled EM map."""

from typing import Any, NamedTuple, Self

import numpy as np

from mixem._support import checks
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.sample import Sample
from mixem.families import Family
from mixem.families.growth.terms import covariates_of
from mixem.families.regression.links import link_of
from mixem.fitting.continuous import checked_mask
from mixem.models.mixed.model import MixedModel
from mixem.models.mixed.rows import sorted_numbers
from mixem.models.mixed.slopes import Slopes, checked_slopes, sloped_by_factor

# The kernel sorts a data set's group keys unless they are dense. Above this many rows NumPy is far
# faster, so the keys are renumbered here.
_MOST_SORTED = 50_000


class Columns(NamedTuple):
    """The data of a batch of mixed models, as contiguous arrays for the kernel.

    The rows are in the Sample's order. Data set i has the rows from bounds[i] to bounds[i + 1].
    """

    bounds: Indices
    y: Floats
    encoded: Floats  # the response, in the form that the E-step takes
    rough: Floats  # a rough linear predictor from each row's response alone
    log_base: Floats | None  # the part of the log-density that is free of the parameters
    sizes: Floats | None  # trials or exposures
    weights: Floats | None
    covariates: Floats | None  # (rows, terms), without the intercept
    keys: Array  # (factors, rows): integers that sort as the groups' keys do

    @classmethod
    @quietly
    def of(cls, sample: Sample, bounds: Indices, model: MixedModel) -> Self:
        link, y = link_of(model.response), np.ascontiguousarray(sample.x[:, 0], float)
        encoded, rough, log_base, sizes = y, y, None, None
        if link.formula != "normal":
            sizes = np.ascontiguousarray(link.sizes(sample), float)
            (encoded, log_base), rough = link.encoded(y, sizes), link.rough(y, sizes)
        weights, covariates = (
            None if values is None else np.ascontiguousarray(values, float)
            for values in (sample.weight, covariates_of(sample, model._covariates))
        )
        factors = [_as_integers(keys, bounds) for keys in sample._factors]
        keys = np.ascontiguousarray(factors if len(factors) > 1 else factors[0][None], np.int64)
        return cls(bounds, y, encoded, rough, log_base, sizes, weights, covariates, keys)


def _as_integers(keys: Array, bounds: Indices) -> Array:
    """Convert one factor's group keys to integers that keep their order within each data set."""
    if keys.dtype == object:  # objects may be comparable only within a data set
        return np.concatenate([sorted_numbers(part) for part in np.split(keys, bounds[1:-1])])
    if keys.dtype.kind != "i":
        # A group's rows are mostly consecutive, so only the first key of each run is sorted.
        heads = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        keys = sorted_numbers(keys[heads]).repeat(np.diff(heads, append=len(keys)))
    if len(keys) > _MOST_SORTED:
        large = np.flatnonzero(np.diff(bounds) > _MOST_SORTED)
        keys = keys.astype(np.int64, copy=len(large) > 0)
        for part in (keys[bounds[index] : bounds[index + 1]] for index in large):
            if int(part.max()) - int(part.min()) >= len(part):
                part[:] = sorted_numbers(part)
    return keys


def observed(sample: Sample, bounds: Indices, response: Family) -> tuple[Sample, Indices]:
    """Drop the uninformative rows, and return the remaining sample and the data sets' bounds in it.

    A row is uninformative if its response is missing, or its weight, trials or exposure is zero.
    """
    if sample.group is None:
        raise ValueError("a mixed model needs groups: pass Sample(y, group=...)")
    is_unseen = np.isnan(sample.x[:, 0])
    if sample.weight is not None:
        is_unseen |= sample.weight == 0
    if link_of(response).formula != "normal":
        is_unseen |= link_of(response).sizes(sample) == 0
    if is_unseen.any():
        kept = np.flatnonzero(~is_unseen)
        sample, bounds = sample._rows(kept), kept.searchsorted(bounds)
    if not (bounds[1:] > bounds[:-1]).all():
        raise ValueError("x has no observed value with a positive weight")
    return sample, bounds


def template(sample: Sample, response: Family, slopes: Slopes, init: object) -> MixedModel:
    """Return a MixedModel with the terms, factors and random slopes to be fitted to the sample.

    If `init` is a model, it is checked against the sample, and supplies the parameter values.
    """
    terms = None if sample.covariates is None else sample._terms["covariates"].checked("covariates")
    count = len(sample._factors)
    labels = checked_slopes(slopes, count, sample._factor_names)
    if isinstance(init, MixedModel):
        is_named = init._covariates is not None and bool(
            init._covariates.names or init._covariates.levels
        )
        terms = init._covariates if is_named else terms
        if labels and not np.array_equal(
            sloped_by_factor(labels, count, terms).terms, init._all_sloped
        ):
            shown = [
                each if isinstance(each, dict) else list(each) for each in (labels, init.slopes)
            ]
            raise ValueError(f"slopes is {shown[0]}, but init has {shown[1]}")
        if (p := sloped_by_factor((), 1, terms).terms.size) != len(init._sloped):
            raise ValueError(f"init has {len(init._sloped)} coefficients, and needs {p}")
        labels = labels or init.slopes
        for j, q in enumerate(sloped_by_factor(labels, count, terms).widths):
            if q != (given := init._widths[j]):
                raise ValueError(f"covariance[{j}] must have shape {q, q}, not {given, given}")
        model = init._with(slopes=labels, _covariates=terms, _effects=None)
    else:  # the parameter values are placeholders
        model = object.__new__(MixedModel)
        model._set(response=response, slopes=labels, _covariates=terms, _n_factors=count)
        model._set(_theta=np.zeros(model._layout.size))
    return model._with(columns=sample.columns, factors=sample._factor_names)


def held_entries(fixed: dict[str, Any], model: MixedModel) -> Mask:
    """Validate `fixed`, and return a mask of the fixed entries of a mixed model's
    parameter vector."""
    held = np.zeros(model._layout.size, bool)
    masks = model._shaped(held) if fixed else {}
    for name, value in fixed.items():
        entries = masks[checks.one_of("a name in fixed", name, masks)]
        if name != "covariance":
            entries[...] = checked_mask(name, value, entries.shape, False)
            continue
        each = [value] * len(entries) if isinstance(value, bool | np.bool_) else list(value)
        if len(each) != len(entries):
            raise ValueError(f"fixed[{name!r}] needs True, False or a mask for each factor")
        for mask, given, values in zip(entries, each, model.params[name], strict=True):
            mask[...] = checked_mask(name, given, mask.shape, True)
            off_diagonal = ~np.eye(len(mask), dtype=bool)
            if (
                mask.any()
                and not mask.all()
                and (values[off_diagonal].any() or not mask[off_diagonal].all())
            ):
                raise ValueError(
                    "a covariance can be held as a whole, or as diagonal by holding all its other "
                    "entries at zero"
                )
    return held
