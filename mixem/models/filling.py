"""Imputation and denoising: conditional means in place of missing or noisy values."""

from typing import Any, Protocol

import numpy as np

from mixem._support.types import Array, Floats, Params
from mixem.data.chunked.chunks import refuse_chunks
from mixem.data.conform import Described, in_given_order, sample_for
from mixem.data.convert.levels import decoded
from mixem.data.sample import Sample
from mixem.families.base import Family


class Predictor(Described, Protocol):
    """The interface of a mixture that imputation and factor scores need: its family, parameters and
    per-row posterior probabilities.
    """

    @property
    def family(self) -> Family: ...
    @property
    def params(self) -> Params: ...
    def _conformed(self, data: Any) -> Sample: ...
    def _by_row(self, sample: Sample, output: str) -> Array: ...


def filled(model: Predictor, data: Any, method: str) -> Floats:
    """Return the data with values replaced by their conditional means, in the data's shape and
    column order.

    `method` is "impute", which replaces only missing values, or "denoise", which replaces all.
    """
    refuse_chunks(data, method)
    given = sample_for(data, model)
    sample = model._conformed(given)
    if method == "denoise" and sample.error_variance is None:
        raise ValueError("denoise needs the noise: pass Sample(x, error_variance=...)")
    if sample._is_cut:
        raise ValueError("impute fills missing values, and takes no sample with upper or window")
    x = sample.x.astype(float)
    wanted = np.isnan(x) | (method == "denoise")
    rows = np.flatnonzero(wanted.any(axis=1) | ("groups" in model.family._traits))
    if message := sample._infinite_entry():
        raise ValueError(message)
    incomplete = sample._rows(rows)._with(x=x[rows])
    try:
        if sample._key is None:
            posterior = model._by_row(incomplete, "posterior")
        else:  # the other rows of a group, series or field also inform a row's component
            posterior = model._by_row(sample, "posterior")[rows]
    except ValueError:
        model._by_row(sample, "label")  # raises the error again, with the user's row number
        raise
    if len(rows):
        expected = model.family._imputed(model.params, incomplete, posterior)
        x[rows] = np.where(wanted[rows], expected, incomplete.x)
    x = in_given_order(decoded(x, model.levels), given, model.columns)
    return x[:, 0] if given._flat else x
