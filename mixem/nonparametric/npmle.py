"""The nonparametric maximum-likelihood estimate of a mixing distribution (PL 1)."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Mask
from mixem._support.warnings import ConvergenceWarning, warn
from mixem.data.convert.arrays import as_finite
from mixem.data.sample import Sample, as_sample
from mixem.families import Family
from mixem.families.base import single_family
from mixem.nonparametric import support
from mixem.nonparametric.kernels import Kernel
from mixem.nonparametric.result import Known, NonparametricFit, Solution
from mixem.nonparametric.rows import coordinates, distinct, kernel_of, thinned
from mixem.nonparametric.weights import gap_of

_ROUNDS = 40  # the most rounds of refining the support points
_MOST_ENTRIES = 1_000_000_000  # the largest matrix of densities, as rows times grid points


def npmle(
    data: Any,
    family: Family,
    *,
    grid: ArrayLike | None = None,
    refine: bool = True,
    tol: float = 1e-6,
    threads: int | None = None,
    **known: Unpack[Known],
) -> NonparametricFit:
    """Estimate a mixing distribution by nonparametric maximum likelihood (the NPMLE).

    The result is the mixture of highest likelihood among those with any number of components.

    Parameters
    ----------
    data
        A Sample or an array, with one column.
    family
        `Normal()`, whose means are mixed; `Poisson()`, `Binomial()` or `Exponential()`.
    grid
        The initial candidates for the support points, as values of the mixed parameter. The
        default grid is fine enough to resolve every row's likelihood.
    refine
        Whether to optimize the support points too, instead of keeping them on the grid.
    tol
        The bound on `gap`, as in `fit_weights`.
    threads
        The number of threads, as in `fit`.
    **known
        For `Normal`, the `covariance`: one variance, or one for each row.

    Returns
    -------
    NonparametricFit
        A Fit whose model has the support points and their weights, with `gap`, `gradient` and
        `posterior_mean`.

    References
    ----------
    .. [PL] Pilla and Lindsay 2001, "Alternative EM methods for nonparametric finite mixture
       models", section 1.

    Examples
    --------
    >>> import mixem
    >>> found = mixem.npmle(mixem.datasets.saxony(), mixem.Binomial(12))
    >>> found.converged, found.model.k
    (True, 4)
    """
    sample, family = as_sample(data), single_family(family)
    checks.flag("refine", refine)
    tol, thread_count = checks.number("tol", tol, 0, strict=True), checks.thread_request(threads)
    fit = _fitted(sample, family, grid, bool(refine), tol, thread_count, {**known})
    if not fit.converged:
        warn(fit.message, ConvergenceWarning)
    return fit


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
    """Fit the NPMLE: optimize the weights on a grid, then refine the support points if asked."""
    every_row, used = kernel_of(sample, family, known)
    kernel, tol = distinct(every_row), tol * min(every_row.total / used.sum(), 1)
    if grid is None:
        points = kernel.grid()
        values = kernel.parameter(points)
    else:
        values, points = _checked_grid(grid, every_row, used)
    start = thinned(kernel, points) if refine else kernel
    if (entries := len(start.x) * len(points)) > _MOST_ENTRIES:
        raise ValueError(
            f"the rows and the grid make {entries:,} densities, and the limit is "
            f"{_MOST_ENTRIES:,}: pass a coarser grid"
        )
    at = support.reweighed(start, points, None, tol, threads)
    if refine:
        refiner = support.Refiner(kernel, points if grid is None else kernel.grid(), tol, threads)
        found = _refined(refiner, support.mixing(kernel, at.points, at.weights))
    else:
        gap = gap_of(support.gradient(kernel, at, points), kernel.total)
        values = values[points.searchsorted(at.points)]
        found = Solution(at, values, on_grid=True, gap=gap, trace=[at.log_likelihood], passes=1)
    return NonparametricFit._from(sample, family, known, kernel, found, tol)


def _checked_grid(grid: ArrayLike, kernel: Kernel, used: Mask) -> tuple[Floats, Floats]:
    """Validate a user's grid, and return its sorted distinct values and their coordinates t."""
    values = as_finite(grid, "grid")
    if values.ndim != 1 or not len(values):
        raise ValueError(f"grid must be a list of values, not of shape {values.shape}")
    values = np.unique(values)
    points = coordinates(kernel, values, "grid")
    # A row can have zero density only at an end of the parameter's range, so three points suffice.
    logs = kernel.log_density(slice(None), points[[0, len(points) // 2, -1]])
    if not (possible := (logs > -np.inf).any(axis=1)).all():
        row = np.flatnonzero(used)[possible.argmin()]
        raise ValueError(f"row {row} has zero density at every point of grid")
    return values, points


def _refined(refiner: support.Refiner, start: support.Mixing) -> Solution:
    """Refine the support points and weights from `start`, and return the solution and its trace."""
    rounds = list(refiner.rounds(start, _ROUNDS))
    at, gap = rounds[-1]
    trace = [mixing.log_likelihood for mixing, _ in rounds]
    values = refiner.kernel.parameter(at.points)
    return Solution(at, values, on_grid=False, gap=gap, trace=trace, passes=refiner.passes)
