"""Bootstrap replicates of a fit's data, generated in batches, and the refits of a mixture."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mixem._support.conditions import BOUNDED
from mixem._support.progress import tracked
from mixem._support.types import Floats, Mask, Random
from mixem.data.batch import bounds_of
from mixem.data.sample import Sample
from mixem.data.sets import DataSets
from mixem.data.units import Units, units_in
from mixem.fitting.many import fit_sets
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.inference.simulation import design_rows, drawn_like

_ENTRIES_AT_ONCE = 1 << 22
_ENTRIES_IN_CACHE = 1 << 13
_MOST_ROWS = 100_000_000  # the limit on the rows of one parametric replicate
# The tolerance of the refits. Replicates lie about half a unit of log-likelihood apart for each
# parameter, so this is ample.
ROUGH_TOL = 0.01


def resampled(units: Units, kind: str, count: int, rng: Random) -> DataSets:
    """Return `count` nonparametric or weighted bootstrap replicates of the units (rows or groups).

    Each replicate has the units that were drawn, with weights. Each stratum keeps its total weight.
    """
    weight, strata = units.batch.sample._weights, units.batch.sample._strata
    members = [np.flatnonzero((strata == s) & (weight > 0)) for s in np.unique(strata[weight > 0])]
    order, step, slabs = np.concatenate(members), max(1, _ENTRIES_IN_CACHE // len(weight)), []
    for first in range(0, count, step):
        size = min(step, count - first)
        shares = np.hstack([_shares(weight[rows], kind, size, rng) for rows in members])
        drawn = shares > 0
        positions = np.flatnonzero(drawn)
        slabs.append(
            (np.tile(order, size).take(positions), shares.take(positions), drawn.sum(axis=1))
        )
    chosen, weights, sizes = map(np.concatenate, zip(*slabs, strict=True))
    bounds = bounds_of(units.lengths(chosen))[bounds_of(sizes)]
    return DataSets(units.take(chosen, weights), bounds, np.arange(count), "list")


def _shares(weight: Floats, kind: str, count: int, rng: Random) -> Floats:
    """Draw `count` vectors of bootstrap weights `(count, n)`, each with the same total as `weight`.

    They are Dirichlet for the `kind` "weighted", and otherwise multinomial.
    """
    n, total = len(weight), weight.sum()
    if kind == "weighted":
        shares = rng.standard_gamma(weight, (count, n))
    elif (weight == 1).all():  # faster than the multinomial
        positions = rng.integers(n, size=(count, n)) + n * np.arange(count)[:, None]
        return (
            np.bincount(positions.ravel(), minlength=positions.size).reshape(count, n).astype(float)
        )
    else:
        shares = rng.multinomial(max(round(total), 1), weight / total, count).astype(float)
    shares *= total / shares.sum(axis=1, keepdims=True)
    return shares


def has_one_unit(sample: Sample) -> bool:
    """Return whether the sample is a single series or field, which cannot be resampled."""
    return sample._is_ordered and int(np.count_nonzero(units_in(sample).batch.sample._weights)) < 2


def batch_sizes(count: int, n_entries: int, progress: bool) -> Iterable[int]:
    """Split `count` replicates of `n_entries` values each into batches, and yield their sizes."""
    step = max(1, _ENTRIES_AT_ONCE // n_entries)
    sizes = [min(step, count - first) for first in range(0, count, step)]
    yield from tracked(progress, sizes, desc="bootstrap", unit=" batches")


def replicate_rows(sample: Sample, kind: str, least: float, total: float) -> int:
    """Return the largest number of rows in one bootstrap replicate.

    Raises ValueError unless `total`, the weight of the observations, is above `least`, or if the
    weights stand for too many rows.
    """
    rows = float(sample._weights.sum())
    if not least < total or rows >= (_MOST_ROWS if kind == "parametric" else 2**62):
        raise ValueError(
            f"weights are frequencies, and a total of {total:g} rows cannot be resampled"
        )
    return round(rows) if kind == "parametric" else len(sample)


def check_several_units(sample: Sample, kind: str) -> None:
    if kind != "parametric" and has_one_unit(sample):
        raise ValueError(
            f"kind={kind!r} resamples whole series or fields, and there is only one: use "
            "kind='parametric'"
        )


def designs(samples: list[Sample], count: int, rng: Random) -> list[DataSets]:
    """Return `count` unweighted copies of each sample, as templates for simulated values.

    The samples must have the same units (rows, groups or series). In a copy, each unit occurs as
    often as its weight says.
    """
    each = [units_in(sample) for sample in samples]
    weighted = each[0].batch.sample
    chosen = design_rows(weighted, round(weighted._weights.sum()), rng)
    return [
        DataSets(design, bounds_of(lengths)[:: len(chosen)].copy(), np.arange(count), "list")
        for design, lengths in (units.written_out(np.tile(chosen, count)) for units in each)
    ]


def _sizes(fit: Fit, kind: str, count: int, progress: bool) -> Iterable[int]:
    """Check that the fit's data suit this `kind` of bootstrap, and return the batch sizes."""
    rows = replicate_rows(fit._sample, kind, fit.model.k, fit._total)
    check_several_units(fit._sample, kind)
    return batch_sizes(count, rows * fit.model._d, progress)


