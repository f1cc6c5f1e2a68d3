"""Fitting many data sets in one call."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from mixem._support import checks
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.batch import Batch
from mixem.data.groups import Groups, as_groups
from mixem.families import Family
from mixem.fitting.engine import Engine
from mixem.fitting.fit import DEFAULT_FAMILY, asks_to_stop, chosen_family
from mixem.fitting.fits import Fits
from mixem.fitting.options import Fixed, Options, PriorChoice, checked_options
from mixem.fitting.outcome import Outcome
from mixem.fitting.search import most_starts
from mixem.mixture import Mixture
from mixem.solvers.base import Solver
from mixem.solvers.iterate import DEGENERATE, FAILED, MAX_ITER, STOPPED

# Sets are fitted in blocks, large enough to share Python's overhead and small enough that the
# solver's memory does not grow with the batch.
_BLOCK_NUMBERS = 1 << 23
_BLOCK_CELLS = 1 << 24
_COPIES = 40  # of a model, roughly, that a solver keeps for each start


def fit_many(
    datasets: Any,
    family: Family | Sequence[Family] = DEFAULT_FAMILY,
    k: int | None = None,
    *,
    by: Any = None,
    init: Any = "auto",
    n_init: int | Literal["auto"] = "auto",
    fixed: Fixed = (),
    prior: PriorChoice = None,
    method: str | Solver = "auto",
    tol: float = 1e-4,
    max_iter: int = 10_000,
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
    callback: Callable[[Fits], object] | None = None,
) -> Fits:
    """Fit one kind of mixture to each of many data sets. Each gets what `fit` would give it.

    A set that cannot be fitted has status "failed" and its own message. The options are those of
    `fit`, apart from these.

    Parameters
    ----------
    datasets
        A list or a dict of data sets, a `(B, n, d)` or `(B, n)` array, or one long table.
    by
        For a long table: the name of its key column, several names, or a key for each row.
        Results come in the order of the sorted keys.
    init
        A Mixture starts every set. A partition has the form of `datasets`.
    progress
        Show a progress bar over the sets.
    callback
        Sets are fitted in blocks. It is called after each iteration with the block's Fits so far.
        If it stops the fit, the sets of later blocks are "stopped" and have no model.
    """
    groups = as_groups(datasets, by)
    if hasattr(init, "__len__") and not isinstance(init, str | Mixture):
        init = groups.flattened(init, "init")
    groups.sample, options = checked_options(
        groups.sample, chosen_family(family, init), k, init=init, n_init=n_init, fixed=fixed,
        prior=prior, method=method, tol=tol, max_iter=max_iter, seed=seed, threads=threads,
        progress=progress, callback=callback,
    )  # fmt: skip
    fits = Fits._of(groups, options, Outcome.joined(list(_fitted_blocks(groups, options))))
    _warn_once(fits)
    return fits


def fit_groups(
    groups: Groups, family: Family, k: int, given: dict[str, Any], *, sized: bool = False
) -> Fits:
    """`fit_many` for our own use, without its warnings. A `sized` family keeps its size."""
    defaults = {
        name: value for name, value in (fit_many.__kwdefaults__ or {}).items() if name != "by"
    }
    if unknown := [name for name in given if name not in defaults]:
        raise TypeError(f"{unknown[0]} is not an option of fit")
    _, options = checked_options(groups.sample, family, k, **defaults | given)
    if sized:
        options = replace(
            options, specification=replace(options.specification, family=family, _sizes={})
        )
    return Fits._of(groups, options, Outcome.joined(list(_fitted_blocks(groups, options))))


def _blocks(groups: Groups, options: Options) -> Iterator[tuple[int, int]]:
    d = groups.sample.x.shape[1]
    size = options.specification.layout(d).size
    most = max(1, _BLOCK_NUMBERS // (most_starts(options) * _COPIES * (size + 5)))
    first = 0
    while first < len(groups):
        filled = groups.bounds.searchsorted(groups.bounds[first] + _BLOCK_CELLS // d, "right") - 1
        stop = max(first + 1, min(first + most, int(filled)))
        yield first, stop
        first = stop


def _fitted_blocks(groups: Groups, options: Options) -> Iterator[Outcome]:
    with ExitStack() as stack:
        bar = None
        if options.progress:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(desc="fit", total=len(groups), unit=" sets"))
        stopped = False
        for first, stop in _blocks(groups, options):
            rows = slice(groups.bounds[first], groups.bounds[stop])
            engine = _engine(groups.part(first, stop), options.for_rows(rows))
            if stopped:
                engine.outcome.status[engine.prepared.usable] = STOPPED
            yield engine.outcome if stopped else engine.run()
            stopped = stopped or engine.stopped is not None
            if bar is not None and not stopped:
                bar.update(stop - first)


def _engine(block: Groups, options: Options) -> Engine:
    batch, callback = Batch(block.sample, options.threads, block.bounds), options.callback
    if callback is None:
        return Engine(batch, options)
    quiet = replace(options, callback=None)
    return Engine(
        batch, options, lambda _, so_far: asks_to_stop(callback, Fits._of(block, quiet, so_far()))
    )


def _warn_once(fits: Fits) -> None:
    kinds = [
        (FAILED, "could not be fitted", ConvergenceWarning),
        (MAX_ITER, "did not converge", ConvergenceWarning),
        (DEGENERATE, "have degenerate fits", DegenerateWarning),
    ]
    messages: dict[type[Warning], list[str]] = {}
    for status, finding, category in kinds:
        if len(sets := np.flatnonzero(fits._outcome.status == status)):
            key = fits.keys[sets[:1]].tolist()[0]
            messages.setdefault(category, []).append(
                f"{len(sets):,} of {len(fits):,} data sets {finding}, "
                f"first set {key!r}: {fits[int(sets[0])].message}"
            )
    for category_used, lines in messages.items():
        warn("; ".join(lines), category_used)
