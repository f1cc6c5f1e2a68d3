"""The bootstrap, for estimates and for likelihood-ratio tests (NKM 3.5).

The replicates are fitted in batches.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from mixem._support import checks
from mixem._support.conditions import ON_FLOOR
from mixem._support.types import Floats, Params, Random
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.results.fit import Fit
from mixem.inference import continuous_replicates
from mixem.inference.nesting import TABLES, check_pair, chi_squared
from mixem.inference.relabelling import relabelled
from mixem.inference.replicates import are_optima, batches, has_one_unit, refit, simulated_batches
from mixem.inference.tangent import checked_fit

Kind = Literal["nonparametric", "parametric", "weighted"]
KINDS = get_args(Kind)
_FAILURES_TO_WARN = 0.05


class Bootstrap(NamedTuple):
    """The result of `bootstrap`: dicts shaped like `params`, for a mixture with "weights" too.

    The arrays in `replicates` have a first axis over the replicates that converged, and `n_failed`
    counts the others. The arrays in `intervals` have a first axis over the lower and the upper
    percentile. A parameter that is on the boundary in the fit has NaN for its standard error. A
    parameter of a state space or a mixed model that the data do not identify is NaN throughout.
    """

    replicates: Params
    standard_errors: Params
    intervals: Params
    n_failed: int

    def __repr__(self) -> str:
        count, names = len(next(iter(self.replicates.values()))), ", ".join(self.replicates)
        return f"<Bootstrap of {names}: {count:,} replicates, and {self.n_failed:,} that failed>"


class _SimulatedTest(NamedTuple):
    statistic: float
    p_value: float
    replicates: Floats
    n_failed: int


class LikelihoodRatioTest(_SimulatedTest):
    """The result of `likelihood_ratio_test`: a named tuple of the first four attributes below.

    Attributes
    ----------
    statistic
        Twice the gain in log-likelihood.
    p_value
        The p-value from the parametric bootstrap, or NaN if there were no replicates.
    replicates
        The statistic in each sample from the smaller model that both models could be fitted to.
    n_failed
        The number of samples for which a fit failed.
    df
        How many more parameters the larger model has.
    chi_squared_p_value
        The p-value from the chi-squared distribution with `df` degrees of freedom, or NaN if that
        does not apply.
    message
        Why the chi-squared distribution does not apply, or caveats about it. Otherwise empty.
    """

    df = 0
    chi_squared_p_value = float("nan")
    message = ""

    def __repr__(self) -> str:
        words = [f"statistic={self.statistic:.4f}", *[f"df={self.df}"] * (self.df > 0)]
        if len(self.replicates):
            words.append(f"p_value={self.p_value:.3g} from {len(self.replicates):,} replicates")
        if not np.isnan(self.chi_squared_p_value):
            words.append(f"chi_squared_p_value={self.chi_squared_p_value:.3g}")
        return f"<LikelihoodRatioTest: {', '.join(words)}{'; ' * bool(self.message)}{self.message}>"


def is_one_unit(fit: Fit) -> bool:
    """Return whether the fit's data are a single series or field, which cannot be resampled."""
    return has_one_unit(fit._sample)


def _checked(fit: object, name: str) -> Any:
    """Return `fit` after checking that it is a fit, of any kind, that has a model."""
    is_continuous = isinstance(fit, ContinuousFit) and fit._model is not None
    return fit if is_continuous else checked_fit(fit, name)


def _count_failures(good: int, count: int) -> int:
    """Return the number of failed replicates, given that `good` of `count` succeeded.

    Warns if more than the share _FAILURES_TO_WARN failed, and raises if fewer than two succeeded.
    """
    if good < 2:
        raise ValueError(f"only {good} of {count} replicates could be fitted")
    if count - good > _FAILURES_TO_WARN * count:
        warn(
            f"{count - good} of {count} replicates did not converge to a valid optimum, and are "
            "left out",
            ConvergenceWarning,
        )
    return count - good


