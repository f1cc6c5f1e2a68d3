"""A starting model from a matrix of posterior probabilities, or responsibilities (NKM 3.4)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixem._support.types import Floats, Indices
from mixem.data.convert.arrays import as_finite
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.families.base import Family

# Probabilities that were printed with three decimals still pass.
_SUM_TOLERANCE = 0.01


def is_posterior_matrix(init: Any) -> bool:
    """Return whether `init` is a matrix, rather than a strategy's name, a model or a partition."""
    if isinstance(init, list | tuple):
        return bool(init) and isinstance(init[0], list | tuple | np.ndarray)
    return not isinstance(init, Mapping) and len(getattr(init, "shape", ())) == 2


def _checked(init: Any, sample: Sample) -> Floats:
    """Validate a matrix of responsibilities, and return it normalized and times the
    rows' weights."""
    posterior = as_finite(init, "init")
    if posterior.ndim != 2 or len(posterior) != len(sample):
        raise ValueError(
            f"init must have a row of probabilities for each of the {len(sample):,} rows of x, but "
            f"its shape is {posterior.shape}"
        )
    sums = posterior.sum(axis=1, keepdims=True)
    is_invalid = (posterior < 0).any(axis=1) | (abs(sums[:, 0] - 1) > _SUM_TOLERANCE)
    if is_invalid.any():
        row = int(is_invalid.argmax())
        raise ValueError(
            "each row of init must hold probabilities that sum to 1, but row "
            f"{row} is {posterior[row].tolist()!s:.60}. For a partition, pass a vector instead"
        )
    weights: Floats = posterior / sums * sample._weights[:, None]
    if not weights.any(axis=0).all():
        empty = int(weights.any(axis=0).argmin())
        raise ValueError(f"init gives component {empty} no probability in any row: drop its column")
    return weights


def as_weighted_partition(init: Any, sample: Sample, family: Family) -> tuple[Sample, Indices]:
    """Convert responsibilities to a weighted sample and a hard partition with the same M-step.

    Each row appears once for every component, with its weight times that component's
    responsibility. The fields of the latent structure are dropped, since they do not enter the
    components' M-step.
    """
    if sample._source is not None:
        raise ValueError(
            "posterior probabilities as init need all rows in memory, and these data are read in "
            "chunks: pass a model as init instead"
        )
    if "groups" in family._traits:
        raise ValueError(
            f"{family!r} cannot start from posterior probabilities, as the rows of a group are "
            "dependent: pass a partition such as posterior.argmax(axis=1)"
        )
    weights = _checked(init, sample)
    rows, components = weights.nonzero()
    dropped = dict.fromkeys([*fields_where(reader="latent"), "label_names"])
    copies = sample._rows(rows)._with(**dropped | {"weight": weights[rows, components]})
    return copies, components
