"""The bootstrap, for estimates and for the number of components (NKM 3.5), as a batch."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from mixem._support import checks
from mixem._support.conditions import BOUNDED, ON_FLOOR
from mixem._support.progress import tracked
from mixem._support.types import Floats, Mask, Params, Random
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.batch import bounds_of
from mixem.data.sample import Sample
from mixem.data.sets import DataSets
from mixem.data.units import Units, as_numbers, units_in
from mixem.fitting.many import fit_sets
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.inference.relabelling import relabelled
from mixem.inference.simulation import design_rows, drawn_like
from mixem.inference.tangent import checked_fit

Kind = Literal["nonparametric", "parametric", "weighted"]
KINDS = get_args(Kind)
_CELLS_AT_ONCE = 1 << 22
_CELLS_IN_CACHE = 1 << 13
_MOST_ROWS = 100_000_000  # in one parametric replicate
# Replicates lie about half a unit of log-likelihood apart for each parameter, so this is ample.
_TOL = 0.01
_FAILURES_TO_WARN = 0.05


class Bootstrap(NamedTuple):
    """Dicts shaped like `params`, with "weights" too.

    `replicates` has a first axis over those that converged, and `intervals` one over the lower
    and the upper percentile. `n_failed` counts the others. A parameter that is on the boundary in
    the fit has NaN for its standard error.
    """

    replicates: Params
    standard_errors: Params
    intervals: Params
    n_failed: int

    def __repr__(self) -> str:
        count, names = len(self.replicates["weights"]), ", ".join(self.replicates)
        return f"<Bootstrap of {names}: {count:,} replicates, and {self.n_failed:,} that failed>"


class LikelihoodRatioTest(NamedTuple):
    """`statistic` is twice the gain in log-likelihood, and `replicates` are its values in the
    samples from the smaller model that both models could be fitted to."""

    statistic: float
    p_value: float
    replicates: Floats
    n_failed: int


def _resampled(units: Units, kind: str, count: int, rng: Random) -> DataSets:
    """Each replicate has the units that were drawn, with weights. Each stratum keeps its total."""
    weight, strata = units.batch.sample._weights, units.batch.sample._strata
    members = [np.flatnonzero((strata == s) & (weight > 0)) for s in np.unique(strata[weight > 0])]
    order, step, slabs = np.concatenate(members), max(1, _CELLS_IN_CACHE // len(weight)), []
    for first in range(0, count, step):
        size = min(step, count - first)
        shares = np.hstack([_shares(weight[rows], kind, size, rng) for rows in members])
        drawn = shares > 0
        cells = np.flatnonzero(drawn)
        slabs.append((np.tile(order, size).take(cells), shares.take(cells), drawn.sum(axis=1)))
    chosen, weights, sizes = map(np.concatenate, zip(*slabs, strict=True))
    bounds = bounds_of(units.lengths(chosen))[bounds_of(sizes)]
    return DataSets(units.take(chosen, weights), bounds, np.arange(count), "list")


def _shares(weight: Floats, kind: str, count: int, rng: Random) -> Floats:
    """(count, n) weights with the same total."""
    n, total = len(weight), weight.sum()
    if kind == "weighted":
        shares = rng.standard_gamma(weight, (count, n))
    elif (weight == 1).all():  # faster than the multinomial
        cells = rng.integers(n, size=(count, n)) + n * np.arange(count)[:, None]
        return np.bincount(cells.ravel(), minlength=cells.size).reshape(count, n).astype(float)
    else:
        shares = rng.multinomial(max(round(total), 1), weight / total, count).astype(float)
    shares *= total / shares.sum(axis=1, keepdims=True)
    return shares


def is_one_unit(fit: Fit) -> bool:
    sample = fit._sample
    return sample._is_ordered and int(np.count_nonzero(units_in(sample).batch.sample._weights)) < 2


def _batches(
    fit: Fit, kind: str, count: int, seed: checks.Seed, progress: bool
) -> Iterator[DataSets]:
    sample, rng = fit._sample, np.random.default_rng(checks.checked_seed(seed))
    units, rows = units_in(sample), sample._weights.sum()
    n = round(rows) if kind == "parametric" else len(sample)
    if not fit.model.k < fit._total or rows >= (_MOST_ROWS if kind == "parametric" else 2**62):
        raise ValueError(
            f"weights are frequencies, and a total of {fit._total:g} rows cannot be resampled"
        )
    if kind != "parametric" and is_one_unit(fit):
        raise ValueError(
            f"kind={kind!r} resamples whole series or fields, and there is only one: use "
            "kind='parametric'"
        )
    step = max(1, _CELLS_AT_ONCE // (n * sample.x.shape[1]))
    sizes = [min(step, count - first) for first in range(0, count, step)]
    for size in tracked(progress, sizes, desc="bootstrap", unit=" batches"):
        if kind == "parametric":
            chosen = design_rows(units.batch.sample, round(units.batch.sample._weights.sum()), rng)
            design, lengths = units.written_out(np.tile(chosen, size))
            bounds = bounds_of(lengths)[:: len(chosen)].copy()
            yield DataSets(drawn_like(fit.model, design, rng), bounds, np.arange(size), "list")
        else:
            yield _resampled(units, kind, size, rng)


def _fixed(fit: Fit, with_values: bool) -> dict[str, Any]:
    """As `fixed`. A fit that searches for the other parameters needs the values."""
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


def _refit(fit: Fit, threads: int | None, *, searches: bool) -> Callable[[DataSets], Fits]:
    given, fixed = fit._specification, _fixed(fit, searches and "init" in fit._procedure)
    options = {"init": fit.model, "fixed": fixed, "prior": given.prior, "tol": _TOL}
    if searches:
        options |= {"init": fit.model if fixed else "auto", **fit._procedure}
    options |= {"equal": () if given.constraints is None else given.constraints.given}
    options |= {"latent": given.latent.declared, "floor": given.floor, "threads": threads}
    unused = {"concomitants": None} if fit._sample.concomitants is None else {}
    return lambda data: fit_sets(
        replace(data, sample=data.sample._with(**unused)),
        given.family,
        given.k,
        options,
        counted=given.counted,
    )


def _are_optima(fits: Fits) -> Mask:
    """A separated one is as much an estimate as any, and to drop it would bias the others."""
    condition = fits._outcome.condition
    is_bounded: Mask = np.isin(condition, BOUNDED).min(axis=1)
    return fits.converged | (is_bounded & condition.any(axis=1))


def _count_failures(good: int, count: int) -> int:
    if good < 2:
        raise ValueError(f"only {good} of {count} replicates could be fitted")
    if count - good > _FAILURES_TO_WARN * count:
        warn(
            f"{count - good} of {count} replicates did not converge soundly, and are left out",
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
    """Fit again, from the fit's model, to samples that vary as the data might have.

    Parameters
    ----------
    fit
        Of `fit`, or one of a batch.
    replicates
        How many samples are drawn.
    kind
        "nonparametric" draws rows, or whole groups or series, with replacement. "weighted" gives
        each a random weight, and so suits small components. "parametric" draws from the model, and
        is the only kind for a single series.
    level
        Of the percentile intervals.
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
    refit = _refit(checked_fit(fit), threads, searches=False)
    checks.one_of("kind", kind, KINDS)
    if checks.number("level", level, 0, strict=True) >= 1:
        raise ValueError(f"level must be below 1, not {level}")
    if fit.status == "degenerate":
        raise ValueError(f"a degenerate fit cannot be bootstrapped: {fit.message}")
    batches = map(refit, _batches(fit, kind, count, seed, progress))
    kept = [fits._outcome.take(np.flatnonzero(_are_optima(fits))) for fits in batches]
    thetas = np.vstack([outcome.theta for outcome in kept])
    are_inside = np.concatenate([(outcome.condition <= ON_FLOOR).all(axis=1) for outcome in kept])
    if not are_inside.all():
        warn(
            f"{np.sum(~are_inside)} of {count} replicates have an estimate at the end of its "
            "range, which may be infinite: trust the intervals rather than the standard errors",
            DegenerateWarning,
        )
    failed, layout = _count_failures(len(thetas), count), fit.model._layout
    thetas = relabelled(fit._specification, fit._sample, fit.model, thetas)
    ends = np.quantile(thetas, [(1 - level) / 2, (1 + level) / 2], axis=0)
    errors = (thetas - thetas[0]).std(axis=0, ddof=1)  # exactly zero for a fixed parameter
    if fit._boundary is not None:  # replicates that start on the boundary mostly stay there
        errors[fit._boundary] = np.nan
    return Bootstrap(layout.views(thetas), layout.views(errors), layout.views(ends), failed)


