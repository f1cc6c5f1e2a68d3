"""Words for what went wrong with one data set. They are put together only when asked for."""

from functools import partial

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Mask
from mixem.data.chunked.batch import batch_of
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.composite.base import parts_of
from mixem.fitting.options import Options
from mixem.fitting.results.outcome import Outcome
from mixem.models.kinds import model_of
from mixem.models.mixture import Mixture
from mixem.models.prediction import faults_of
from mixem.models.preparation import Preparation
from mixem.search.judge import AT_EDGE, COLLAPSED, EMPTY, ON_FLOOR, WEIGHTS_AT_EDGE
from mixem.solvers.iterate import CONVERGED, DEGENERATE, FAILED, MAX_ITER, STOPPED

_ROWS_NAMED = 6


def ending(status: int, tol: float, max_iter: int) -> str:
    """Why a solver ended, for every kind of model. The cause of a degenerate fit is the model's."""
    return {
        MAX_ITER: f"not known to be within tol={tol:g} of an optimum after max_iter={max_iter} "
        "iterations",
        STOPPED: "stopped by the callback",
        FAILED: "a step lowered the likelihood: the model is too ill-conditioned for float64",
    }.get(status, "")


def diagnose(sample: Sample, options: Options, outcome: Outcome, index: int) -> str:
    """`sample`, and a partition in the options, are those of this set alone."""
    findings = [_fault(sample, options, outcome, index)]
    if outcome.approximate[index] and np.isfinite(outcome.log_likelihood[index]):
        why = f"method {options.solver._name!r} fits a summary of the rows"
        if options.specification.latent.drifts:
            why = "the log-likelihood is of each row given its neighbours"
        findings.append(f"approximate, as {why}")
    return "; ".join(filter(None, findings))


def _fault(sample: Sample, options: Options, outcome: Outcome, index: int) -> str:
    status = outcome.status[index]
    if status in (CONVERGED, MAX_ITER):
        return ending(status, options.tol, options.max_iter)
    if outcome.shortfall[index]:
        return (
            "below an optimum of the rows themselves, on which one EM step would gain about "
            f"{outcome.shortfall[index]:,.3g}: use a finer summary, or this model as the init of "
            "an exact method"
        )
    if status == STOPPED or (status == FAILED and np.isfinite(outcome.log_likelihood[index])):
        return ending(status, options.tol, options.max_iter)
    prepared = Preparation(
        options.specification, batch_of(sample, options.threads), options.partition
    )
    if status != DEGENERATE:
        return prepared.fault(0) or _bad_start(options, prepared)

    condition, findings = outcome.condition[index], []
    specification = options.specification
    if collapsed := np.flatnonzero(condition == COLLAPSED).tolist():
        causes = prepared.bind()[0].collapse_causes(0)
        remedy = "a prior or " * ("prior" in specification.family._takes) + "a lower k"
        cause = " and ".join(causes) or f"too few distinct rows support it; try {remedy}"
        findings.append(f"{listing('component', collapsed)} collapsed to a floor, as {cause}")
    if specification.given_floor is None and (condition == ON_FLOOR).any():
        findings.append(_resting(prepared, outcome, index))
    if at_edge := np.flatnonzero(condition == AT_EDGE).tolist():
        causes = prepared.bind()[0].edge_causes(0)
        findings.append(f"in {listing('component', at_edge)}, {' or '.join(causes)}")
    if (condition == WEIGHTS_AT_EDGE).any():
        findings.append(specification.latent.edge_cause)
    if empty := np.flatnonzero(condition == EMPTY).tolist():
        findings.append(f"no rows are left in {listing('component', empty)}")
    return "; ".join(findings)


def _resting(prepared: Preparation, outcome: Outcome, index: int) -> str:
    """The components that rest on the data's floor, on which rows and in which columns."""
    steps, sample = prepared.bind()[0], prepared.batch.sample
    d = prepared.batch.d
    resting = np.flatnonzero(outcome.condition[index] == ON_FLOOR)
    theta, floor = outcome.theta[index], outcome.floor[index]
    nearness = floor / steps.variances(steps.density.working(theta[None]))[0, resting]
    # A direction that rests lies along several columns, and none need be at its own floor.
    columns = np.flatnonzero((nearness >= nearness.max(axis=1, keepdims=True) / 2).any(axis=0))
    names = [column_name(sample.columns, int(j)) for j in columns]
    levels = " to ".join(dict.fromkeys(f"{f(floor[columns]):.3g}" for f in (np.min, np.max)))
    text = (
        f"{listing('component', resting.tolist())} collapsed"
        + f" in {listing('column', names)}" * (d > 1)
        + f" and rest{'s' * (len(resting) == 1)} on a least variance of {levels}"
    )
    if causes := steps.collapse_causes(0):
        text += f", as {' and '.join(causes)}"
    model = model_of(prepared.specification, d, theta.copy(), sample)
    smallest = int(resting[model.weights[resting].argmin()])
    size = model.weights[smallest] * outcome.total[index]
    is_apart = len(resting) < model.k or size < _ROWS_NAMED + 1
    if is_apart and not outcome.approximate[index]:
        rows = prepared.batch.rows_where(partial(_is_in, model, smallest))
        text += f" (component {smallest} has {listing('row', rows, _ROWS_NAMED)})" if rows else ""
    return (
        f"{text}. Give floor= to choose the least variance; for a value that repeats add a "
        "PointMass, and for outliers use StudentT or add a Uniform"
    )


def _is_in(model: Mixture, component: int, sample: Sample) -> Mask:
    found = sample._weights > 0
    found[found] = model.predict(sample._rows(np.flatnonzero(found))) == component
    return found


def _bad_start(options: Options, prepared: Preparation) -> str:
    init, family = options.init, options.specification.family
    constant = ", and a column is constant" * bool((prepared.survey.scale == 0).any())
    found = prepared.batch.finding(0, partial(_impossible_row, init, family))
    return found or f"the objective is not finite at the start{constant}"


def _impossible_row(init: object, family: Family, sample: Sample) -> str | None:
    if isinstance(init, Mixture):
        rows = np.arange(len(sample)) if sample.weight is None else np.flatnonzero(sample.weight)
        impossible = rows[~np.isfinite(init.logpdf(sample._rows(rows)))]
        if len(impossible):
            return f"row {impossible[0]} has zero density under every component of init"
    return mislabelled_row(family, sample)


def mislabelled_row(family: Family, sample: Sample) -> str | None:
    """One outside the support of the component that its label names."""
    for part in parts_of(family, 1) if sample.label is not None and family._members else ():
        for fault in faults_of(part.family, part.sample(sample)):
            for c in part.components:
                if cell := sample._first_cell(fault.cells & (sample.label == c)[:, None]):
                    return f"{fault.demand}, but {cell} and has the label {c}"
    return None
