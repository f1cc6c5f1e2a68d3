"""Fitting code shared by the models with continuous latent variables: state spaces
and mixed models.

It has their common option checks, their search over several starts, and their result classes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn, Self, cast

import numpy as np

from mixem._support import checks
from mixem._support.conditions import Finding
from mixem._support.progress import progress_bar
from mixem._support.text import Table
from mixem._support.types import Array, Floats, Indices, Mask
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.batch import bounds_of, runs
from mixem.data.sample import Sample
from mixem.fitting.fixed import Fixed
from mixem.fitting.results.base import Result
from mixem.fitting.results.entries import Entries, entries_of_continuous
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.outcome import criterion
from mixem.fitting.results.provider import Errors
from mixem.fitting.results.summary import estimate_table, value_table
from mixem.fitting.watch import asks_to_stop
from mixem.solvers import _as_solver
from mixem.solvers.base import Point, Solver
from mixem.solvers.compiled import CompiledProblem
from mixem.solvers.iterate import (
    CONVERGED,
    DEGENERATE,
    FAILED,
    STATUSES,
    STOPPED,
    Monitor,
    Progress,
    Pruning,
    iterate,
)

# The most operations for one pass of all the further starts of a data set, which is about 10 ms. So
# the short runs add at most half a second, and large data sets get no further starts.
_SEARCH_WORK = 3e7
# A further run is dropped only if it is heading for a log-likelihood at least _MARGIN below the
# first optimum. Where the data are uninformative, the optima lie within a few units of each other,
# and a run lingers just below the first optimum before passing it. In the five data sets of
# bench/continuous_optima.py that were examined, runs that could drop each other lost the best
# optimum while it was 1.6 to 4 behind.
_MARGIN = 5
# max_iter and tol for the runs from further starts. The examined runs needed 23 to 44 passes.
_SHORT_RUN, _SHORT_TOL = 50, 0.01
WARNINGS = (None, ConvergenceWarning, DegenerateWarning)
_BY_STATUS = {
    "max_iter": ConvergenceWarning, "failed": ConvergenceWarning, "degenerate": DegenerateWarning,
}  # fmt: skip
_STATUS_WARNINGS = np.array([WARNINGS.index(_BY_STATUS.get(name)) for name in STATUSES], np.int8)


class ForMixturesError(ValueError, AttributeError):
    """Raised when an attribute that only mixture fits have is requested from
    another model's fit."""


class Limits(NamedTuple):
    """The stopping criteria of a fit."""

    tol: float
    max_iter: int

    @classmethod
    def checked(cls, tol: object, max_iter: object) -> Self:
        return cls(checks.number("tol", tol, 0), checks.integer("max_iter", max_iter, 0))


def check_init(init: object, kind: type) -> None:
    """Raise a TypeError unless `init` is "auto" or a model of the class `kind`."""
    if not (isinstance(init, kind) or (isinstance(init, str) and init == "auto")):
        raise TypeError(f'init must be "auto" or a {kind.__name__}, not {init!r:.60}')


def held_names(fixed: Fixed, init: object, kind: type) -> dict[str, Any]:
    """Normalize the option `fixed` to a dict from parameter names to masks, or to
    True for all entries.

    The fixed values come from `init`, which must then be a model of the class `kind`.
    """
    if not isinstance(fixed, Iterable):
        raise TypeError(f"fixed must be names of parameters, or a dict of masks, not {fixed!r:.60}")
    names = [fixed] if isinstance(fixed, str) else fixed
    found = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names, True)
    if found and not isinstance(init, kind):
        raise ValueError(f"fixed takes its values from init, which must then be a {kind.__name__}")
    return found


def checked_mask(name: str, value: Any, shape: tuple[int, ...], is_symmetric: bool) -> Mask:
    """Validate `fixed[name]`, which must be one boolean or a boolean mask of the given shape."""
    mask = np.array(value)
    if mask.dtype != bool or mask.shape not in ((), shape):
        raise ValueError(
            f"fixed[{name!r}] must be True, False, or a mask of booleans of shape {shape}"
        )
    if is_symmetric and (mask != mask.T).any():
        raise ValueError(f"fixed[{name!r}] must be symmetric")
    return mask


