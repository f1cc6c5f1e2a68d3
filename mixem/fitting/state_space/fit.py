"""Fitting a linear state space."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np

from mixem._support import checks
from mixem._support.progress import progress_bar
from mixem._support.types import Floats, Mask
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.conform import in_columns
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample
from mixem.data.series import Series, check_fields
from mixem.fitting.fixed import Fixed
from mixem.fitting.results.fit import Fit
from mixem.fitting.state_space.em_map import StateSpaceMap
from mixem.fitting.state_space.result import StateSpaceFit
from mixem.fitting.state_space.start import subspace_starts
from mixem.fitting.watch import asks_to_stop
from mixem.models.state_space import COVARIANCES, StateSpace, in_memory, state_layout
from mixem.solvers import Method, _as_solver
from mixem.solvers.base import Point, Solver
from mixem.solvers.iterate import STOPPED, Progress, iterate

_MOST_NUMBERS = 1_000_000
_RANGE = 1e40  # of a column, within which products of variances keep to float64


def _checked_start(init: object, n_states: int | None) -> int:
    if not isinstance(init, StateSpace):
        if not (isinstance(init, str) and init == "auto"):
            raise TypeError(f'init must be "auto" or a StateSpace, not {init!r:.60}')
        if n_states is None:
            raise ValueError("n_states is needed, unless init sets it")
        return checks.integer("n_states", n_states, 1)
    if n_states is not None and checks.integer("n_states", n_states, 1) != init._m:
        raise ValueError(f"n_states is {n_states}, but init has {init._m}")
    return init._m


def _checked_fixed(fixed: Fixed, init: object, m: int, d: int) -> Mask:
    """Over a theta."""
    if not isinstance(fixed, Iterable):
        raise TypeError(f"fixed must be names of parameters, or a dict of masks, not {fixed!r:.60}")
    layout = state_layout(m, d)
    if layout.size > _MOST_NUMBERS:
        raise ValueError(
            f"{m:,} states and {d:,} columns take {layout.size:,} numbers, and the limit is "
            f"{_MOST_NUMBERS:,}"
        )
    masks = layout.params(held := np.zeros(layout.size, bool))
    names = [fixed] if isinstance(fixed, str) else fixed
    for name, value in (
        names if isinstance(names, Mapping) else dict.fromkeys(names, True)
    ).items():
        if not isinstance(init, StateSpace):
            raise ValueError("fixed takes its values from init, which must then be a StateSpace")
        mask, own = np.array(value), masks[checks.one_of("a name in fixed", name, masks)]
        if mask.dtype != bool or mask.shape not in ((), own.shape):
            raise ValueError(
                f"fixed[{name!r}] must be True, False, or a mask of booleans of shape {own.shape}"
            )
        if name in COVARIANCES and (mask != mask.T).any():
            raise ValueError(f"fixed[{name!r}] must be symmetric")
        own[...] = mask
    return held


def _checked_series(sample: Sample, threads: int, has_start: bool) -> Series:
    check_fields(sample)
    series = Series(sample, threads)  # which checks the weights
    if not series.weights.any():
        raise ValueError("every weight is zero" if len(sample) else "x has no rows")
    if not series.weights.all():
        series = Series(sample._rows(np.flatnonzero(sample._weights)), threads)
    unseen = np.isnan(series.x).all(axis=0)
    if unseen.all() or (unseen.any() and not has_start):
        name = column_name(sample.columns, int(unseen.argmax()))
        raise ValueError(f"x has no observed value in column {name}")
    sizes = np.fmax.reduce(abs(series.x))
    if (is_extreme := (sizes > _RANGE) | ((sizes > 0) & (sizes < 1 / _RANGE))).any():
        name = column_name(sample.columns, int(is_extreme.argmax()))
        raise ValueError(f"column {name} has a size of {sizes[is_extreme][0]:.0e}: rescale it")
    return series


def fit_state_space(
    data: Any,
    n_states: int | None = None,
    *,
    init: Literal["auto"] | StateSpace = "auto",
    fixed: Fixed = (),
    method: Method | Solver = "auto",
    tol: float = 1e-4,
    max_iter: int = 10_000,
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
    callback: Callable[[Fit], object] | None = None,
) -> Fit:
    """Fit a linear state space by maximum likelihood.

    Parameters
    ----------
    data
        A `Sample`, or a bare `x`. NaN is a missing cell, `sequence` tells several series apart, and
        with `upper` a value is quantised, which makes the fit approximate.
    n_states
        The size of the state. A StateSpace as `init` sets it.
    init
        "auto" finds starts by a subspace method. Every parameter is then free.
    fixed
        Names from `params`, to hold at their values in `init`. Or a dict from such names to masks
        of their entries. Held zeros make a covariance diagonal.
    method
        "auto", "em", "relaxed", "aitken", "squarem" or "quasi-newton".
    tol, max_iter, seed, threads, progress, callback
        As in `fit`. Nothing here is random, so the seed does not change the result.

    Returns
    -------
    Fit
        Whose model is a `StateSpace`. Its `n_params` counts only what the data can tell apart.

    Raises
    ------
    ValueError
        If the data cannot be fitted, or two options do not go together.

    Warns
    -----
    ConvergenceWarning
        If the fit is not known to be within `tol` of an optimum.
    DegenerateWarning
        If the likelihood has no bound, or a variance of a given start ends at zero.

    References
    ----------
    .. [C] Couvreur, "The EM algorithm: a guided tour", section 3.2.3.

    Examples
    --------
    >>> import mixem
    >>> level = mixem.StateSpace(
    ...     transition=1, observation=1, state_covariance=5000, noise_covariance=5000,
    ...     initial_mean=1000, initial_covariance=1e6,
    ... )
    >>> known = ["transition", "observation", "initial_mean", "initial_covariance"]
    >>> fit = mixem.fit_state_space(mixem.datasets.nile(), init=level, fixed=known)
    >>> round(fit.log_likelihood, 2), round(fit.model.params["noise_covariance"].item(), -2)
    (-640.38, 15100.0)
    """
    sample, m, solver = in_memory(data), _checked_start(init, n_states), _as_solver(method)
    tol, max_iter = checks.number("tol", tol, 0), checks.integer("max_iter", max_iter, 0)
    checks.checked_seed(seed)
    if callback is not None:
        checks.function("callback", callback)
    is_given = isinstance(init, StateSpace)
    if isinstance(init, StateSpace):
        sample = in_columns(sample, init._d, init.columns, "init")
    d = sample.x.shape[1]
    held = _checked_fixed(fixed, init, m, d)
    series = _checked_series(sample, checks.thread_request(threads), is_given)
    thetas = init._theta[None] if isinstance(init, StateSpace) else subspace_starts(series, m)
    columns = sample.columns or getattr(init, "columns", None)
    first, textbook = StateSpace._trusted(m, d, thetas[0], columns), solver._is_plain
    problem = StateSpaceMap(
        series, first, held, len(thetas), textbook=textbook, may_lift=not (textbook and is_given)
    )
    start = problem.evaluate(np.arange(len(thetas)), problem.working(thetas))
    if not np.isfinite(start.objective).any():
        raise ValueError(
            "at the start, some row has a covariance that is singular or too large for float64"
        )

    def result(so_far: Progress) -> StateSpaceFit:
        return StateSpaceFit._found(sample, columns, problem, so_far, is_given, tol, max_iter)

    def monitor(iteration: int, point: Point, gain: Floats, so_far: Progress) -> Mask | None:
        if bar is not None:
            bar.set_postfix_str(f"objective {point.objective.max():.4f}", refresh=False)
            bar.update()
        if callback is None:
            return None
        so_far.point.put(point.ids, point)
        so_far.status[point.ids] = STOPPED
        return np.full(len(gain), asks_to_stop(callback, result(so_far)))

    tolerance = np.full(len(thetas), tol * min(1.0, problem.rows / len(series.x)))
    with progress_bar(checks.flag("progress", progress), desc="fit") as bar:
        found = result(iterate(problem, start, solver, tolerance, max_iter, monitor))
    if found.status in ("max_iter", "failed"):
        warn(found.message, ConvergenceWarning)
    # From a free start, the line between the noise and a state's disturbance is arbitrary.
    elif found.status == "degenerate" or (found._is_at_zero and is_given):
        warn(found.message, DegenerateWarning)
    return found
