"""The Fit of a state space."""

from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from mixem._support.gram import diagonals
from mixem._support.types import Floats, Mask
from mixem.data.convert.arrays import Columns
from mixem.data.sample import Sample
from mixem.data.series import Series
from mixem.fitting.results.diagnosis import BY_CALLBACK, out_of_iterations
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.outcome import criterion
from mixem.fitting.state_space.em_map import StateSpaceMap
from mixem.fitting.state_space.identified import count_identified
from mixem.models.state_space import COVARIANCES, StateSpace, distinct
from mixem.solvers.base import Point
from mixem.solvers.iterate import (
    CONVERGED,
    DEGENERATE,
    FAILED,
    MAX_ITER,
    STATUSES,
    STOPPED,
    Progress,
)

# A variance counts as zero if the log-likelihood could not gain this much from taking it there.
_ZERO = 1e-4
_EXACT = 1e-20  # of a column's squares: a variance of prediction that is rounding
_ROWS_SHOWN = 60
_NO_MIXTURE = "this is for mixtures, and the fit is of a state space"


def _has_no_bound(problem: StateSpaceMap, point: Point) -> Mask:
    """Where some cells are predicted exactly, or exactly given the other cells."""
    information = diagonals(problem.sums(point)[1].information) / problem.rows
    x = np.nan_to_num(problem.series.x)
    least = np.maximum(
        _EXACT * (x * x).mean(axis=0), 1e-12 * np.diff(x, axis=0, prepend=x[:1]).var(axis=0)
    )
    found: Mask = (information * np.maximum(least, 1e-100) > 1).any(axis=1)
    return found


class StateSpaceFit(Fit):
    _model: Any
    _held: Mask
    _untold: Mask  # over a theta: a free covariance of the first state, with few series to go by
    _is_at_zero: bool
    _is_lifted: bool
    _longest: int

    @classmethod
    def _found(
        cls, sample: Sample, columns: Columns, problem: StateSpaceMap, progress: Progress,
        is_given: bool, tol: float, max_iter: int,
    ) -> Self:  # fmt: skip
        """Of the best start whose likelihood has a bound."""
        unbounded, objective = _has_no_bound(problem, progress.point), progress.point.objective
        best = np.lexsort(
            (-objective, progress.status == FAILED, unbounded, ~np.isfinite(objective))
        )[:1]
        point, status = progress.point.take(best), int(progress.status[best[0]])
        status = DEGENERATE if unbounded[best[0]] and status != STOPPED else status
        findings = [{
            CONVERGED: "",
            MAX_ITER: out_of_iterations(tol, max_iter),
            DEGENERATE: "the model predicts some cells exactly, so the likelihood has no bound",
            STOPPED: BY_CALLBACK,
            FAILED: "a step lowered the likelihood: the model is too ill-conditioned for float64",
        }[status]]  # fmt: skip
        if status == DEGENERATE and problem.could_lift and not problem.is_lifted:
            findings.append("if they are the first rows', hold initial_covariance")
        # A free state's disturbances are not told apart from one another, nor is a first state's.
        is_told = dict(zip(COVARIANCES, (is_given, True, not problem.has_few_series), strict=True))
        nearness = problem.nearness_to_zero(point) if status == CONVERGED else {}
        if zeros := [name for name, near in nearness.items() if near < _ZERO and is_told[name]]:
            findings.append(f"on the boundary, with a variance of zero in {' and '.join(zeros)}")
        if is_quantised := problem.series.extra is not None:
            findings.append("approximate, as the error of quantising is taken for normal noise")
        series = problem.series
        rows = series.weights.repeat(series.lengths) @ ~np.isnan(series.x).all(axis=1)
        untold = np.zeros(problem.size, bool)
        problem.layout.view(untold, "initial_covariance")[:] = problem.has_few_series
        trace, fit = progress.history.traces(best)[0], object.__new__(cls)
        fit._set(
            log_likelihood=float(point.objective[0]),
            status=STATUSES[status],
            message="; ".join(filter(None, findings)),
            n_iter=len(trace) - 1,
            n_passes=int(problem.passes[best[0]]),
            trace=trace,
            approximate=is_quantised,
            _model=StateSpace._trusted(
                problem.m, sample.x.shape[1], problem.public(point.theta)[0], columns
            ),
            _data=sample,
            _held=problem.held,
            _untold=untold & ~problem.held,
            _is_lifted=problem.is_lifted,
            _longest=int(series.lengths.max()),
            _is_at_zero=bool(zeros),
            _total=float(rows),
        )
        return fit

    @cached_property
    def n_params(self) -> int:  # type: ignore[override]
        return count_identified(self._model, self._held, self._untold, self._longest)

    def _criterion(self, total: Floats | None) -> float:
        return float(criterion(np.array(self.log_likelihood), np.array(self.n_params), total))

    @property
    def aic(self) -> float:  # type: ignore[override]
        return self._criterion(None)

    @property
    def bic(self) -> float:  # type: ignore[override]
        return self._criterion(np.array(self._total))

    icl = float("nan")  # since there are no components

    @property
    def _specification(self) -> NoReturn:  # type: ignore[override]
        raise ValueError(_NO_MIXTURE)

    @property
    def _sample(self) -> NoReturn:
        raise ValueError(_NO_MIXTURE)

    def classification(self) -> NoReturn:
        raise ValueError(_NO_MIXTURE)

    def _problem(self) -> tuple[StateSpaceMap, Point]:
        series = Series(self._data._rows(np.flatnonzero(self._data._weights)))
        problem = StateSpaceMap(
            series, self._model, self._held, 1, textbook=False, may_lift=self._is_lifted
        )
        return problem, problem.evaluate(
            np.zeros(1, np.intp), problem.working(self._model._theta[None])
        )

    def __repr__(self) -> str:
        return (
            f"<Fit of a StateSpace: n_states={self._model._m}, "
            f"log_likelihood={self.log_likelihood:.4f}, {self.status}>"
        )

    def _account(self) -> list[str]:
        return [
            f"StateSpace: n_states = {self._model._m}, n = {self._total:,.10g}, "
            f"d = {self._model._d}",
            self._ending(),
            f"log-likelihood {self.log_likelihood:.3f}   parameters {self.n_params:,}   "
            f"AIC {self.aic:.2f}   BIC {self.bic:.2f}",
        ]

    def _table(self) -> tuple[list[str], list[list[object]], list[str]]:
        free = np.flatnonzero(distinct(self._model._layout, ~self._held))
        names, values = self._model._layout.names(), self._model._theta.tolist()
        rows: list[list[object]] = [[names[j], values[j]] for j in free[:_ROWS_SHOWN]]
        notes = ["(cut short: model.params has everything)"] * (len(free) > _ROWS_SHOWN)
        return ["free parameter", "estimate"], rows, notes