@dataclass
class Estimates:
    """The results for a batch of state spaces or mixed models, as arrays.

    Every array except `traces` has a row for each data set.
    """

    theta: Floats
    log_likelihood: Floats  # not finite if the start was invalid
    status: Array
    warning: Array  # the index in WARNINGS of the warning to issue
    approximate: Mask
    total: Floats  # the sum of the weights
    form: Indices  # data sets with equal values here have equal n_params
    n_passes: Indices
    details: Floats  # model-specific values that `fit_of` needs to build the data set's Fit
    trace_size: Indices
    traces: Floats  # the objective traces of all data sets, concatenated

    @cached_property
    def _trace_ends(self) -> Indices:
        return self.trace_size.cumsum()

    def trace(self, index: int) -> Floats:
        end = self._trace_ends[index]
        return self.traces[end - self.trace_size[index] : end].copy()


def warning_of(status: Array, is_irregular: Mask) -> Array:
    """Return, for each data set, the index in WARNINGS of the warning that its fit should issue.

    An irregular optimum gets a DegenerateWarning even though it has converged.
    """
    by_status = _STATUS_WARNINGS[status]
    return np.where(by_status, by_status, is_irregular * WARNINGS.index(DegenerateWarning))


class Ends(NamedTuple):
    """The final state of the best run on each of some data sets.

    The ids of the points are the indices of the data sets.
    """

    point: Point
    status: Array
    passes: Indices
    traces: Floats  # the objective traces, concatenated
    trace_size: Indices

    @classmethod
    def of(cls, problem: CompiledProblem, progress: Progress) -> Self:
        """Select the best run on each data set.

        Runs are ranked by their objective. Runs that are invalid, were pruned, have no optimum or
        have failed rank last.
        """
        point, status = progress.point, progress.status
        sets = problem.sets
        if (sets[1:] == sets[:-1]).any():
            is_invalid = ~np.isfinite(point.objective)
            demerits = status == FAILED, point.collapsed[:, 0], progress.dropped, is_invalid
            best = np.lexsort((-point.objective, *demerits, sets))[np.diff(sets, prepend=-1) > 0]
            point, status = point.take(best), status[best]
        ids = point.ids
        point = point._replace(ids=sets[ids])
        return cls(point, status.copy(), problem.passes[ids], *progress.history.traces(ids))

    def are_above(self, objectives: Floats) -> Indices:
        """Return the indices of the runs that are neither degenerate nor failed, and whose
        objective exceeds their data set's entry of `objectives`."""
        is_regular = (self.status != DEGENERATE) & (self.status != FAILED)
        return np.flatnonzero(is_regular & (self.point.objective > objectives[self.point.ids]))

    def improved(self, others: "Ends") -> "Ends":
        """Replace each data set's run by its run in `others`, where that is regular and better.

        `self` must cover all data sets, and its arrays are modified in place.
        """
        sets, rows = others.point.ids, others.are_above(self.point.objective)
        if not len(rows):
            return self
        sets, firsts = sets[rows], bounds_of(self.trace_size)[:-1]
        self.point.put(sets, others.point.take(rows))
        self.status[sets], self.passes[sets] = others.status[rows], others.passes[rows]
        firsts[sets] = len(self.traces) + bounds_of(others.trace_size)[rows]
        self.trace_size[sets] = others.trace_size[rows]
        traces = np.concatenate([self.traces, others.traces])
        return self._replace(traces=traces[runs(firsts, self.trace_size)])


def _pruning(bounds: Indices, to_beat: Floats) -> Pruning:
    """Return a Pruning for the groups of runs in `bounds`, with an objective for
    each run to beat."""
    unknown = np.full((len(to_beat), 3), [-np.inf, np.nan, np.nan])
    return Pruning(bounds, np.column_stack([to_beat, unknown]))


