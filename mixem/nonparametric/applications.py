"""Two estimators that reduce to mixing weights: Turnbull's, and emission tomography."""

from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.types import Floats
from mixem.data import arrangement
from mixem.data.batch import Batch
from mixem.data.convert.arrays import as_real
from mixem.data.fields import frequencies
from mixem.data.sample import as_sample
from mixem.nonparametric.intervals import Intervals
from mixem.nonparametric.weights import WeightsFit, WeightsOptions, fit_weights
from mixem.prior import Prior

_SHRINKAGE = 0.1  # the default, as in the priors of the exponential families


class IntervalDistribution(NamedTuple):
    """The result of `interval_distribution`: probability masses on disjoint intervals.

    `probability[j]` lies in `(low[j], high[j]]`, or at that value if the two ends are equal.
    """

    low: Floats
    high: Floats
    probability: Floats
    fit: WeightsFit


def interval_distribution(data: Any, **options: Unpack[WeightsOptions]) -> IntervalDistribution:
    """Estimate a distribution from censored values by nonparametric maximum likelihood.

    This is the estimator of Turnbull (1976), which allows any pattern of interval censoring.

    Parameters
    ----------
    data
        A Sample of one column, in which each value is exact or is known to lie in `(x, upper]`.
    **options
        The options of `fit_weights`, except `weight` and `log`.

    Returns
    -------
    IntervalDistribution
        A named tuple of `low`, `high`, `probability` and `fit`.

    References
    ----------
    .. [PL] Pilla and Lindsay 2001, "Alternative EM methods for nonparametric finite mixture
       models", section 1.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> found = mixem.interval_distribution(mixem.Sample([0, 1, 3], upper=[2, 2, np.inf]))
    >>> found.low.tolist(), found.probability.round(2).tolist()
    ([1.0, 3.0], [0.67, 0.33])
    """
    if unused := {"weight", "log"} & set(options):
        raise TypeError(f"interval_distribution does not take the option {unused.pop()}")
    sample = as_sample(data)
    if sample.x.shape[1] != 1 or set(sample._given) - {"weight", "upper"}:
        raise ValueError(
            "interval_distribution takes one column, and no fields except weight and upper"
        )
    if message := sample._infinite_entry():
        raise ValueError(message)
    rows = arrangement.merged(Batch(sample, 1), None)[0].sample
    low = rows.x[:, 0].astype(float)
    high = np.fmin(low if rows.upper is None else rows.upper, np.inf)
    low, n = np.fmax(low, -np.inf), len(low)
    if not n:
        raise ValueError("x has no row with positive weight")
    # Mass can lie only where a lower end is directly followed by an upper end. Among tied ends,
    # those of exact values open first, then come the upper ends, and then the open lower ends.
    ends = np.concatenate([low, high])
    rank = np.concatenate([np.where(low == high, 0, 2), np.ones(n)])
    order = np.lexsort((rank, ends))
    places = np.flatnonzero((order[:-1] < n) & (order[1:] >= n))
    first, stop = places.searchsorted(order.argsort()).reshape(2, n)
    fit = fit_weights(Intervals(first, stop, rows.weight, len(places)), **options)
    has_mass = fit.weights > 0
    kept = places[has_mass]
    low, high = ends[order[kept]], ends[order[kept + 1]]
    return IntervalDistribution(low, high, fit.weights[has_mass], fit)


class EmissionRates(NamedTuple):
    """The result of `emission_rates`. `rates` is NaN for a pixel that no detector sees.

    `fit.log_likelihood` is that of the detectors given the total count. It differs from the Poisson
    log-likelihood by a constant.
    """

    rates: Floats
    fit: WeightsFit


def _further_scan(
    prior: object, n_pixels: int, sensitivity: float, count: float
) -> tuple[float, Floats]:
    """Return the exposure b and rates m of the pseudo-data that represent the gamma priors.

    Each pixel's log prior density is b m log(rate) - b rate. `sensitivity` and `count` are the
    totals of the system matrix and of the counts.
    """
    prior = Prior() if isinstance(prior, str) and prior == "default" else prior
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a mixem.Prior, 'default' or None, not {prior!r:.60}")
    if not prior._components or (prior._concentration != 1).any():
        raise ValueError("the prior of emission rates takes only mean and shrinkage")
    for name in prior._settings:
        checks.one_of("a setting of the prior of emission rates", name, ["mean", "shrinkage"])
    if not sensitivity > 0:
        raise ValueError("system is all zero, so no detector sees any pixel")
    given = prior._settings.get("shrinkage", np.array(_SHRINKAGE))[()]
    shrinkage = checks.number("shrinkage", given, 0, strict=True)
    mean = prior._settings.get("mean", np.array(count / sensitivity))
    if mean.shape not in ((), (n_pixels,)) or (mean < 0).any():
        raise ValueError(
            f"the prior's mean must be one rate or {n_pixels:,}, one for each pixel, and none may "
            "be negative"
        )
    return shrinkage * sensitivity / n_pixels, np.zeros(n_pixels) + mean


def emission_rates(
    system: Any,
    counts: ArrayLike,
    *,
    prior: Prior | Literal["default"] | None = None,
    **options: Unpack[WeightsOptions],
) -> EmissionRates:
    """Estimate the rates of emission tomography by maximum likelihood, or with a prior.

    The `counts` are independent Poisson variables with the means `system @ rates`.

    Parameters
    ----------
    system
        `(detectors, pixels)`: each detector's expected count per unit of each pixel's rate.
        A sparse matrix is preferable.
    counts
        `(detectors,)`: the observed counts.
    prior
        A `Prior`, or "default" for `Prior()`, gives the posterior mode under independent gamma
        priors. The prior acts like an extra scan that sees each pixel separately and observes the
        rates `mean`. That is one number or one per pixel, and defaults to the image's average rate.
        The extra scan is `shrinkage` (default 0.1) times as sensitive as the real scan is to an
        average pixel. The log-likelihood in `fit` then includes its pseudo-counts.
    **options
        The options of `fit_weights`, except `weight` and `log`.

    Returns
    -------
    EmissionRates
        A named tuple of `rates` and `fit`.

    References
    ----------
    .. [C] Couvreur, "The EM algorithm: a guided tour", sections 3.2.2 and 5.3.

    Examples
    --------
    >>> import mixem
    >>> mixem.emission_rates([[1, 0], [1, 1], [0, 1]], [2, 8, 6]).rates.round(2).tolist()
    [2.0, 6.0]
    """
    from scipy import sparse

    given: Any = system if sparse.issparse(system) else as_real(system, "system")
    matrix: Any = sparse.csr_array(given).astype(float)
    if matrix.ndim != 2 or not (np.isfinite(matrix.data) & (matrix.data >= 0)).all():
        raise ValueError("system must be a matrix of finite numbers that are not negative")
    seen = frequencies(counts, matrix.shape[0], "counts")
    if prior is not None:
        exposure, rates = _further_scan(prior, matrix.shape[1], matrix.sum(), seen.sum())
        matrix = sparse.csr_array(sparse.vstack([matrix, exposure * sparse.identity(len(rates))]))
        seen = np.concatenate([seen, exposure * rates])
    sensitivity = np.asarray(matrix.sum(axis=0)).ravel()
    per_detection = np.divide(1, sensitivity, out=np.zeros_like(sensitivity), where=sensitivity > 0)
    # Given their total, the counts are a sample from a mixture of the pixels.
    fit = fit_weights(matrix.multiply(per_detection), weight=seen, **options)
    rates = np.where(sensitivity > 0, fit.weights * seen.sum() * per_detection, np.nan)
    return EmissionRates(rates, fit)
