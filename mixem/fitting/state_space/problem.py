"""State spaces on a batch of data sets: validation, optimization, and diagnosis of the results."""

from collections.abc import Sized
from typing import Any, NamedTuple, Self

import numpy as np

from mixem._kernels.state_space.state_map import StateSpaceMap, lead_in
from mixem._support import checks
from mixem._support.types import Floats, Indices, Mask
from mixem.data.conform import in_columns
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample
from mixem.fitting.continuous import (
    ContinuousProblem,
    Ends,
    Estimates,
    Limits,
    affordable_starts,
    check_init,
    held_names,
    warning_of,
)
from mixem.fitting.equal import Equal
from mixem.fitting.fixed import Fixed
from mixem.fitting.results.diagnosis import ending
from mixem.fitting.state_space.constraints import equal_entries, held_entries
from mixem.fitting.state_space.determined import check_determined
from mixem.fitting.state_space.identified import useful_length
from mixem.fitting.state_space.result import (
    StateSpaceFit,
    evaluated,
    filled_theta,
    weighted_series,
    why_rounded,
    why_unbounded,
    working,
)
from mixem.fitting.state_space.start import column_units, random_starts, subspace_starts
from mixem.models.state_parameters import state_layout
from mixem.models.state_space import COVARIANCES, StateSpace
from mixem.solvers import _as_solver
from mixem.solvers.base import Point, Solver
from mixem.solvers.iterate import CONVERGED, DEGENERATE, FAILED, MAX_ITER, STOPPED, Monitor

_MOST_NUMBERS = 1_000_000  # in a parameter vector
# A column's size must be within this factor of 1, so that products of variances fit in float64.
_RANGE = 1e40
# The numbers of further starts. With one start, 1.3% of the local levels of
# bench/continuous_optima.py and 3.3% of its autoregressions end more than 1 below the best of 40.
_RANDOM_STARTS = 48  # where the transition or the observation matrix has free entries
_STARTS_PER_VARIANCE = 2  # otherwise
_NOTICEABLE = 1e-4  # the least rounding error in log-likelihood to report: the default tol
_RIDGE = (
    "the fit was ended early, as the likelihood rises only very slowly along a ridge of singular "
    'covariances: try fewer states, or go on from this model with method="quasi-newton"'
)
# The bits of the kernel's diagnosis: an unbounded likelihood, and then a zero variance in the
# state, noise and initial covariances.
_UNBOUNDED, _ZERO_STATE, _ZERO_NOISE, _ZERO_FIRST = 1, 2, 4, 8


class StateSpaceOptions(NamedTuple):
    """The validated options of `fit_state_space`."""

    m: int  # the number of states
    init: StateSpace | None
    fixed: dict[str, Any]
    solver: Solver
    limits: Limits
    threads: int
    goes_further: bool  # whether to try further starts after the first ones
    equal: Equal = ()

    @classmethod
    def checked(
        cls, n_states: int | None, init: object, fixed: Fixed, method: Any, tol: object,
        max_iter: object, seed: checks.Seed, threads: int | None, equal: Equal = (),
    ) -> Self:  # fmt: skip
        check_init(init, StateSpace)
        start = init if isinstance(init, StateSpace) else None
        if n_states is None and start is None:
            raise ValueError("n_states is needed, unless init sets it")
        m = start._m if start and n_states is None else checks.integer("n_states", n_states, 1)
        if start is not None and m != start._m:
            raise ValueError(f"n_states is {n_states}, but init has {start._m}")
        solver, limits = _as_solver(method), Limits.checked(tol, max_iter)
        checks.checked_seed(seed)
        names = held_names(fixed, init, StateSpace)
        goes_further = start is None or (isinstance(method, str) and method == "auto")
        if start is None and not (isinstance(equal, Sized) and len(equal) == 0):
            raise ValueError("equal needs a StateSpace as init, which gives the states a meaning")
        threads = checks.thread_request(threads)
        return cls(m, start, names, solver, limits, threads, goes_further, equal)


def _example(options: StateSpaceOptions, sample: Sample) -> StateSpace:
    """Return a StateSpace with the structure to be fitted, and the names of the
    sample's columns and covariates.

    Without `init`, the covariates enter the observation equation as a regression.
    """
    model, m, d = options.init, options.m, sample.x.shape[1]
    terms = None if sample.covariates is None else sample._terms["covariates"].checked("covariates")
    widths = (0, 0 if terms is None else len(terms.sources(False)))
    if (
        size := state_layout(m, d, widths if model is None else model._widths).size
    ) > _MOST_NUMBERS:
        raise ValueError(
            f"{m:,} states and {d:,} columns take {size:,} numbers, and the limit is "
            f"{_MOST_NUMBERS:,}"
        )
    model = model or StateSpace._blank(m, d, widths)
    if (given := model._covariates) is not None and (given.names or given.levels):
        terms = given
    return model._with(columns=sample.columns or model.columns, _covariates=terms)