def affordable_starts(is_eligible: Mask, work: Floats, most: int) -> tuple[Indices, Indices]:
    """Allot further starts to the eligible data sets, within the budget _SEARCH_WORK.

    `work` is the operation count of one pass over each data set, and `most` limits the starts of
    each. Return, for each start, its data set and its index within that data set.
    """
    counts: Indices = np.minimum(is_eligible * (_SEARCH_WORK // work), most).astype(np.intp)
    return np.arange(len(counts)).repeat(counts), runs(np.zeros_like(counts), counts)


class ContinuousProblem(CompiledProblem, ABC):
    """A batch of data sets prepared for fitting a state space or a mixed model.

    A single data set is a batch of one. A subclass is constructed from its options, a Sample, and
    the bounds of the data sets within it. It raises a ValueError if any data set cannot be fitted.
    """

    invalid_start: str  # the message for a data set whose start has no finite likelihood

    @abstractmethod
    def solve(self, monitor: Monitor | None) -> Ends:
        """Fit every data set, and return the best run on each.

        The monitor sees only the runs from the first starts, not those from further starts.
        """

    @abstractmethod
    def further_starts(self, point: Point, is_eligible: Mask) -> tuple[Indices, Floats]:
        """Return additional starts: their data sets, in ascending order, and their
        parameter vectors.

        `point` has the first optimum of each data set. Only the eligible data sets may get starts.
        """

    def search(
        self, start: Point | Floats, solver: Solver, limits: Limits, units: Floats,
        monitor: Monitor | None, goes_further: bool,
    ) -> Ends:  # fmt: skip
        """Search for the best optimum of each data set, and return the run that reached it.

        First run a multi-start from `start`. Then, if `goes_further`, make short runs from further
        starts, and run the best one of each data set to convergence if it has passed the first
        optimum. `units` scales the tolerance of each data set.
        """
        tol = limits.tol * units
        multistart = partial(iterate, self, start, solver, tol[self.sets], limits.max_iter, monitor)
        if self.count == len(tol) or not limits.tol:
            ends = Ends.of(self, multistart())
        else:
            groups = np.flatnonzero(np.diff(self.sets, prepend=-1, append=-1))
            ends = Ends.of(self, multistart(pruning=_pruning(groups, np.full(self.count, -np.inf))))
            if (ends.status == DEGENERATE).any():  # a degenerate run may have pruned a regular one
                self.passes[:] = 0
                ends = Ends.of(self, multistart())
        is_eligible = ends.status == CONVERGED
        is_eligible &= self.apply("has_one_optimum", ends.point).flag == 0
        if not (goes_further and is_eligible.any()):
            return ends
        sets, thetas = self.further_starts(ends.point, is_eligible)
        if not len(sets):
            return ends
        further, first = CompiledProblem(self.compiled, sets, self.dimension), ends.point.objective
        progress = iterate(
            further, thetas, _as_solver("auto"), _SHORT_TOL * units[sets], _SHORT_RUN,
            pruning=_pruning(np.arange(len(sets) + 1), (first - _MARGIN * units)[sets]),
            seeks_saddles=False,
        )  # fmt: skip
        best = Ends.of(further, progress)
        point = best.point.take(best.are_above(first + _SHORT_TOL * units))
        if not len(sets := point.ids):
            return ends
        further = CompiledProblem(self.compiled, sets, self.dimension)
        progress = iterate(further, point.theta, solver, tol[sets], limits.max_iter)
        return ends.improved(Ends.of(further, progress))

    # Converts the best runs to result arrays. `is_final` is False for a callback's snapshot.
    @abstractmethod
    def estimates(self, ends: Ends, is_final: bool) -> Estimates: ...

    @abstractmethod
    def fit_of(self, estimates: Estimates, index: int, is_final: bool) -> "ContinuousFit":
        """Build the Fit from row `index` of the estimates.

        The problem must hold only that data set.
        """

    def fit(self, progress: object = False, callback: Callable[[Fit], object] | None = None) -> Fit:
        """Fit a single data set and issue its warning.

        `progress` and `callback` are as in `mixem.fit`.
        """
        if callback is not None:
            checks.function("callback", callback)

        def monitor(iteration: int, point: Point, gain: Floats, so_far: Progress) -> Mask | None:
            if bar is not None:
                bar.set_postfix_str(f"objective {point.objective.max():.4f}", refresh=False)
                bar.update()
            if callback is None:
                return None
            so_far.point.put(point.ids, point)
            so_far.status[point.ids] = STOPPED
            shown = self.fit_of(self.estimates(Ends.of(self, so_far), False), 0, False)
            return np.full(len(gain), asks_to_stop(callback, shown))

        with progress_bar(checks.flag("progress", progress), desc="fit") as bar:
            ended = self.solve(None if bar is None and callback is None else monitor)
        if not np.isfinite(ended.point.objective.max()):
            raise ValueError(self.invalid_start)
        fit = self.fit_of(self.estimates(ended, True), 0, True)
        if fit._category is not None:
            warn(fit.message, fit._category)
        return cast(Fit, fit)


@Fit.register
class ContinuousFit(Result[Any]):
    """The result of fitting a state space or a mixed model.

    It is registered as a virtual subclass of `Fit`, the name by which users know every result, so
    it does not inherit the members that are only for mixtures.
    """

    _model: Any
    _held: Mask  # the fixed entries of the parameter vector
    _warning: type[Warning] | None  # the warning to issue if the status itself calls for none
    # The causes of a degenerate status. None means that they are unknown, so all parameters count
    # as involved.
    _undetermined: list[Finding] | None = None
    # All given rows, if `_data` lacks some, such as missing responses.
    _all_rows: Sample | None = None
    icl = float("nan")  # since there are no components

    @classmethod
    def _of(cls, estimates: Estimates, index: int, findings: list[str], **fields: Any) -> Self:
        """Build the fit from row `index` of the estimates, with `findings` joined
        as its message."""
        fit = object.__new__(cls)
        fit._set(
            log_likelihood=float(estimates.log_likelihood[index]),
            status=STATUSES[estimates.status[index]],
            message="; ".join(filter(None, findings)),
            n_iter=int(estimates.trace_size[index]) - 1,
            n_passes=int(estimates.n_passes[index]),
            trace=estimates.trace(index),
            approximate=bool(estimates.approximate[index]),
            _warning=WARNINGS[estimates.warning[index]],
            _total=float(estimates.total[index]),
            **fields,
        )
        return fit

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__") or not (name in vars(Fit) or name in Fit.__annotations__):
            raise AttributeError(f"the Fit has no attribute {name!r}")
        raise ForMixturesError(f"this is for mixtures, and the fit is of {self.model._kind}")

    @property
    def _category(self) -> type[Warning] | None:
        """The class of the warning that this fit issues, or None."""
        return _BY_STATUS.get(self.status, self._warning)

    def _criterion(self, total: Floats | None) -> float:
        return float(criterion(np.array(self.log_likelihood), np.array(self.n_params), total))

    @property
    def aic(self) -> float:  # type: ignore[override]
        return self._criterion(None)

    @property
    def bic(self) -> float:  # type: ignore[override]
        return self._criterion(np.array(self._total))

    @property
    def _rows_as_given(self) -> Sample:
        return self._data if self._all_rows is None else self._all_rows

    def _entries(self) -> Entries:
        return entries_of_continuous(self.model, self._held)

    def _table(self) -> tuple[list[str], list[list[object]], list[str]]:
        return value_table(self._entries())

    def _error_table(self, found: Errors) -> Table:
        return estimate_table(self._entries(), found)


class Estimated(ContinuousFit):
    """The result for a data set whose state space or mixed model could be fitted."""

    # Returns the first line of the summary.
    @abstractmethod
    def _heading(self) -> str: ...

    def _account(self) -> list[str]:
        return [
            self._heading(),
            self._ending(),
            f"log-likelihood {self.log_likelihood:.3f}   parameters {self.n_params:,}   "
            f"AIC {self.aic:.2f}   BIC {self.bic:.2f}",
        ]
