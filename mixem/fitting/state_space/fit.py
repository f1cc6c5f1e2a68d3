"""`fit_state_space`, which fits a linear Gaussian state-space model to time series."""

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
    """Fit a linear Gaussian state-space model by maximum likelihood, with the Kalman filter and EM.

    Parameters
    ----------
    data
        A `Sample`, or just the observations `x`. NaN is a missing value, and `sequence`
        distinguishes several time series. With `upper` a value is quantised, which makes the fit
        approximate. `covariates` are inputs, which without `init` get an `observation_coef`.
        `error_variance` is the variance of known measurement noise.
    n_states
        The dimension of the state vector. A StateSpace as `init` sets it.
    trend, season
        A structural time series model for one column, in place of `n_states` and `init`: a "level"
        or a "linear" trend, a dummy seasonal with the period `season`, and noise, with exact
        diffuse initialization.
    init
        "auto" finds starts by a subspace method, and every parameter is then free. A StateSpace is
        the first start. Further starts are tried where there may be several optima, unless a
        `method` is named.
    fixed
        Names from `params`, to hold at their values in `init`. Or a dict from such names to masks
        of their entries. Fixing the off-diagonal entries at zero makes a covariance diagonal.
    equal
        A dict from names to integer arrays of their shapes. Entries with the same positive number
        are equal. In a covariance matrix, only variances whose covariances are fixed at zero can be
        equal.
    method
        "auto", "em", "relaxed", "aitken", "squarem" or "quasi-newton".
    tol, max_iter, seed, threads, progress, callback
        As in `fit`. Nothing here is random, so the seed does not change the result.

    Returns
    -------
    Fit
        Its model is a `StateSpace`. Its `n_params` counts only the identifiable parameters.

    Raises
    ------
    ValueError
        If the data cannot be fitted, or two options conflict.

    Warns
    -----
    ConvergenceWarning
        If the fit is not known to be within `tol` of an optimum.
    DegenerateWarning
        If the likelihood is unbounded, or a variance of a given start ends at zero.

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
        held_names(fixed, init, StateSpace)  # rejects `fixed`, which has no values to take
        init = structural_start(structure, sample)
    options = StateSpaceOptions.checked(
        n_states, init, fixed, method, tol, max_iter, seed, threads, equal
    )
    return StateSpaceProblem(options, sample).fit(progress, callback)
