"""Fitting a linear state space."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from mixem._support import checks
from mixem._support.types import Mask
from mixem.data.conform import in_columns
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample
from mixem.data.series import Series, check_fields
from mixem.fitting.continuous import Limits, check_init, checked_mask, held_names, watching
from mixem.fitting.fixed import Fixed
from mixem.fitting.results.fit import Fit
from mixem.fitting.state_space.em_map import StateSpaceMap
from mixem.fitting.state_space.result import StateSpaceFit
from mixem.fitting.state_space.start import subspace_starts
from mixem.models.state_space import COVARIANCES, StateSpace, state_layout
from mixem.solvers import Method, _as_solver
from mixem.solvers.base import Solver
from mixem.solvers.iterate import Progress, iterate

_MOST_NUMBERS = 1_000_000
_RANGE = 1e40  # of a column, within which products of variances keep to float64


def _checked_start(init: object, n_states: int | None) -> int:
    check_init(init, StateSpace)
    if not isinstance(init, StateSpace):
        if n_states is None:
            raise ValueError("n_states is needed, unless init sets it")
        return checks.integer("n_states", n_states, 1)
    if n_states is not None and checks.integer("n_states", n_states, 1) != init._m:
        raise ValueError(f"n_states is {n_states}, but init has {init._m}")
    return init._m


def _checked_fixed(fixed: Fixed, init: object, m: int, d: int) -> Mask:
    """Over a theta."""
    layout = state_layout(m, d)
    if layout.size > _MOST_NUMBERS:
        raise ValueError(
            f"{m:,} states and {d:,} columns take {layout.size:,} numbers, and the limit is "
            f"{_MOST_NUMBERS:,}"
        )
    masks = layout.params(held := np.zeros(layout.size, bool))
    for name, value in held_names(fixed, init, StateSpace).items():
        own = masks[checks.one_of("a name in fixed", name, masks)]
        own[...] = checked_mask(name, value, own.shape, name in COVARIANCES)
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
    sample, m = StateSpace._in_memory(data), _checked_start(init, n_states)
    solver, limits = _as_solver(method), Limits.checked(tol, max_iter)
    checks.checked_seed(seed)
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
        return StateSpaceFit._found(sample, columns, problem, so_far, is_given, limits)

    tolerance = np.full(len(thetas), limits.tol * min(1.0, problem.rows / len(series.x)))
    with watching(progress, callback, result) as monitor:
        ended = iterate(problem, start, solver, tolerance, limits.max_iter, monitor)
    return result(ended)._warned()
