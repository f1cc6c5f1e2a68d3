"""Bootstrap replicates for state spaces and mixed models, and their fits in threaded batches."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixem._support.conditions import ON_BOUNDARY
from mixem._support.text import listing
from mixem._support.types import Floats, Indices, Mask, Random
from mixem._support.warnings import DegenerateWarning, warn
from mixem.data.batch import bounds_of, runs
from mixem.data.sample import Sample
from mixem.data.sets import DataSets
from mixem.data.units import units_in
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.continuous_batch import Prepare, _cuts, _fit_block, _joined
from mixem.fitting.mixed.problem import MixedOptions, MixedProblem
from mixem.fitting.state_space.problem import StateSpaceOptions, StateSpaceProblem
from mixem.fitting.state_space.result import StateSpaceFit
from mixem.inference import continuous_errors
from mixem.inference.nesting.base import is_nested
from mixem.inference.replicates import (
    ROUGH_TOL,
    batch_sizes,
    check_several_units,
    designs,
    replicate_rows,
    resampled,
)
from mixem.inference.simulation import check_uncensored
from mixem.models.mixed.draws import drawn_responses
from mixem.models.mixed.methods import needs_simulation
from mixem.models.mixed.model import MixedModel
from mixem.models.mixed.rows import sorted_numbers
from mixem.models.state_draws import with_covariance
from mixem.models.state_series import inputs_of, known_noise_of
from mixem.models.state_space import StateSpace
from mixem.solvers.iterate import CONVERGED, MAX_ITER

_TOL, _MAX_ITER = 1e-4, 10_000  # the defaults of a fit


class _Refits(NamedTuple):
    theta: Floats
    log_likelihood: Floats
    is_optimum: Mask


def estimates(
    fit: ContinuousFit, kind: str, count: int, rng: Random, threads: int | None, progress: bool
) -> tuple[Floats, Mask]:
    """Bootstrap a state space or mixed model, and return the replicates' parameter vectors.

    Only replicates that reach an optimum are kept, with NaN for the entries that are not
    identified. The second result marks the entries that are on the boundary in the original fit.
    """
    model = fit.model
    draw = _series_like if isinstance(model, StateSpace) else _groups_like
    n_entries = replicate_rows(fit._data, kind, 1, fit._total) * model._d
    batches = (draw(fit, kind, size, rng) for size in batch_sizes(count, n_entries, progress))
    refits = [_refitted(fit, data, threads, searches=False) for data in batches]
    thetas = np.vstack([each.theta[each.is_optimum] for each in refits])
    on_boundary, unidentified = _irregular_entries(fit)
    if unidentified.any():
        names = listing("parameter", model._layout.names_with(unidentified))
        warn(
            f"the data do not identify some entries of the {names}, so they are NaN in the "
            "bootstrap: hold enough of them with init and fixed",
            DegenerateWarning,
        )
    thetas[:, unidentified | np.isinf(model._theta)] = np.nan  # a diffuse start has no quantiles
    return thetas, on_boundary


def _irregular_entries(fit: ContinuousFit) -> tuple[Mask, Mask]:
    """Return two masks of entries without a standard error: on the boundary, and unidentified."""
    found = continuous_errors.find(continuous_errors.Optima.of_fit(fit))
    on_boundary, unidentified = np.zeros((2, len(fit._held)), bool)
    for note in found.notes:
        if note.entries is not None:
            (on_boundary if note.text == ON_BOUNDARY else unidentified)[note.entries[0]] = True
    return on_boundary, unidentified


def gains(
    small: ContinuousFit, large: ContinuousFit, count: int, rng: Random, threads: int | None,
    progress: bool,
) -> Iterator[Floats]:  # fmt: skip
    """Yield, by batch, log L(large) - log L(small) for samples simulated from the smaller model."""
    n_entries = replicate_rows(small._data, "parametric", 1, small._total) * small.model._d
    for size in batch_sizes(count, n_entries, progress):
        if isinstance(small.model, StateSpace):
            data, other = _drawn_series([small, large], size, rng)
        else:
            data = _groups_like(small, "parametric", size, rng)
            other = _with_responses(large._data, data.sample.x.reshape(size, -1))
        null = _refitted(small, data, threads, searches=True)
        alternative = _refitted(large, other, threads, searches=True)
        yield (alternative.log_likelihood - null.log_likelihood)[
            null.is_optimum & alternative.is_optimum
        ]


def _in_series(fit: ContinuousFit, kind: str) -> Sample:
    """Return a state space fit's sample with an explicit `sequence`, after checking that it suits
    this `kind` of bootstrap.
    """
    sample = fit._data
    if fit.model._by_row and (sample.sequence is not None or sample.weight is not None):
        raise ValueError(
            "the model has a matrix for each row, so replicates are drawn only for one series "
            "without weights: use standard_errors, or compare the models by AIC or BIC"
        )
    if sample.sequence is None:
        sample = sample._with(sequence=np.zeros(len(sample), np.intp))
    check_several_units(sample, kind)
    return sample


def _series_like(fit: ContinuousFit, kind: str, count: int, rng: Random) -> DataSets:
    """Return `count` bootstrap replicates of a state space's data, resampled or simulated."""
    if kind == "parametric":
        return _drawn_series([fit], count, rng)[0]
    data = resampled(units_in(_in_series(fit, kind)), kind, count, rng)
    return replace(data, sample=data.sample._with(_unit_weight=None))


