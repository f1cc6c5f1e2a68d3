"""Conversion of the best runs of a multi-start to the result arrays that users see."""

import copy
from collections.abc import Callable

import numpy as np

from mixem._support.conditions import (
    COLLAPSED,
    EMPTY,
    FEWEST_EVENTS,
    ON_FLOOR,
    REGULAR,
    SPURIOUS,
    WEIGHTS_UNDETERMINED,
    ZERO_VARIANCE,
)
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.families.steps import Steps
from mixem.fitting.options import Options
from mixem.fitting.results.outcome import Outcome
from mixem.models.compiled import may_be_empty
from mixem.models.em_map import EMMap
from mixem.models.mixture import Mixture
from mixem.models.preparation import Preparation
from mixem.search import assessment
from mixem.search.multistart import Multistart
from mixem.solvers.base import Point
from mixem.solvers.iterate import CONVERGED, DEGENERATE, STOPPED, Progress

# A function with the signature of `account_of`. A checkpoint's version adds earlier history.
Account = Callable[[EMMap, Progress, Indices], tuple[Indices, Floats, Indices]]


def account_of(problem: EMMap, progress: Progress, ids: Indices) -> tuple[Indices, Floats, Indices]:
    """Return the pass counts, concatenated objective traces and trace lengths of the runs `ids`."""
    return problem.passes[ids], *progress.history.traces(ids)


def _mark_irregular(
    problem: EMMap, point: Point, status: Array, condition: Array, is_spurious: Mask
) -> None:
    """Update `condition` in place with the irregularities that the search ignores.

    Those are empty or spurious components, and parameters without a regular estimate. Only
    components of converged runs that are still REGULAR are marked.
    """
    steps, sets, is_converged = problem.steps, problem.sets[point.ids], status == CONVERGED
    unit = steps.data_summary.row_weight[sets]

    def mark(found: Array) -> None:
        np.copyto(condition, found, "unsafe", is_converged[:, None] & (condition == REGULAR))

    is_empty = point.counts < FEWEST_EVENTS * unit[:, None]
    if has_empty := np.count_nonzero(is_empty):
        # A vanishing component's size below FEWEST_EVENTS depends only on where the run stopped.
        exempt = may_be_empty(steps, problem.held)
        mark(EMPTY * (is_empty if exempt is None else is_empty & ~exempt))
    if np.count_nonzero(is_spurious):
        mark(SPURIOUS * is_spurious)
    if steps.may_be_irregular:
        mark(steps.conditions(sets, point))
    if (
        found := problem.latent.conditions(point.theta, problem.statistics(point), unit)
    ) is not None:
        # The log odds of an empty component are infinite too, but that is not the cause.
        is_explained = has_empty and is_empty.any(axis=1, keepdims=True)
        found = np.where(is_explained & (found == WEIGHTS_UNDETERMINED), REGULAR, found)
        # A zero variance is still an optimum, so it must not hide that the weights have none.
        condition[(found == WEIGHTS_UNDETERMINED) & (condition == ZERO_VARIANCE)] = REGULAR
        mark(found)


def _with_inner_sorted(
    problem: EMMap, theta: Floats, boundary: Mask | None
) -> tuple[Floats, Mask | None]:
    """Sort the inner components of nested mixtures by location, in both `theta` and `boundary`.

    A model is left unsorted if sorting would move an entry that is fixed or equal to another.
    """
    model, layout = problem.specification, problem.steps.layout
    places = model.family._inner_order(layout, theta).astype(np.intp)
    is_bound = np.zeros(layout.size, bool) if problem.held is None else problem.held
    is_bound = is_bound | (False if model.constraints is None else model.constraints.groups > 0)
    unsorted = np.arange(layout.size)
    places[((places != unsorted) & is_bound).any(axis=1)] = unsorted
    if boundary is not None:
        boundary = np.take_along_axis(boundary, places, 1)
    return np.take_along_axis(theta, places, 1), boundary


