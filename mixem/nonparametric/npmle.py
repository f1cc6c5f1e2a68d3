"""The nonparametric maximum-likelihood estimate of a mixing distribution (PL 1)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Mask
from mixem._support.warnings import ConvergenceWarning, warn
from mixem.data import arrangement
from mixem.data.arrays import as_finite, per_row
from mixem.data.batch import Batch
from mixem.data.sample import Sample, as_sample, conform
from mixem.families import Binomial, Exponential, Family, Normal, Poisson
from mixem.families.base import single_family
from mixem.fitting.options import Specification
from mixem.fitting.outcome import criterion
from mixem.fitting.result import Fit
from mixem.mixture import Mixture
from mixem.nonparametric import kernels, support
from mixem.nonparametric.kernels import Kernel
from mixem.nonparametric.weights import gap_of
from mixem.prediction import faults_of

KERNELS: dict[type[Family], type[Kernel]] = {
    Normal: kernels.NormalKernel,
    Poisson: kernels.PoissonKernel,
    Binomial: kernels.BinomialKernel,
    Exponential: kernels.ExponentialKernel,
}
_ROUNDS = 40
_START_CELLS = 4_000_000  # of the grid's matrix, where its solution is only a start
_MOST_CELLS = 1_000_000_000


class NonparametricFit(Fit):
    """What `npmle` found: `model` has the support points and their weights.

    Attributes
    ----------
    gap
        The highest value of the gradient function, over the grid or, if refined, everywhere. No
        mixture there has a log-likelihood that is higher by more.
    """

    gap: float
    _known: dict[str, Any]

    def _mixing(self, kernel: Kernel) -> support.Mixing:
        points = kernel.coordinate(self.model.params[kernel.name][:, 0])
        return support.mixing(kernel, points, self.model.weights)

    @quietly
    def gradient(self, values: ArrayLike) -> Floats:
        """The slope of the log-likelihood towards a component at each of these values."""
        kernel = _distinct(_kernel(self._sample, self.model.family, self._known)[0])
        points = _coordinates(kernel, values, "values")
        return support.gradient(kernel, self._mixing(kernel), points.ravel()).reshape(points.shape)

    @quietly
    def posterior_mean(self, data: Any = None, **known: ArrayLike) -> Floats:
        """Of each row's own mean, rate, p or scale. By default the rows are the fitted ones."""
        if data is None and known:
            raise ValueError(f"{', '.join(known)} is for new data, and none is given")
        sample = self._sample if data is None else conform(as_sample(data), 1, self.model.columns)
        if data is not None:
            sample = sample._with(weight=None)
            if self._row_variances and not known:
                raise ValueError("each row had its own covariance, so new rows need theirs")
        kernel, used = _kernel(sample, self.model.family, known or self._known, to_fit=False)
        at, values = self._mixing(kernel), self.model.params[kernel.name][:, 0]
        if (impossible := at.log_density[:, 0] == -np.inf).any():
            row = np.flatnonzero(used)[impossible.argmax()]
            raise ValueError(f"row {row} has zero density under every component")
        means = np.full(len(sample), values @ self.model.weights)
        terms = at.weights * kernel.parameter(at.points)
        parts = [ratio @ terms for _, ratio in support.ratios(kernel, at, at.points)]
        means[used] = np.concatenate([[], *parts])
        return means


def npmle(
    data: Any,
    family: Family,
    *,
    grid: ArrayLike | None = None,
    refine: bool = True,
    tol: float = 1e-6,
    threads: int | None = None,
    **known: ArrayLike,
) -> NonparametricFit:
    """The likeliest mixture with any number of components, for one column.

    Parameters
    ----------
    family
        `Normal()`, whose means are mixed; `Poisson()`, `Binomial()` or `Exponential()`.
    grid
        The parameter's values to begin with. By default they are fine enough for every row.
    refine
        Whether to free the support points from the grid.
    tol
        The bound on `gap`, as in `fit_weights`.
    **known
        For `Normal`, the `covariance`: one variance, or one for each row.
    """
    sample, family = as_sample(data), single_family(family)
    if not isinstance(refine, bool | np.bool_):
        raise TypeError(f"refine must be True or False, not {refine!r:.60}")
    tol, team = checks.number("tol", tol, 0, strict=True), checks.thread_request(threads)
    fit = _fitted(sample, family, grid, bool(refine), tol, team, known)
    if not fit.converged:
        warn(fit.message, ConvergenceWarning)
    return fit


