"""`fit_mixed`, which fits a generalised linear mixed model (GLMM)."""

from collections.abc import Callable
from typing import Any, Literal

from mixem._support import checks
from mixem.families import Family
from mixem.fitting.fixed import Fixed
from mixem.fitting.mixed.problem import MixedOptions, MixedProblem
from mixem.fitting.results.fit import Fit
from mixem.models.mixed.model import NORMAL, MixedModel
from mixem.models.mixed.slopes import Slopes

Method = Literal["auto", "monte-carlo", "em", "relaxed", "aitken", "squarem", "quasi-newton"]


def fit_mixed(
    data: Any,
    response: Family = NORMAL,
    *,
    slopes: Slopes = (),
    reml: bool = False,
    method: Method = "auto",
    init: Literal["auto"] | MixedModel = "auto",
    fixed: Fixed = (),
    tol: float = 1e-4,
    max_iter: int = 10_000,
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
    callback: Callable[[Fit], object] | None = None,
) -> Fit:
    """Fit a generalised linear mixed model by maximum likelihood, or a linear one by REML.

    Parameters
    ----------
    data
        A `Sample` of one column, with `group` for the grouping factors of the random effects: one
        factor, or several as columns, crossed or nested. It may have `covariates`, `weight`, and
        `trials` or `exposure`. Rows with NaN are left out.
    response
        The distribution of the response, as in `Regression` and with the same links.
    slopes
        The covariates with a random slope on the first factor, by name or by number from 0. For
        slopes on any factors, a dict from a factor's name or number to its covariates.
    reml
        Maximize the restricted likelihood (REML), whose variances allow for the estimation of the
        coefficients. It is for a normal response.
    method
        "auto" is exact for a normal response, and uses adaptive quadrature for one factor with up
        to four slopes. Otherwise it uses Monte Carlo EM, which "monte-carlo" selects for any model.
        "em", "relaxed", "aitken", "squarem" and "quasi-newton" are solvers for the cases that need
        no simulation.
    init
        A MixedModel to start from, which also sets `response` and `slopes`. Further starts are
        tried where there may be several optima, unless a `method` is named.
    fixed
        Names from `params`, to hold at their values in `init`, or a dict from such names to masks.
        "covariance" takes a list with an entry for each factor. Fixing the off-diagonal entries at
        zero makes a covariance diagonal.
    tol, max_iter, seed, threads, progress, callback
        As in `fit`. Monte Carlo EM adds draws until the expected loss of log-likelihood from their
        error is below `tol`.

    Returns
    -------
    Fit
        Its model is a `MixedModel`. Its log-likelihood is the marginal one, or with `reml` the
        restricted one, as in lme4. After a simulation the fit is `approximate`, and has a
        `monte_carlo_error`.

    Raises
    ------
    ValueError
        If the data cannot be fitted, or two options conflict.

    Warns
    -----
    ConvergenceWarning
        If the fit is not known to be within `tol` of an optimum.
    DegenerateWarning
        If a variance ends at zero, or a parameter has no finite and unique estimate.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 4.1.1.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit_mixed(mixem.datasets.sleep(), slopes=["days"])
    >>> round(fit.log_likelihood, 2), fit.model.params["coef"].round(1).tolist()
    (-875.97, [251.4, 10.5])
    >>> fit = mixem.fit_mixed(mixem.datasets.sleep(), slopes=["days"], reml=True)
    >>> round(fit.log_likelihood, 2)
    -871.81
    """
    sample = MixedModel._in_memory(data)
    options = MixedOptions.checked(
        response,
        slopes,
        init,
        fixed,
        method,
        tol,
        max_iter,
        seed,
        threads,
        checks.flag("reml", reml),
    )
    return MixedProblem(options, sample).fit(progress, callback)