class Report:
    """Collects the best fit so far of each data set of a batch, in `outcome`.

    `is_summary` marks the data sets whose rows were replaced by a summary.
    """

    def __init__(self, prepared: Preparation, options: Options, is_summary: Mask) -> None:
        self.prepared, self.options, self.d = prepared, options, prepared.batch.d
        self.layout = options.specification.layout(self.d)
        self.n_redundant: Indices | None = None  # per data set: parameters left out of n_params
        n, n_params = prepared.n_observed, prepared.n_params.copy()
        self.outcome = Outcome.blank(n, n_params, self.layout, self.d)
        self.outcome.approximate[:] = is_summary | options.specification.latent.has_memory
        # Per data set, if a search in fewer columns has found it.
        self.spurious = prepared.n * np.nan

    def record(self, multistart: Multistart, account: Account) -> None:
        """Store the best run on each data set of a multi-start as that data set's result.

        It diagnoses irregular components, converts the parameters from working coordinates, sorts
        the components, and computes the log-likelihoods and the parameter counts.
        """
        problem, point, sets, status = (
            multistart.problem,
            multistart.winners,
            multistart.sets,
            multistart.status,
        )
        outcome, init, model = self.outcome, self.options.init, self.options.specification
        thin_rows = assessment.thin_rows_of(model.family, self.d)
        _, spurious, condition, is_spurious = problem.assessments(
            point, thin_rows, is_for_selection=True
        )
        theta = problem.steps.density.public(point.theta)
        problem.latent.settle(theta, problem.statistics(point))
        _mark_irregular(problem, point, status, condition, is_spurious)
        boundary = problem.on_boundary(point)
        outcome.floor[sets] = np.nan
        if np.count_nonzero(condition):
            # If a step fails from a collapsed model, the collapse is the cause.
            ended = (status != STOPPED) & np.isfinite(point.objective)
            is_optimum = (condition == REGULAR) | (condition >= ZERO_VARIANCE)
            is_optimum |= (condition == ON_FLOOR) & (model.given_floor is not None)
            status[~is_optimum.all(axis=1) & ended] = DEGENERATE
            if (at_floor := (condition == ON_FLOOR).any(axis=1)).any():
                outcome.floor[sets[at_floor]] = problem.floor_by_column(point.ids[at_floor])
        if problem.held is not None:  # undo the rounding of the working coordinates
            given = self.options.starts_of(sets) if isinstance(init, Mixture) else model.values
            assert given is not None
            theta = np.where(problem.held, given, theta)
        if isinstance(init, str) and "nested" in model.family._traits:
            theta, boundary = _with_inner_sorted(problem, theta, boundary)
        if isinstance(init, str) and model.is_even:
            order = model.among_alike(model.family._order(self.layout, theta), self.d)
            order[problem.steps.labelled[sets]] = np.arange(model.k)
            theta = model.reordered(theta, self.d, order)
            condition = condition[np.arange(len(sets))[:, None], order]
            if boundary is not None:
                boundary = model.reordered(boundary.astype(float), self.d, order) != 0
        if model.latent.derived:
            model.latent.derive(self.layout.views(theta))

        outcome.theta[sets], outcome.log_likelihood[sets] = theta, point.objective
        # Report what the model's methods would compute: no prior, no state of the run, and double
        # precision.
        if model.prior is not None or problem.has_memory:
            outcome.log_likelihood[sets] = problem.log_likelihood(point.ids, point.theta)
        elif (single := problem.hooks.in_single) is not None and (
            rounded := single[point.ids]
        ).any():
            exact = problem.log_likelihood(point.ids[rounded], point.theta[rounded])
            outcome.log_likelihood[sets[rounded]] = exact
        outcome.classification[sets] = problem.log_likelihood(point.ids, point.theta, hard=True)
        if (unobserved := self.prepared.n_swept_unobserved) is not None:  # ICL leaves them out
            likeliest = np.log(self.layout.weights(theta).max(axis=1))
            outcome.classification[sets] -= unobserved[sets] * likeliest
        if not self.options.screens:
            ranges = problem.compiled.apply("density_range", sets, theta=point.theta).value
            outcome.density_range[sets] = np.where(outcome.approximate[sets], np.inf, ranges)
        outcome.n_params[sets] = self.prepared.n_params[sets]
        if self.n_redundant is not None:  # a column is redundant only if the fit collapses in it
            collapses = np.isin(condition, (COLLAPSED, ON_FLOOR)).any(axis=1)
            outcome.n_params[sets] += self.n_redundant[sets] * ~collapses
        outcome.n_params[sets] -= problem.latent.n_unidentified(problem.statistics(point))
        if self.options.comparison is not None:
            spurious = spurious + assessment.narrowness(problem, point, thin_rows)
            outcome.spurious[sets] = np.where(
                np.isnan(self.spurious[sets]), spurious, self.spurious[sets]
            )
        outcome.status[sets], outcome.condition[sets] = status, condition
        outcome.boundary[sets] = False if boundary is None else boundary
        outcome.n_passes[sets], traces, lengths = account(problem, multistart.progress, point.ids)
        outcome.set_traces(sets, traces, lengths)
        if len(invalid := sets[~np.isfinite(point.objective)]):
            for values in (outcome.theta, outcome.log_likelihood, outcome.classification):
                values[invalid] = np.nan

    def with_unfinished(self, multistart: Multistart, account: Account) -> "Report":
        """Return a copy of the report for a callback, with the best runs of an unfinished
        multi-start wherever they beat the recorded fits."""
        report = copy.copy(self)
        report.outcome = so_far = self.outcome.copy()
        earlier = so_far.trace_size[multistart.sets] > 0
        behind = multistart.winners.objective[earlier] <= so_far.objective(multistart.sets[earlier])
        assert multistart.degeneracy is not None
        earlier[earlier] = behind | (multistart.degeneracy[earlier] > 0)
        if not earlier.all():
            report.record(multistart.only(~earlier), account)
        return report

    def check_on_rows(self, rows: Batch, steps: Steps) -> None:
        """Evaluate on the original rows the models that were fitted to summaries of them.

        It replaces their log-likelihoods, and marks as STOPPED a fit that one EM step on the rows
        would improve by much. Nothing is done if the rows cannot be read again.
        """
        outcome, model = self.outcome, self.options.specification
        sets = np.flatnonzero(outcome.approximate & np.isfinite(outcome.log_likelihood))
        if not len(sets) or not (rows.is_whole or rows.source.repeats):
            return
        density, theta = model.family._density(self.layout, rows.d), outcome.theta[sets]
        prepared = density.prepare(theta, sets, given=True)

        def both(batch: Batch) -> Floats:
            hard = density.sweep(batch, sets, prepared, statistics=False, hard=True)
            return np.hstack([hard[:, :1], density.sweep(batch, sets, prepared)])

        results = rows.total(both)
        outcome.classification[sets], outcome.log_likelihood[sets] = results[:, :2].T
        problem = EMMap(model, steps, sets, np.zeros(len(sets), np.uint64))
        point = problem.point_from(np.arange(len(sets)), theta, results[:, 1:].copy())
        gain = (problem.score(point) * (point.update - theta)).sum(axis=1) / 2  # of one EM step
        # The log-likelihood of an estimate exceeds that of the true parameters by about 1/2 per
        # parameter. So a summary that loses more has added more error than sampling has.
        short = gain > outcome.n_params[sets] / 2 * steps.data_summary.row_weight[sets]
        short &= outcome.status[sets] == CONVERGED
        outcome.shortfall[sets[short]], outcome.status[sets[short]] = gain[short], STOPPED