def _check_sizes(sizes: Floats, sample: Sample, has_start: bool) -> None:
    """Raise a ValueError for a column that is too large or small for float64, or
    has no observed value.

    `sizes` (sets, d) has each column's largest absolute value, or -1 if all its values are missing.
    Such a column is allowed with a given start, if another column is observed.
    """
    if sizes.min() >= 1 / _RANGE and sizes.max() <= _RANGE:
        return
    unseen = sizes < 0
    if unseen.all(axis=1).any() or (unseen.any() and not has_start):
        name = column_name(sample.columns, int(unseen.any(axis=0).argmax()))
        raise ValueError(f"x has no observed value in column {name}")
    if (is_extreme := (sizes > _RANGE) | ((sizes > 0) & (sizes < 1 / _RANGE))).any():
        name = column_name(sample.columns, int(is_extreme.any(axis=0).argmax()))
        raise ValueError(f"column {name} has a size of {sizes[is_extreme][0]:.0e}: rescale it")


def _has_room_for_lead_in(start: StateSpace) -> bool:
    """Return whether the initial covariance is at least the lead-in, the covariance that m
    transitions add to a state.

    The fit can then write it as the lead-in plus a free positive semi-definite part. See
    _kernels/state_space/state_map.pyx.
    """
    params = start.params
    first = params["initial_covariance"]
    least = lead_in(params["transition"], params["state_covariance"])
    return bool(np.linalg.eigvalsh(first - least)[0] >= -1e-12 * first.max())