def _with_gate(small: Fit, large: Fit) -> Sample:
    return small._sample if large._sample.concomitants is None else large._sample


def likelihood_ratio_test(
    small: Fit,
    large: Fit,
    *,
    replicates: int = 999,
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
) -> LikelihoodRatioTest:
    """Whether `large` fits the same data better than it would by chance, were `small` true.

    Both are fitted, each with its own options, to samples from `small`. A start that was given
    suits only the original data, so the default search takes its place unless values are `fixed`
    at it.

    Parameters
    ----------
    small, large
        Converged fits of the same data, the first with fewer parameters. It may lack the other's
        concomitants.
    replicates
        How many samples are drawn. The least p-value is 1 / (1 + replicates).
    seed, threads
        As in `fit`.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    LikelihoodRatioTest
        A named tuple of `statistic`, `p_value`, `replicates` and `n_failed`.

    Raises
    ------
    ValueError
        If the fits are not such a pair, or the data are censored.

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
    """
    count = checks.integer("replicates", replicates, 2)
    pair = (checked_fit(small, "small"), checked_fit(large, "large"))
    one, other = (as_numbers(fit._sample) for fit in pair)
    if "concomitants" not in one:  # the test is then of those too
        other.pop("concomitants", None)
    if (
        one.keys() != other.keys()
        or ("window" not in one and small._sample.window != large._sample.window)
        or not all(np.array_equal(one[name], other[name], equal_nan=True) for name in one)
    ):
        raise ValueError("small and large must be fits of the same data")
    if small.n_params >= large.n_params:
        raise ValueError(f"small has {small.n_params} parameters, and large only {large.n_params}")
    if small.model._declared is not None and large.model._declared is None:
        raise ValueError("small is no special case of large, whose rows are independent")
    for fit in pair:
        if not fit.converged:
            raise ValueError(
                f"both fits must have converged, but one is {fit.status}: {fit.message}"
            )
    gains = []
    for data in _batches(
        small._with(_data=_with_gate(small, large)), "parametric", count, seed, progress
    ):
        null, alternative = (_refit(fit, threads, searches=True)(data) for fit in pair)
        gain = alternative.log_likelihood - null.log_likelihood
        gains.append(gain[_are_optima(null) & _are_optima(alternative)])
    values = 2 * np.maximum(np.concatenate(gains), 0)
    failed = _count_failures(len(values), count)
    statistic = 2 * max(large.log_likelihood - small.log_likelihood, 0.0)
    # Two gains within the fits' tolerance are a tie.
    p_value = (1 + int((values >= statistic - 1e-3).sum())) / (1 + len(values))
    return LikelihoodRatioTest(statistic, p_value, values, failed)
