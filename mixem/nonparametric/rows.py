"""Validates a sample and converts it to the weighted rows on which `npmle` works."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixem._support.types import Floats, Mask
from mixem.data import arrangement
from mixem.data.batch import Batch
from mixem.data.conform import with_whole_counts
from mixem.data.convert.arrays import as_finite, per_row
from mixem.data.sample import Sample
from mixem.families import Binomial, Exponential, Family, Normal, Poisson
from mixem.models.prediction import faults_of
from mixem.nonparametric import kernels
from mixem.nonparametric.kernels import Kernel

KERNELS: dict[type[Family], type[Kernel]] = {
    Normal: kernels.NormalKernel,
    Poisson: kernels.PoissonKernel,
    Binomial: kernels.BinomialKernel,
    Exponential: kernels.ExponentialKernel,
}
_START_ENTRIES = (
    4_000_000  # about the most densities in a grid fit that is only a start for refining
)


def _sizes(sample: Sample, family: Family, known: dict[str, Any]) -> Floats:
    """Return each row's known variance, trials or exposure, after checking `known`."""
    wanted = ["covariance"] if isinstance(family, Normal) else []
    if list(known) != wanted:
        need = "needs covariance=, the known variance," if wanted else "takes no known parameters,"
        raise TypeError(f"npmle of {family!r} {need} but got {', '.join(known) or 'none'}")
    if isinstance(family, Poisson | Binomial | Exponential):
        sizes = family._sizes(sample)
        return np.ones(len(sample)) * (1 if sizes is None else sizes[:, 0])
    given = as_finite(known["covariance"], "covariance")
    n = len(sample)
    variance = per_row(given, "covariance", n) if given.ndim else np.full(n, given)
    if not (valid := (variance > 1e-120) & (variance < 1e120)).all():
        where = f"row {valid.argmin()}" if given.ndim else "it"
        raise ValueError(
            f"covariance must lie between 1e-120 and 1e120, "
            f"but {where} is {variance[valid.argmin()]}"
        )
    return variance


def kernel_of(
    sample: Sample, family: Family, known: dict[str, Any], *, to_fit: bool = True
) -> tuple[Kernel, Mask]:
    """Validate the sample, and return a Kernel of its informative rows and a mask of those rows.

    A row is informative if it is observed and has a positive size and, when `to_fit`, a positive
    weight.
    """
    if type(family) not in KERNELS:
        raise ValueError(f"npmle takes Normal, Poisson, Binomial or Exponential, not {family!r}")
    if sample.x.shape[1] != 1:
        raise ValueError(f"npmle needs an x of one column, not {sample.x.shape[1]}")
    if others := [name for name in sample._given if name not in ("weight", "trials", "exposure")]:
        raise ValueError(f"npmle does not take a sample with {others[0]}")
    family._check_fields(sample)
    sample = with_whole_counts(sample, family._count_columns(1))
    demands = [(np.isinf(sample.x), "x must be finite")]
    demands += [(violation.entries, violation.demand) for violation in faults_of(family, sample)]
    if to_fit and isinstance(family, Exponential):
        unbounded = "an exponential likelihood has no bound unless x is positive"
        demands.append((sample.x == 0, unbounded))
    for invalid, demand in demands:
        if entry := sample._first_entry(invalid):
            raise ValueError(f"{demand}, but {entry}")
    x, size = sample.x[:, 0].astype(float), _sizes(sample, family, known)
    weight = sample._weights
    used = np.isfinite(x) & (size > 0) & (weight > 0)
    if not to_fit:  # a row of weight zero still has a posterior, if its value is valid
        used = (
            np.isfinite(x) & (size > 0) & ~np.any([invalid[:, 0] for invalid, _ in demands], axis=0)
        )
    elif not used.any():
        raise ValueError(
            "x has no observed row with positive weight" if len(x) else "x has no rows"
        )
    return KERNELS[type(family)](x[used], size[used], weight[used]), used


def distinct(kernel: Kernel) -> Kernel:
    """Return a kernel in which equal rows are merged and their weights are added."""
    rows = Sample(np.hstack([kernel.x, kernel.size]), weight=kernel.weight[:, 0])
    merged = arrangement.merged(Batch(rows, 1), None)[0].sample
    assert merged.weight is not None
    return type(kernel)(merged.x[:, 0].copy(), merged.x[:, 1].copy(), merged.weight)


def thinned(kernel: Kernel, grid: Floats) -> Kernel:
    """Return a kernel with fewer rows, for a cheap starting fit on the grid.

    Rows are sorted by their likelihood's peak, and each row that is kept takes the weights of the
    dropped rows after it. At least one row is kept in each occupied interval of the grid.
    """
    place = kernel.peaks()[0][:, 0]
    order = place.argsort()
    kept = np.diff(grid.searchsorted(place[order]), prepend=-1) > 0
    kept[:: -(-len(place) * len(grid) // _START_ENTRIES)] = True
    rows, weight = order[kept], np.add.reduceat(kernel.weight[order, 0], np.flatnonzero(kept))
    return type(kernel)(kernel.x[rows, 0], kernel.size[rows, 0], weight)


def coordinates(kernel: Kernel, values: ArrayLike, name: str) -> Floats:
    """Convert parameter values to the kernel's coordinate t; raise ValueError if any is invalid."""
    given = as_finite(values, name)
    points = np.asarray(kernel.coordinate(given))
    if not np.isfinite(points).all():
        raise ValueError(
            f"{name} has {given[~np.isfinite(points)][0]}, which is no valid {kernel.name}"
        )
    return points