def bootstrap(
    fit: Fit,
    *,
    replicates: int = 999,
    kind: Kind = "nonparametric",
    level: float = 0.95,
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Bootstrap:
    """Estimate standard errors and confidence intervals by the bootstrap.

    The model is refitted to each resampled or simulated data set, starting from the fit's estimate.

    Parameters
    ----------
    fit
        The result of `fit`, `fit_state_space` or `fit_mixed`, or one fit of a batch.
    replicates
        How many samples are drawn.
    kind
        "nonparametric" draws rows, or whole groups or series, with replacement. "weighted" gives
        each a random weight, and so suits small components. "parametric" draws from the model, and
        is the only kind for a single series, and for a mixed model with crossed factors. Mixed
        models do not take "weighted".
    level
        The confidence level of the percentile intervals.
    seed, threads
        As in `fit`.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    Bootstrap
        A named tuple of `replicates`, `standard_errors`, `intervals` and `n_failed`.

    Raises
    ------
    ValueError
        If the fit is degenerate, or its data are not in memory.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 3.5.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.faithful(), k=2)
    >>> found = mixem.bootstrap(fit, replicates=200)
    >>> found.standard_errors["weights"].round(2).tolist(), found.intervals["mean"].shape
    ([0.03, 0.03], (2, 2, 2))
    """
    count = checks.integer("replicates", replicates, 2)
    fit, rng = _checked(fit, "fit"), np.random.default_rng(checks.checked_seed(seed))
    checks.one_of("kind", kind, KINDS)
    if checks.number("level", level, 0, strict=True) >= 1:
        raise ValueError(f"level must be below 1, not {level}")
    if fit.status == "degenerate":
        raise ValueError(f"a degenerate fit cannot be bootstrapped: {fit.message}")
    model: Any = fit.model
    if isinstance(fit, ContinuousFit):
        found = continuous_replicates.estimates(fit, kind, count, rng, threads, progress)
        (thetas, on_boundary), shaped = found, model._shaped
        failed = _count_failures(len(thetas), count)
    else:
        thetas = _mixture_estimates(fit, kind, count, rng, threads, progress)
        failed, on_boundary = _count_failures(len(thetas), count), fit._boundary
        thetas = relabelled(fit._specification, fit._sample, model, thetas)
        shaped = model._layout.views
    ends = np.quantile(thetas, [(1 - level) / 2, (1 + level) / 2], axis=0)
    errors = (thetas - thetas[0]).std(axis=0, ddof=1)  # exactly zero for a fixed parameter
    if on_boundary is not None:  # replicates that start on the boundary mostly stay there
        errors[on_boundary] = np.nan
    return Bootstrap(shaped(thetas), shaped(errors), shaped(ends), failed)


def _mixture_estimates(
    fit: Fit, kind: str, count: int, rng: Random, threads: int | None, progress: bool
) -> Floats:
    """Return the parameter vectors of the bootstrap replicates whose fits reach an optimum."""
    fitted = map(refit(fit, threads, searches=False), batches(fit, kind, count, rng, progress))
    kept = [fits._outcome.take(np.flatnonzero(are_optima(fits))) for fits in fitted]
    are_inside = np.concatenate([(outcome.condition <= ON_FLOOR).all(axis=1) for outcome in kept])
    if not are_inside.all():
        warn(
            f"{np.sum(~are_inside)} of {count} replicates have an estimate at the end of its "
            "range, which may be infinite: trust the intervals rather than the standard errors",
            DegenerateWarning,
        )
    return np.vstack([outcome.theta for outcome in kept])


def _mixture_gains(
    small: Fit, large: Fit, count: int, rng: Random, threads: int | None, progress: bool
) -> Iterator[Floats]:
    """Yield, by batch, log L(large) - log L(small) for samples simulated from the smaller model."""
    tables = {name: getattr(large._sample, name) for name in (*TABLES, "_terms")}
    others = [small._sample._with(**tables)]
    for data, other in simulated_batches(small, others, count, rng, progress):
        null = refit(small, threads, searches=True)(data)
        alternative = refit(large, threads, searches=True)(other)
        gain = alternative.log_likelihood - null.log_likelihood
        yield gain[are_optima(null) & are_optima(alternative)]


def likelihood_ratio_test(
    small: Fit,
    large: Fit,
    *,
    replicates: int = 999,
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
) -> LikelihoodRatioTest:
    """Test the model `small` against `large` by their likelihood ratio, with a parametric
    bootstrap.

    Both models are refitted, each with its own options, to samples simulated from `small`. A start
    that was given suits only the original data, so the default search takes its place unless values
    are `fixed` at it.

    Nested models with the same number of components or states also get the p-value of the
    chi-squared approximation (Wilks's theorem).

    Parameters
    ----------
    small, large
        Converged fits of the same data, the first with fewer parameters: two mixtures, two state
        spaces or two mixed models. They may differ in their covariates and concomitants, and mixed
        models in their grouping factors.
    replicates
        How many samples are drawn. The least p-value is 1 / (1 + replicates). With 0 there is only
        the chi-squared p-value.
    seed, threads
        As in `fit`.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    LikelihoodRatioTest
        A named tuple of `statistic`, `p_value`, `replicates` and `n_failed`. It also has
        `df`, `chi_squared_p_value`, and a `message` that says why that is NaN, or that the null
        hypothesis is on a boundary.

    Raises
    ------
    ValueError
        If the fits are not such a pair, or if censored data would have to be simulated.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 3.5.

    Examples
    --------
    >>> import mixem
    >>> x = mixem.datasets.faithful()
    >>> one, two = mixem.fit(x, k=1), mixem.fit(x, k=2)
    >>> mixem.likelihood_ratio_test(one, two, replicates=19).p_value
    0.05
    >>> sleep = mixem.datasets.sleep()
    >>> flat = mixem.fit_mixed(mixem.Sample(sleep.x, group=sleep.group))
    >>> test = mixem.likelihood_ratio_test(flat, mixem.fit_mixed(sleep), replicates=0)
    >>> round(test.statistic, 1), test.df, test.chi_squared_p_value < 1e-20
    (116.5, 1, True)
    """
    if (count := checks.integer("replicates", replicates, 0)) == 1:
        raise ValueError("replicates must be at least 2, or 0 for only the chi-squared p-value")
    small, large = _checked(small, "small"), _checked(large, "large")
    rng = np.random.default_rng(checks.checked_seed(seed))
    check_pair(small, large)
    statistic = 2 * max(large.log_likelihood - small.log_likelihood, 0.0)
    approximate, message = chi_squared(small, large, statistic)
    if count:
        simulated: Any = (
            continuous_replicates.gains if isinstance(small, ContinuousFit) else _mixture_gains
        )
        gains = np.concatenate(list(simulated(small, large, count, rng, threads, progress)))
        values, failed = 2 * np.maximum(gains, 0), _count_failures(len(gains), count)
        # Two statistics that differ by less than the fits' tolerance are a tie.
        p_value = (1 + int((values >= statistic - 1e-3).sum())) / (1 + len(values))
    else:
        values, failed, p_value = np.zeros(0), 0, float("nan")
    test = LikelihoodRatioTest(statistic, p_value, values, failed)
    test.df = large.n_params - small.n_params
    test.chi_squared_p_value, test.message = approximate, message
    return test