def batches(fit: Fit, kind: str, count: int, rng: Random, progress: bool) -> Iterator[DataSets]:
    """Yield `count` bootstrap replicates of a mixture's data, in batches."""
    if kind == "parametric":
        return (data for (data,) in simulated_batches(fit, [], count, rng, progress))
    units = units_in(fit._sample)
    return (resampled(units, kind, size, rng) for size in _sizes(fit, kind, count, progress))


def simulated_batches(
    fit: Fit, others: list[Sample], count: int, rng: Random, progress: bool
) -> Iterator[list[DataSets]]:
    """Yield batches of data sets simulated from a fitted mixture.

    Each batch is a list: the simulated values in the fit's sample, and then the same values in each
    of the `others`, which differ from it only in their covariates and concomitants.
    """
    for size in _sizes(fit, "parametric", count, progress):
        copies = designs([fit._sample, *others], size, rng)
        drawn = drawn_like(fit.model, copies[0].sample, rng)
        yield [
            replace(data, sample=data.sample._with(x=drawn.x, label=drawn.label)) for data in copies
        ]


def _fixed(fit: Fit, with_values: bool) -> dict[str, Any]:
    """Return the fit's fixed parameters in the form of the option `fixed`.

    They are masks, or with `with_values` the values themselves, which a refit needs if it does not
    start from the fit's model.
    """
    given, model = fit._specification, fit.model
    if (held := given.held(model._d)) is None:
        return {}
    found = dict[str, Any](given.fixed)
    for name in model._layout.names_with(held):
        mask, values = model._layout.view(held, name), model._layout.view(model._theta, name)
        if with_values:
            found[name] = values if mask.all() else np.ma.array(values, mask=~mask).tolist()
        else:
            found.setdefault(name, mask)
    return found


def refit(fit: Fit, threads: int | None, *, searches: bool) -> Callable[[DataSets], Fits]:
    """Return a function that fits the model of `fit`, with its constraints, to replicate data sets.

    With `searches` it repeats the fit's search for starting values. Otherwise it starts from the
    fit.
    """
    given, fixed = fit._specification, _fixed(fit, searches and "init" in fit._procedure)
    options = {"init": fit.model, "fixed": fixed, "prior": given.prior, "tol": ROUGH_TOL}
    if searches:
        options |= {"init": fit.model if fixed else "auto", **fit._procedure}
    options |= {"equal": () if given.constraints is None else given.constraints.given}
    options |= {"latent": given.latent.declared, "floor": given.floor, "threads": threads}
    return lambda data: fit_sets(data, given.family, given.k, options, counted=given.counted)


def are_optima(fits: Fits) -> Mask:
    """Mark the replicate fits to keep: those that converged or are irregular with a bounded
    likelihood.

    A fit under separation is as much an estimate as any, and dropping it would bias the others.
    """
    condition = fits._outcome.condition
    is_bounded: Mask = np.isin(condition, BOUNDED).min(axis=1)
    return fits.converged | (is_bounded & condition.any(axis=1))
