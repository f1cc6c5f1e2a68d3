"""Fitting one data set."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.batch import Batch
from mixem.data.sample import Sample, as_sample
from mixem.families import Family, Normal
from mixem.fitting.engine import Engine
from mixem.fitting.options import Fixed, Options, PriorChoice, checked_options
from mixem.fitting.outcome import Outcome
from mixem.fitting.result import Fit
from mixem.mixture import Mixture
from mixem.solvers.base import Solver

DEFAULT_FAMILY = Normal()


def fit(
    data: Any,
    family: Family | Sequence[Family] = DEFAULT_FAMILY,
    k: int | None = None,
    *,
    init: str | Mixture | ArrayLike = "auto",
    n_init: int | Literal["auto"] = "auto",
    fixed: Fixed = (),
    prior: PriorChoice = None,
    method: str | Solver = "auto",
    tol: float = 1e-4,
    max_iter: int = 10_000,
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
    callback: Callable[[Fit], object] | None = None,
) -> Fit:
    """Fit a mixture by maximum likelihood.

    Parameters
    ----------
    data
        A `Sample`, or a bare `x`.
    family
        The kind of component, or a list with each component's own. If it is left out and `init`
        is a Mixture, that mixture's.
    k
        The number of components. A list of families, or a Mixture or a partition as `init`, sets
        it. Failing those, it is one more than the highest label.
    init
        "auto", "k-means++", "random-partition", "random-subsample", "random-means",
        "hierarchical" or "annealing", and components come sorted by location. Or a Mixture, or a
        component number for each row, and they keep that order. So they do with labels.
    n_init
        The number of starts. The best one that has not collapsed wins.
    fixed
        Names from `params`, or "weights", to hold at their values in `init`. Or a dict from such
        names to masks over the components.
    prior
        A `Prior`, or "default" for `Prior()`.
    method
        "auto", "em", "relaxed", "aitken", "squarem", "quasi-newton", "conjugate-gradient",
        "scoring", "newton" or "stochastic", or an object from `mixem.solvers`.
    tol
        The bound on the estimated distance to the optimum, in total log-likelihood. It shrinks
        with weights that average below one. Zero runs all of `max_iter`.
    max_iter
        The most iterations.
    seed
        An integer, a `numpy.random.Generator`, or None for fresh entropy.
    threads
        None follows OpenMP's settings and the CPU quota. The result does not depend on it.
    progress
        Show a progress bar on standard error.
    callback
        Called after each iteration with the Fit so far. Return True, or raise StopIteration, to
        stop there.
    """
    sample, options = checked_options(
        as_sample(data), chosen_family(family, init), k, init=init, n_init=n_init, fixed=fixed,
        prior=prior, method=method, tol=tol, max_iter=max_iter, seed=seed, threads=threads,
        progress=progress, callback=callback,
    )  # fmt: skip
    result = Fit._of(sample, options, _run(sample, options), 0)
    if result._model is None:
        raise ValueError(result.message)
    if result.status == "degenerate":
        warn(result.message, DegenerateWarning)
    elif result.status in ("max_iter", "failed"):
        warn(result.message, ConvergenceWarning)
    return result


def chosen_family(family: Family | Sequence[Family], init: object) -> Family | Sequence[Family]:
    return init.family if family is DEFAULT_FAMILY and isinstance(init, Mixture) else family


def asks_to_stop(callback: Callable[[Any], object], snapshot: object) -> bool:
    try:
        answer = callback(snapshot)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _run(sample: Sample, options: Options) -> Outcome:
    batch, callback = Batch(sample, options.threads), options.callback
    if not options.progress and callback is None:
        return Engine(batch, options).run()
    with ExitStack() as stack:
        bar = None
        if options.progress:
            from tqdm.auto import tqdm

            total = None if options.tol else options.max_iter
            bar = stack.enter_context(tqdm(desc="fit", total=total))

        def watcher(objective: float, snapshot: Callable[[], Outcome]) -> bool:
            if bar is not None:
                bar.set_postfix_str(f"objective {objective:.4f}", refresh=False)
                bar.update()
            if callback is None:
                return False
            return asks_to_stop(callback, Fit._of(sample, options, snapshot(), 0))

        return Engine(batch, options, watcher).run()
