"""Fitting a linear state space."""

from collections.abc import Callable
from typing import Any, Literal

from mixem._support import checks
from mixem.fitting.continuous import held_names
from mixem.fitting.equal import Equal
from mixem.fitting.fixed import Fixed
from mixem.fitting.results.fit import Fit
from mixem.fitting.state_space.problem import StateSpaceOptions, StateSpaceProblem
from mixem.fitting.state_space.start import structural_start
from mixem.models.state_space import StateSpace
from mixem.models.structural import Structure
from mixem.solvers import Method
from mixem.solvers.base import Solver


def fit_state_space(
    data: Any,
    n_states: int | None = None,
    *,
    trend: Literal["level", "linear"] | None = None,
    season: int | None = None,
    init: Literal["auto"] | StateSpace = "auto",
    fixed: Fixed = (),
    equal: Equal = (),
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
        with `upper` a value is quantised, which makes the fit approximate. `covariates` are
        inputs, which without `init` get an `observation_coef`. `error_variance` is known noise.
    n_states
        The size of the state. A StateSpace as `init` sets it.
    trend, season
        In place of `n_states` and `init`, the structural model of one column: a "level" or a
        "linear" trend, a dummy season of that period, and noise, from an exact diffuse start.
    init
        "auto" finds starts by a subspace method. Every parameter is then free. A StateSpace is the
        first start. Others follow where there may be several optima, unless a `method` is named.
    fixed
        Names from `params`, to hold at their values in `init`. Or a dict from such names to masks
        of their entries. Held zeros make a covariance diagonal.
    equal
        A dict from names to integer arrays of their shapes. Entries with one positive number share
        a value. Of a covariance, only variances whose covariances are held at zero can be equal.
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
    >>> mixem.fit_state_space(mixem.datasets.nile(), trend="level").n_params
    2
    """
    sample = StateSpace._in_memory(data)
    if trend is not None or season is not None:
        structure = Structure.checked(trend, season)
        if n_states is not None or not (isinstance(init, str) and init == "auto"):
            raise ValueError("trend sets the states and the start, so leave out n_states and init")
        held_names(fixed, init, StateSpace)  # which has no values to take
        init = structural_start(structure, sample)
    options = StateSpaceOptions.checked(
        n_states, init, fixed, method, tol, max_iter, seed, threads, equal
    )
    return StateSpaceProblem(options, sample).fit(progress, callback)