def _sizes(sample: Sample, family: Family, known: dict[str, Any]) -> Floats:
    wanted = ["covariance"] * isinstance(family, Normal)
    if list(known) != wanted:
        need = "needs covariance=, the known variance," if wanted else "takes no known parameters,"
        raise TypeError(f"npmle of {family!r} {need} but got {', '.join(known) or 'none'}")
    if isinstance(family, Poisson | Binomial | Exponential):
        sizes = family._sizes(sample)
        return np.ones(len(sample)) * (1 if sizes is None else sizes[:, 0])
    given = as_finite(known["covariance"], "covariance")
    variance = (
        np.full(len(sample), given)
        if given.ndim == 0
        else per_row(given, "covariance", len(sample))
    )
    if not (valid := (variance > 1e-120) & (variance < 1e120)).all():
        where = f"row {valid.argmin()}" if given.ndim else "it"
        raise ValueError(
            f"covariance must lie between 1e-120 and 1e120, "
            f"but {where} is {variance[valid.argmin()]}"
        )
    return variance


def _kernel(
    sample: Sample, family: Family, known: dict[str, Any], *, to_fit: bool = True
) -> tuple[Kernel, Mask]:
    """Over the rows that tell something, and which those are."""
    if type(family) not in KERNELS:
        raise ValueError(f"npmle takes Normal, Poisson, Binomial or Exponential, not {family!r}")
    if sample.x.shape[1] != 1:
        raise ValueError(f"npmle needs an x of one column, not {sample.x.shape[1]}")
    if others := [name for name in sample._given if name not in ("weight", "trials", "exposure")]:
        raise ValueError(f"npmle does not take a sample with {others[0]}")
    family._check_fields(sample)
    demands = [
        (np.isinf(sample.x), "x must be finite"),
        *(f[:2] for f in faults_of(family, sample)),
    ]
    if to_fit and isinstance(family, Exponential):
        demands.append(
            (sample.x == 0, "an exponential likelihood has no bound unless x is positive")
        )
    for cells, demand in demands:
        if cell := sample._first_cell(cells):
            raise ValueError(f"{demand}, but {cell}")
    x, size = sample.x[:, 0].astype(float), _sizes(sample, family, known)
    weight = np.ones(len(x)) if sample.weight is None else sample.weight
    used = np.isfinite(x) & (size > 0) & (weight > 0)
    if not to_fit:  # a row without weight still has a posterior, if it is possible at all
        used = np.isfinite(x) & (size > 0) & ~np.any([cells[:, 0] for cells, _ in demands], axis=0)
    elif not used.any():
        raise ValueError("x has no observed row with weight" if len(x) else "x has no rows")
    return KERNELS[type(family)](x[used], size[used], weight[used]), used


def _distinct(kernel: Kernel) -> Kernel:
    rows = Sample(np.hstack([kernel.x, kernel.size]), weight=kernel.weight[:, 0])
    merged = arrangement.merged(Batch(rows, 1), None)[0].sample
    assert merged.weight is not None
    return type(kernel)(merged.x[:, 0].copy(), merged.x[:, 1].copy(), merged.weight)


