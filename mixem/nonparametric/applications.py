"""Two estimates that are mixing weights in disguise."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixem._support.types import Floats
from mixem.data import arrangement
from mixem.data.batch import Batch, bounds_of, runs
from mixem.data.convert.arrays import as_real, per_row
from mixem.data.sample import as_sample
from mixem.nonparametric.weights import WeightsFit, fit_weights


class IntervalDistribution(NamedTuple):
    """`probability[j]` lies in `(low[j], high[j]]`, or at that value if the two are equal."""

    low: Floats
    high: Floats
    probability: Floats
    fit: WeightsFit


def interval_distribution(data: Any, **options: Any) -> IntervalDistribution:
    """The likeliest distribution of any shape for censored values (PL 1; Turnbull 1976).

    A row of the Sample lies in `(x, upper]`, or is exact. Options are those of `fit_weights`.
    """
    from scipy import sparse

    sample = as_sample(data)
    if sample.x.shape[1] != 1 or set(sample._given) - {"weight", "upper"}:
        raise ValueError(
            "interval_distribution takes one column, and no fields but weight and upper"
        )
    if message := sample._infinite_cell():
        raise ValueError(message)
    rows = arrangement.merged(Batch(sample, 1), None)[0].sample
    low = rows.x[:, 0].astype(float)
    high = np.fmin(low if rows.upper is None else rows.upper, np.inf)
    low, n = np.fmax(low, -np.inf), len(low)
    if not n:
        raise ValueError("x has no row with weight")
    # Mass lies only where a lower end is followed by an upper end. At one value, an exact row's
    # lower end comes first, then the upper ends, and then the lower ends that exclude it.
    ends = np.concatenate([low, high])
    rank = np.concatenate([np.where(low == high, 0, 2), np.ones(n)])
    order = np.lexsort((rank, ends))
    places = np.flatnonzero((order[:-1] < n) & (order[1:] >= n))
    first, stop = places.searchsorted(order.argsort()).reshape(2, n)
    columns = runs(first, stop - first)
    holds = sparse.csr_array(
        (np.ones(len(columns)), columns, bounds_of(stop - first)), (n, len(places))
    )
    fit = fit_weights(holds, weight=rows.weight, **options)
    has_mass = fit.weights > 0
    kept = places[has_mass]
    low, high = ends[order[kept]], ends[order[kept + 1]]
    return IntervalDistribution(low, high, fit.weights[has_mass], fit)


class EmissionRates(NamedTuple):
    """`rates` is NaN for a pixel that no detector sees."""

    rates: Floats
    fit: WeightsFit


def emission_rates(system: Any, counts: ArrayLike, **options: Any) -> EmissionRates:
    """The likeliest rates, where `counts` are Poisson with means `system @ rates` (C 3.2.2).

    `system` is `(detectors, pixels)`, and best sparse. Options are those of `fit_weights`.
    """
    from scipy import sparse

    given: Any = system if sparse.issparse(system) else as_real(system, "system")
    matrix: Any = sparse.csr_array(given).astype(float)
    if matrix.ndim != 2 or not (np.isfinite(matrix.data) & (matrix.data >= 0)).all():
        raise ValueError("system must be a matrix of finite numbers that are not negative")
    seen = per_row(counts, "counts", matrix.shape[0])
    sensitivity = np.asarray(matrix.sum(axis=0)).ravel()
    per_detection = np.divide(1, sensitivity, out=np.zeros_like(sensitivity), where=sensitivity > 0)
    # Given their total, the counts are a sample from a mixture of the pixels.
    fit = fit_weights(matrix.multiply(per_detection), weight=seen, **options)
    rates = np.where(sensitivity > 0, fit.weights * seen.sum() * per_detection, np.nan)
    return EmissionRates(rates, fit)