def _drawn_series(fits: list[ContinuousFit], count: int, rng: Random) -> list[DataSets]:
    """Simulate `count` data sets from the first fit's state space model.

    They have the original lengths and pattern of missing values. The same values are returned once
    for each fit, with that fit's covariates.
    """
    model, samples = fits[0].model, [_in_series(fit, "parametric") for fit in fits]
    check_uncensored(samples[0])
    copies = designs(samples, count, rng)
    design = copies[0].sample
    bounds, x, inputs = units_in(design).bounds, np.empty(design.x.shape), inputs_of(model, design)
    lengths = np.diff(bounds)
    for length in np.unique(lengths).tolist():
        rows = bounds[:-1][lengths == length, None] + np.arange(length)
        x[rows] = model._drawn(len(rows), length, rng, None if inputs is None else inputs[rows])[0]
    if (known := known_noise_of(design)) is not None:
        x += with_covariance(known, rng.standard_normal(x.shape))
    x[np.isnan(design.x)] = np.nan
    return [replace(data, sample=data.sample._with(x=x)) for data in copies]


def _repeated_rows(sample: Sample) -> Indices:
    """Return the row numbers, each repeated as often as its weight, which must be an integer."""
    repeats = sample._weights.round().astype(np.intp)
    if not np.allclose(repeats, sample._weights):
        raise ValueError("to simulate the rows of a mixed model, weights must be whole numbers")
    return np.arange(len(sample)).repeat(repeats)


def _with_responses(sample: Sample, y: Floats) -> DataSets:
    """Return a data set for each row of y: the sample with that row as its responses.

    y has a column for each of the sample's `_repeated_rows`.
    """
    rows = sample._rows(np.tile(_repeated_rows(sample), len(y)))
    bounds = np.arange(len(y) + 1) * y.shape[1]
    return DataSets(rows._with(x=y.reshape(-1, 1), weight=None), bounds, np.arange(len(y)), "list")


def _groups_like(fit: ContinuousFit, kind: str, count: int, rng: Random) -> DataSets:
    """Return `count` bootstrap replicates of a mixed model's data.

    The parametric kind simulates new effects and responses. The nonparametric kind resamples the
    groups of the outermost factor.
    """
    sample = fit._data
    if kind == "parametric":
        design = sample._rows(_repeated_rows(sample))._with(weight=None)
        return _with_responses(sample, drawn_responses(fit.model, design, count, rng))
    if kind == "weighted":
        raise ValueError(
            "the groups of a mixed model cannot have weights: use kind='nonparametric' or "
            "'parametric'"
        )
    factors = np.array([sorted_numbers(keys) for keys in sample._factors])
    outermost = _outermost(factors)
    sizes = np.bincount(outermost)
    chosen = rng.integers(len(sizes), size=count * len(sizes))
    rows = outermost.argsort(kind="stable")[runs(bounds_of(sizes)[chosen], sizes[chosen])]
    # A group that is drawn twice becomes two, and so do the groups within it.
    copies = (np.arange(len(chosen)) % len(sizes)).repeat(sizes[chosen])
    keys = copies[:, None] * len(sample) + factors.T[rows]
    drawn = sample._rows(rows)._with(group=keys if len(factors) > 1 else keys[:, 0])
    bounds = bounds_of(sizes[chosen])[:: len(sizes)].copy()
    return DataSets(drawn, bounds, np.arange(count), "list")


def _outermost(factors: Indices) -> Indices:
    """Return the factor within which all the others are nested, or raise ValueError if crossed."""
    outer: Indices = min(factors, key=np.max)
    if not all(is_nested(inner, outer) for inner in factors):
        raise ValueError(
            "kind='nonparametric' resamples independent groups, and with crossed factors there "
            "are none: use kind='parametric'"
        )
    return outer


def _preparer(fit: ContinuousFit, threads: int | None, searches: bool) -> tuple[Prepare, bool]:
    """Return a function that sets up a replicate's fit under the original constraints, and whether
    that fit runs wholly in compiled code.

    With `searches`, a state space is also fitted from further starts.
    """
    model: Any = fit.model
    fixed = model._shaped(fit._held) if fit._held.any() else {}
    options = {"init": model, "fixed": fixed, "method": "auto", "tol": _TOL}
    options |= {"max_iter": _MAX_ITER, "seed": 0, "threads": threads}
    if isinstance(model, StateSpace):
        # Further starts may change the states' signs or order, which only a likelihood-ratio test
        # can tolerate.
        if not (
            searches or all(np.all(fixed.get(n, False)) for n in ("transition", "observation"))
        ):
            options["method"] = "quasi-newton"
        if isinstance(fit, StateSpaceFit) and fit._equal is not None:
            options["equal"] = fit._equal.given
        return partial(StateSpaceProblem, StateSpaceOptions.checked(None, **options)), True
    assert isinstance(model, MixedModel)
    is_simulated = needs_simulation(model.response, model._n_factors, int(model._sloped.sum()))
    options |= {"init": model if fixed else "auto", "tol": ROUGH_TOL if is_simulated else _TOL}
    checked = MixedOptions.checked(
        model.response, model.slopes, reml=model._is_restricted, **options
    )
    return partial(MixedProblem, checked), not is_simulated and model._n_factors == 1


def _refitted(
    fit: ContinuousFit, data: DataSets, threads: int | None, *, searches: bool
) -> _Refits:
    """Fit the model of `fit` to each replicate in `data`.

    Unlike `fit_many`, this issues no warnings, since the caller counts the failures.
    """
    (prepare, is_compiled), size = _preparer(fit, threads, searches), len(fit._held)
    cuts = _cuts(data, size, len(data) if is_compiled else 1)
    found = _joined([_fit_block(prepare, is_compiled, *cut) for cut in cuts], len(data), size)
    # A state space with surplus states stops early on a ridge, where its likelihood hardly rises.
    is_on_ridge = (found.status == MAX_ITER) & (found.trace_size <= _MAX_ITER)
    return _Refits(found.theta, found.log_likelihood, (found.status == CONVERGED) | is_on_ridge)
