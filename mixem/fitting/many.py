"""`fit_many`, which fits a model to each of many data sets in one call."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from mixem._support import checks
from mixem._support.text import some_sets
from mixem._support.types import Mask
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.chunked.on_dask import DaskSource, is_dask
from mixem.data.chunked.remote_sets import RemoteSets, remote_sets
from mixem.data.conform import conform
from mixem.data.sample import Sample
from mixem.data.sets import DataSets, as_data_sets
from mixem.families import Family
from mixem.fitting.automatic import FamilyChoice, resolved_sets
from mixem.fitting.batch_options import batch_options, is_partition, options_with_starts
from mixem.fitting.blocks import fit_blocks, on_worker
from mixem.fitting.equal import Equal
from mixem.fitting.fit import DEFAULT_FAMILY, chosen_family
from mixem.fitting.fixed import Fixed
from mixem.fitting.options import FloorChoice, Options, PriorChoice
from mixem.fitting.results.doubts import warn_of_doubts, warn_of_outliers
from mixem.fitting.results.fits import Fits
from mixem.fitting.results.outcome import Outcome
from mixem.fitting.set_starts import SetStarts, set_starts
from mixem.latent import Structure
from mixem.models.continuous import ContinuousModel
from mixem.search.comparison import Comparison
from mixem.solvers import Method
from mixem.solvers.base import Solver
from mixem.solvers.iterate import DEGENERATE, FAILED, MAX_ITER


def fit_many(
    datasets: Any,
    family: FamilyChoice = DEFAULT_FAMILY,
    k: int | None = None,
    *,
    by: Any = None,
    latent: Structure | None = None,
    init: Any = "auto",
    n_init: int | Literal["auto"] = "auto",
    fixed: Fixed = (),
    equal: Equal = (),
    prior: PriorChoice = None,
    floor: FloorChoice = "auto",
    method: Method | Solver = "auto",
    tol: float = 1e-4,
    max_iter: int = 10_000,
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
    callback: Callable[[Fits], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    precision: Literal["double", "single"] = "double",
    executor: Any = None,
) -> Fits:
    """Fit the same kind of model to each of many data sets, with the results that `fit` would give.

    A data set that cannot be fitted gets the status "failed", and a message with the cause.

    Parameters
    ----------
    datasets
        A list or a dict of data sets, a `(B, n, d)` or `(B, n)` array, one long table, or the
        `Columns` of a matrix. A Dask array or data frame is fitted on its workers.
    family, k, latent, n_init, fixed, equal, prior, floor
        As in `fit`. The family "auto" chooses one family for all data sets, from all their rows.
    method, tol, max_iter, seed, threads, precision
        As in `fit`.
    by
        For a long table: the name of its key column, several names, or a key for each row.
        Results come in the order of the sorted keys.
    init
        A Mixture is the start for every data set. A partition is arranged like `datasets`. With a
        StateSpace or a MixedModel, each data set is fitted as by `fit_state_space` or `fit_mixed`.
        A Fits, or a dict or list of models with the same structure, gives each data set its own
        start. Those are matched by key, as at prediction, and a list is matched by position. A data
        set fails if its start is None or a failed fit.
    progress
        Show a progress bar over the data sets.
    callback
        Called after each iteration with the current Fits of the block of data sets that is being
        fitted. If it stops the fit, the data sets of later blocks are "stopped" and have no model.
    checkpoint
        A file in which finished blocks are saved. Repeating the call resumes from there.
    executor
        A Dask `Client` or a `concurrent.futures` executor, whose workers fit the blocks. It is for
        data in memory.

    Returns
    -------
    Fits
        The results, as arrays with a row for each data set.

    Warns
    -----
    ConvergenceWarning, DegenerateWarning
        At most one of each, which covers all the data sets concerned.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> sets = np.random.default_rng(0).normal(size=(50, 200))
    >>> sets[:, :80] += 6
    >>> fits = mixem.fit_many(sets, k=2)
    >>> fits.weights.shape, bool(fits.converged.all())
    ((50, 2), True)
    >>> fits.weights.mean(axis=0).round(2).tolist()
    [0.6, 0.4]
    """
    given = locals().copy()
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a Dask Client or an Executor, not {executor!r:.60}")
    if executor is not None and callback is not None:
        raise ValueError("a callback cannot watch the workers of an executor: drop one of them")
    if (starts := set_starts(init)) is not None:
        init = given["init"] = starts.example
    if isinstance(init, ContinuousModel):
        return _fit_continuous(given, starts)
    datasets, by, chosen = resolved_sets(datasets, by, chosen_family(family, init))
    source = None
    data: DataSets
    if is_dask(datasets):
        others = {
            "a partition as init": is_partition(init), "progress": progress, "callback": callback,
            "checkpoint": checkpoint, "executor": executor,
        }  # fmt: skip
        for name in filter(others.get, others):
            raise ValueError(f"{name} is for data sets in memory, not for a Dask collection")
        data, source = remote_sets(datasets, by)
    else:
        data = as_data_sets(datasets, by)
    if starts is None:
        data, options = batch_options(data, chosen, k, given)
    else:
        data, options = options_with_starts(data, chosen, k, given, starts.thetas_for(data))
    if source is None:
        outcome = fit_blocks(data, options, executor)
    else:
        assert isinstance(data, RemoteSets)
        outcome = _fit_remote(data, source, options)
    fits = Fits._of(data, options, outcome)
    warn_of_doubts([options.specification.family], data)
    warn_of_outliers(data, options.specification, outcome)
    _warn_once(fits)
    return fits


def _fit_continuous(given: dict[str, Any], starts: SetStarts | None) -> Fits:
    """Run `fit_many` for a state space or a mixed model, and reject the options for mixtures."""
    from mixem.fitting.continuous_batch import fit_each, passed_on

    defaults = {"family": DEFAULT_FAMILY, "k": None, **(fit_many.__kwdefaults__ or {})}
    for name in sorted(defaults.keys() - {*passed_on(given["init"]), "by", "progress", "executor"}):
        if type(given[name]) is not type(defaults[name]) or given[name] != defaults[name]:
            raise ValueError(
                f"{name} is not for a batch of which init is {given['init']._kind}: leave it out"
            )
    if is_dask(given["datasets"]):
        raise ValueError(f"{given['init']._kind} needs data sets in memory, not a Dask collection")
    data = as_data_sets(given["datasets"], given["by"])
    return fit_each(data, given, None if starts is None else starts.models_for(data))


def _fit_remote(data: RemoteSets, source: DaskSource, options: Options) -> Outcome:
    """Fit the data sets of a Dask collection on its workers, and return the results
    in key order."""
    assert data.order is not None
    in_partitions = np.split(data.order.argsort(), data.firsts[1:-1])
    by_partition = [options.for_sets(data, sets) for sets in in_partitions]
    parts = source.each(partial(_fit_partition, data.sample._rows(slice(0))), by_partition)
    return Outcome.joined(list(filter(None, parts))).take(data.order)


def _fit_partition(like: Sample, data: DataSets | None, options: Options) -> Outcome | None:
    """Fit the data sets of one Dask partition, after conforming their columns to
    those of `like`."""
    if data is None:
        return None
    return on_worker(options, replace(data, sample=conform(data.sample, like.x.shape[1], like)))


def fit_sets(
    data: DataSets,
    family: Family,
    k: int,
    given: dict[str, Any],
    *,
    sized: bool = False,
    comparison: Comparison | None = None,
    counted: Mask | None = None,
) -> Fits:
    """Fit a mixture to each data set, as `fit_many` does but without warnings, for
    internal callers.

    `given` has any options that differ from the defaults. A family that is already `sized` keeps
    its number of levels. In model selection, `comparison` describes the competing models, and
    `counted` marks the columns that other candidates fit as counts.
    """
    defaults = dict(fit_many.__kwdefaults__ or {})
    passed_on = defaults.keys() - {"by", "checkpoint", "executor"}
    if unknown := [name for name in given if name not in passed_on]:
        raise TypeError(f"{unknown[0]} is not an option of fit that can be passed on")
    data, options = batch_options(data, family, k, defaults | given, sized=sized)
    if counted is not None:
        options = replace(options, specification=replace(options.specification, counted=counted))
    return Fits._of(data, options, fit_blocks(data, replace(options, comparison=comparison)))


def _warn_once(fits: Fits) -> None:
    """Issue at most one warning of each class for the batch's failed, unconverged
    or irregular fits."""
    status, shortfall = fits._outcome.status, fits._outcome.shortfall
    kinds = [
        (status == FAILED, "could not be fitted", ConvergenceWarning),
        ((status == MAX_ITER) | (shortfall > 0), "did not converge", ConvergenceWarning),
        (status == DEGENERATE, "have degenerate fits", DegenerateWarning),
        (fits._outcome.has_warning(slice(None)), "have irregular optima", DegenerateWarning),
    ]
    messages: dict[type[Warning], list[str]] = {}
    for affected, finding, category in kinds:
        if len(sets := np.flatnonzero(affected)):
            line = f"{some_sets(fits.keys, sets, finding)}: {fits[int(sets[0])].message}"
            messages.setdefault(category, []).append(line)
    for category_used, lines in messages.items():
        warn("; ".join(lines), category_used)