def _thinned(kernel: Kernel, grid: Floats) -> Kernel:
    """Each row that is left stands for some beside it."""
    place = kernel.peaks()[0][:, 0]
    order = place.argsort()
    kept = np.diff(grid.searchsorted(place[order]), prepend=-1) > 0
    kept[:: -(-len(place) * len(grid) // _START_CELLS)] = True
    rows, weight = order[kept], np.add.reduceat(kernel.weight[order, 0], np.flatnonzero(kept))
    return type(kernel)(kernel.x[rows, 0], kernel.size[rows, 0], weight)


def _coordinates(kernel: Kernel, values: ArrayLike, name: str) -> Floats:
    given = as_finite(values, name)
    points = np.asarray(kernel.coordinate(given))
    if not np.isfinite(points).all():
        raise ValueError(
            f"{name} has {given[~np.isfinite(points)][0]}, which is no valid {kernel.name}"
        )
    return points


@quietly
def _fitted(
    sample: Sample,
    family: Family,
    grid: ArrayLike | None,
    refine: bool,
    tol: float,
    threads: int,
    known: dict[str, Any],
) -> NonparametricFit:
    every_row, used = _kernel(sample, family, known)
    kernel, tol = _distinct(every_row), tol * min(every_row.total / used.sum(), 1)
    if grid is None:
        points = kernel.grid()
        values = kernel.parameter(points)
    else:
        values = as_finite(grid, "grid")
        if values.ndim != 1 or not len(values):
            raise ValueError(f"grid must be a list of values, not of shape {values.shape}")
        values = np.unique(values)
        points = _coordinates(kernel, values, "grid")
    start = _thinned(kernel, points) if refine else kernel
    if (cells := len(start.x) * len(points)) > _MOST_CELLS:
        raise ValueError(
            f"the rows and the grid make {cells:,} densities, and the limit is {_MOST_CELLS:,}"
        )
    if not (
        possible := (
            every_row.log_density(slice(None), points[[0, len(points) // 2, -1]]) > -np.inf
        ).any(axis=1)
    ).all():
        raise ValueError(
            f"row {np.flatnonzero(used)[possible.argmin()]} has zero density at every point of grid"
        )
    at = support.reweighed(start, points, None, tol, threads)
    if not refine:
        gap, trace, passes = (
            gap_of(support.gradient(kernel, at, points), kernel.total),
            [at.log_likelihood],
            1,
        )
        values = values[points.searchsorted(at.points)]
    else:
        refiner = support.Refiner(kernel, points if grid is None else kernel.grid(), tol, threads)
        trace = []
        for at, gap in refiner.rounds(support.mixing(kernel, at.points, at.weights), _ROUNDS):  # noqa: B007, B020
            trace.append(at.log_likelihood)
        values, passes = kernel.parameter(at.points), refiner.passes

    k, params = len(values), {kernel.name: values}
    held = [] if refine else [kernel.name]
    if isinstance(family, Normal):
        variance = (
            np.average(kernel.size, weights=kernel.weight)
            if np.ptp(kernel.size)
            else kernel.size[0, 0]
        )
        params["covariance"] = np.full(family._structure.shape(k, 1), variance)
        held.append("covariance")
    model = Mixture(family, at.weights, **params)._with(columns=sample.columns)
    specification = Specification(family, k, dict.fromkeys(held, np.ones(k, bool)), None)
    n_params = np.array(specification.n_params(1))
    total = len(sample) if sample.weight is None else sample.weight.sum()
    likeliest = sum(
        kernel.weight[rows, 0] @ np.log((ratio * at.weights).max(axis=1))
        for rows, ratio in support.ratios(kernel, at, at.points)
    )
    log_likelihood, converged = np.array(at.log_likelihood), gap <= tol
    fit = object.__new__(NonparametricFit)
    fit._set(
        log_likelihood=at.log_likelihood,
        status="converged" if converged else "max_iter",
        message=""
        if converged
        else f"the gradient function still reaches {gap:.3g}, above tol={tol:g}",
        n_iter=len(trace) - 1,
        n_passes=passes,
        trace=np.array(trace),
        n_params=int(n_params),
        aic=float(criterion(log_likelihood, n_params, None)),
        bic=float(criterion(log_likelihood, n_params, np.array(total))),
        icl=float(criterion(log_likelihood + likeliest, n_params, np.array(total))),
        gap=float(gap),
        _model=model,
        _sample=sample,
        _specification=specification,
        _total=float(total),
        _known={name: as_finite(value, name) for name, value in known.items()},
        _row_variances=isinstance(family, Normal) and bool(np.ptp(kernel.size)),
    )
    return fit