class StateSpaceProblem(ContinuousProblem):
    """A state space prepared for fitting to a batch of data sets, with one run for each data set
    and each of its first starts."""

    compiled: StateSpaceMap
    invalid_start = (
        "at the start, some row has a covariance that is singular or too large for float64"
    )

    def __init__(
        self, options: StateSpaceOptions, sample: Sample, bounds: Indices | None = None
    ) -> None:
        m, init, is_textbook = options.m, options.init, options.solver._is_plain
        if init is not None:
            sample = in_columns(sample, init._d, init.columns, "init")
        self.options, self.sample = options, sample
        self.example = model = _example(options, sample)
        self.layout, self.first_covariance = model._layout, model._layout.slices[COVARIANCES[2]]
        self.held = held = held_entries(options.fixed, model)
        self.equal = equal = equal_entries(options.equal, model, held)
        self.series = series = weighted_series(model, held, sample, options.threads, bounds)
        if not (series.firsts[1:] > series.firsts[:-1]).all():
            raise ValueError("every weight is zero" if len(sample) else "x has no rows")
        self.is_first_free = not held[self.first_covariance].any()
        leads_in = init is None or (  # subspace starts always have room for a lead-in
            self.is_first_free
            and not (is_textbook or model._by_row.keys() & {"transition", "state_covariance"})
            and _has_room_for_lead_in(init)
        )
        values, ties = filled_theta(model), equal and equal.arrays()
        compiled = StateSpaceMap(series, m, values, held, is_textbook, leads_in, ties)
        _check_sizes(compiled.sizes, sample, init is not None)
        self.starts = subspace_starts(series, m) if init is None else values[None]
        check_determined(model, self.starts[0], series, equal)
        sets = np.arange(len(compiled.sizes)).repeat(len(self.starts))
        super().__init__(compiled, sets, len(held) - int(np.count_nonzero(held)))

    def solve(self, monitor: Monitor | None) -> Ends:
        options, summary = self.options, self.compiled.summary
        self.thetas = working(self.compiled, self.sets, self.starts.repeat(len(summary), axis=0))
        solver, limits, units = options.solver, options.limits, np.minimum(summary[:, 0], 1)
        return self.search(self.thetas, solver, limits, units, monitor, options.goes_further)

    def further_starts(self, point: Point, is_open: Mask) -> tuple[Indices, Floats]:
        layout, held, m, series = self.layout, self.held, self.options.m, self.series
        d, most = series.x.shape[1], _RANDOM_STARTS
        if held[: (m + d) * m].all():  # the transition and the observation matrix
            n_held = sum(layout.view(held, name).trace() for name in COVARIANCES[:2])
            most = min(most, _STARTS_PER_VARIANCE * (m + d - int(n_held)))
        if not most:
            return self.sets[:0], point.theta[:0]
        work = 20.0 * (m + d) ** 2 * np.diff(series.bounds[series.firsts])  # as in kalman.pxd
        sets, numbers = affordable_starts(is_open, work, most)
        starts, is_scaled = random_starts(layout, self.thetas[0], held, most)
        thetas = starts[numbers]
        # The root of the initial covariance depends on whether the data set has a lead-in.
        first = self.first_covariance
        thetas[:, first] = self.thetas[self.sets.searchsorted(sets), first]
        if self.options.init is not None:  # the scale of init may be far from this data set's
            ratios = column_units(layout, point.theta) / column_units(layout, self.thetas[0])
            thetas[:, is_scaled] *= np.exp(np.log(ratios).mean(axis=1))[sets, None]
        return sets, thetas

    def estimates(self, ends: Ends, is_final: bool) -> Estimates:
        """Convert the best runs to result arrays, and diagnose unbounded
        likelihoods and zero variances.

        The two columns of `details` are the diagnosis bits that the message reports, and the
        rounding error of the log-likelihood if it is noticeable.
        """
        point, status, passes, traces, trace_size = ends
        public = np.empty(point.theta.shape)
        found = self.apply("diagnose", point, vector=public, flag=is_final)
        for name in self.example._by_row:
            self.layout.view(public, name)[...] = np.nan
        bits, rounding = found.flag, found.value
        _, total, longest, has_few_series, _, is_quantised = self.compiled.summary.T
        least = max(self.options.limits.tol, _NOTICEABLE)
        is_rounded = rounding > np.maximum(least, 1e-10 * abs(point.objective))
        if (is_rounded | (bits & _UNBOUNDED)).any():
            bits[status == STOPPED] = 0
            status = np.where(bits & _UNBOUNDED, DEGENERATE, status).astype(np.int8)
            is_rounded &= (status == CONVERGED) | (status == FAILED)
            status[is_rounded & (status == CONVERGED)] = DEGENERATE
        # Zero variances are reported only where they are identified. The disturbances of a free
        # state cannot be distinguished from one another, nor can those of an initial state with few
        # series. From a free start, the split between observation noise and state disturbances is
        # arbitrary too.
        is_given = self.options.init is not None
        # A fixed slope or season is an ordinary result for a structural model.
        is_unusual = is_given and self.example._structure is None
        reported = _ZERO_STATE * is_given + _ZERO_NOISE + _ZERO_FIRST * (has_few_series == 0)
        bits &= _UNBOUNDED + reported * (status == CONVERGED)
        return Estimates(
            theta=public,
            log_likelihood=point.objective,
            status=status,
            warning=warning_of(status, (bits > _UNBOUNDED) & is_unusual),
            approximate=is_quantised > 0,
            total=total,
            form=(2 * useful_length(self.options.m, longest) + has_few_series).astype(np.intp),
            n_passes=passes,
            details=np.array([bits, np.where(is_rounded, rounding, 0)]).T,
            trace_size=trace_size,
            traces=traces,
        )

    def fit_of(self, estimates: Estimates, index: int, is_final: bool) -> StateSpaceFit:
        options, x, held, m = self.options, self.series.x, self.held, self.options.m
        _, _, longest, has_few_series, has_lead_in, is_quantised = self.compiled.summary[0].tolist()
        model = self.example._with(_theta=estimates.theta[index].copy())
        bits, rounding = int(estimates.details[index, 0]), estimates.details[index, 1]
        findings = [ending(int(estimates.status[index]), *options.limits)]
        n_iter = estimates.trace_size[index] - 1
        if estimates.status[index] == MAX_ITER and n_iter < options.limits.max_iter:
            findings = [_RIDGE]
        if bits & _UNBOUNDED:
            lacks_lead_in = bool(self.is_first_free and has_few_series and not has_lead_in)
            findings = [why_unbounded(model, held, x, lacks_lead_in)]
        if rounding:
            weights = self.series.weights
            n_transitions = weights @ (self.series.lengths + m * has_lead_in - 1)
            why = why_rounded(model, held, x, evaluated(self.compiled, model)[1], n_transitions)
            findings.append(f"rounding moves the log-likelihood by {rounding:.1g}, as {why}")
        if zeros := [name for j, name in enumerate(COVARIANCES) if bits & _ZERO_STATE << j]:
            findings.append(f"on the boundary, with a variance of zero in {' and '.join(zeros)}")
        if is_quantised:
            findings.append("approximate, as the error of quantising is treated as normal noise")
        too_few = np.zeros(self.size, bool)
        too_few[self.first_covariance] = has_few_series and ~held[self.first_covariance]
        return StateSpaceFit._of(
            estimates, index, findings, _model=model, _data=self.sample, _held=held,
            _too_few=too_few, _is_lifted=bool(has_lead_in), _longest=int(longest),
            _equal=self.equal,
        )  # fmt: skip
