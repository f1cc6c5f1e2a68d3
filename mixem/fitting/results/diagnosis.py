"""The message that explains a failed or irregular fit of one data set. It is built on demand."""

from functools import partial

import numpy as np

from mixem._support import conditions
from mixem._support.layout import Layout
from mixem._support.text import listing
from mixem._support.types import Array, Indices, Mask
from mixem.data.chunked.batch import batch_of
from mixem.data.convert.arrays import column_name
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.composite.base import parts_of
from mixem.fitting.options import Options
from mixem.fitting.results.outcome import Outcome
from mixem.models.compiled import few_rows_of
from mixem.models.em_map import problem_at
from mixem.models.floors import columns_at_floor
from mixem.models.kinds import model_of
from mixem.models.mixture import Mixture
from mixem.models.prediction import faults_of
from mixem.models.preparation import Preparation
from mixem.solvers.iterate import CONVERGED, DEGENERATE, FAILED, MAX_ITER, STOPPED

_ROWS_NAMED = 6
NO_START = "init has no model for this set: give it one, or fit it without init"


def ending(status: int, tol: float, max_iter: int) -> str:
    """Return the message for a solver's final status, for any kind of model.

    It is empty for a converged fit, and for a degenerate one, whose cause depends on the model.
    """
    return {
        MAX_ITER: f"not known to be within tol={tol:g} of an optimum after max_iter={max_iter} "
        "iterations",
        STOPPED: "stopped by the callback",
        FAILED: "a step lowered the likelihood: the model is too ill-conditioned for float64",
    }.get(status, "")


def diagnose(sample: Sample, options: Options, outcome: Outcome, index: int) -> str:
    """Return the message of the mixture fit in row `index` of `outcome`, which is
    empty if all is well.

    `sample`, and any partition in `options`, must be those of this data set alone.
    """
    findings = [_status_cause(sample, options, outcome, index)]
    if outcome.status[index] == CONVERGED and np.count_nonzero(outcome.boundary[index]):
        layout = options.specification.layout(sample.x.shape[1])
        findings.append(_boundary(layout, outcome.boundary[index]))
    if outcome.approximate[index] and np.isfinite(outcome.log_likelihood[index]):
        why = f"method {options.solver._name!r} fits a summary of the rows"
        if options.specification.latent.has_memory:
            why = "the log-likelihood is that of each row given its neighbours"
        findings.append(f"approximate, as {why}")
    return "; ".join(filter(None, findings))


def _boundary(layout: Layout, entries: Mask) -> str:
    """Return a message that names the parameter `entries` that are at an end of their range."""
    places = np.flatnonzero(entries).tolist()
    names = [layout.name_of(place) for place in places[:_ROWS_NAMED]] + places[_ROWS_NAMED:]
    ends = "is at the end of its range" if len(places) == 1 else "are at the ends of their ranges"
    return f"on the boundary, as {listing('parameter', names, _ROWS_NAMED)} {ends}"


def _status_cause(sample: Sample, options: Options, outcome: Outcome, index: int) -> str:
    """Explain why the fit did not converge or why it warns, or return "" for a regular optimum."""
    status = outcome.status[index]
    if status == MAX_ITER or (status == CONVERGED and not outcome.has_warning(index)):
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
    if status not in (CONVERGED, DEGENERATE):
        return prepared.fault(0) or _bad_start(options, prepared)
    return "; ".join(_Irregular(prepared, outcome, index).findings())


class _Irregular:
    """Builds the messages on the irregular components of one fit, each with its
    cause and remedy."""

    def __init__(self, prepared: Preparation, outcome: Outcome, index: int) -> None:
        self.prepared, self.specification = prepared, prepared.specification
        self.steps, self.sample = prepared.bind()[0], prepared.batch.sample
        self.theta, self.floor = outcome.theta[index], outcome.floor[index]
        self.condition: Array = outcome.condition[index]
        self.model = model_of(self.specification, prepared.batch.d, self.theta.copy(), self.sample)
        self.problem, self.point = problem_at(self.specification, self.steps, self.theta)
        self.rows = self.point.counts[0] / prepared.data_summary.row_weight[0]
        self.names_rows = not outcome.approximate[index]

    def _with_condition(self, *wanted: int) -> list[int]:
        """Return the components whose condition is one of `wanted`."""
        return [c for c, condition in enumerate(self.condition.tolist()) if condition in wanted]

    def findings(self) -> list[str]:
        """Return a message for each kind of irregularity that the fit has."""
        found = []
        if collapsed := self._with_condition(conditions.COLLAPSED):
            remedy = "a prior or " * ("prior" in self.specification.family._takes) + "a lower k"
            causes = self.steps.collapse_causes(0) or [
                f"too few distinct rows support it: use {remedy}"
            ]
            found.append(
                f"{listing('component', collapsed)} collapsed to a floor, as {'; '.join(causes)}"
            )
        if self.specification.given_floor is None and (
            at_floor := self._with_condition(conditions.ON_FLOOR)
        ):
            found.append(self._on_floor(np.array(at_floor)))
        for c in self._with_condition(conditions.SPURIOUS):
            opt_out = ", or floor=None if it is real" * ("floor" in self.model.family._traits)
            found.append(
                f"component {c} is probably spurious, as it is far narrower than the others and "
                f"has only {self.rows[c]:.0f} rows{self._rows_of(c)}: use a lower k, or another "
                f"seed or init{opt_out}"
            )
        if zero := self._with_condition(conditions.ZERO_VARIANCE):
            found.append(
                f"in {listing('component', zero)}, error_variance explains all the spread in some "
                "direction, so a variance is zero"
            )
        found += self._undetermined()
        if empty := self._with_condition(conditions.EMPTY):
            found.append(f"no rows are left in {listing('component', empty)}: use a lower k")
        return found

    def _undetermined(self) -> list[str]:
        """Return messages on the parameters that have no finite and unique estimate."""
        kinds = conditions.UNDETERMINED, conditions.WEIGHTS_UNDETERMINED, conditions.UNIDENTIFIED
        if not (components := self._with_condition(*kinds)):
            return []
        layout, found = self.steps.layout, []
        for entries, text in self.problem.undetermined(self.point, self.condition):
            involved = layout.components_of(entries & ~layout.places(layout.latent))
            is_some = 0 < len(involved) < layout.k
            found.append(f"in {listing('component', involved)}, {text}" if is_some else text)
        return found or [f"some parameter of {listing('component', components)} has no estimate"]

    def _rows_of(self, component: int) -> str:
        """Return a parenthesis that lists the rows assigned to a component, or ""
        if none can be named."""
        if not self.names_rows:
            return ""
        rows = self.prepared.batch.rows_where(partial(_is_in, self.model, component))
        return f" (component {component} has {listing('row', rows, _ROWS_NAMED)})" if rows else ""

    def _on_floor(self, at_floor: Indices) -> str:
        """Explain which components are at an automatic variance floor, in which
        columns, and why."""
        steps, d, verb = self.steps, self.prepared.batch.d, f"rest{'s' * (len(at_floor) == 1)}"
        who = listing("component", at_floor.tolist())
        is_floored = columns_at_floor(
            steps, self.point.theta, self.floor, self.condition == conditions.ON_FLOOR
        )
        if steps.count_floor is not None and (steps.count_floor[0] > 0)[is_floored].all():
            return (
                f"{who} {verb} on a least variance of 1, as a narrower density would outweigh any "
                "probability of the counts: use a family of counts in its place"
            )
        columns = np.flatnonzero(is_floored.any(axis=0))
        names = [column_name(self.sample.columns, int(j)) for j in columns]
        levels = dict.fromkeys(f"{f(self.floor[columns]):.3g}" for f in (np.min, np.max))
        text = (
            f"{who} collapsed"
            + f" in {listing('column', names)}" * (d > 1)
            + f" and {verb} on a least variance of {' to '.join(levels)}"
        )
        if causes := steps.collapse_causes(0):
            text = f"{text}, as {'; '.join(causes)}"
            flat = steps.step(self.problem.sets, self.point.theta, given=True).collapsed[0]
            if not (flat > steps.forced_collapse[0]).any():  # redundant columns explain all of it
                return text
            text += ". Other directions collapse as well"
        smallest = int(at_floor[self.rows[at_floor].argmin()])
        is_small = self.rows[smallest] <= few_rows_of(self.specification, d)
        if len(at_floor) < self.model.k or is_small:
            text += self._rows_of(smallest)
        if self.model.family._covariates:
            remedy = "Its line fits its rows exactly: use a lower k, or a PointMass for one value"
        elif is_small:
            remedy = (
                "It has too few distinct rows: use a lower k; for outliers use StudentT or add a "
                "Uniform; and for a value that repeats add a PointMass"
            )
        elif is_floored[smallest].all():
            remedy = "Its rows repeat one value: add a PointMass, or use a family of counts"
        else:
            remedy = (
                'Its rows are tied there: use family="auto", or give such columns Categorical() or '
                "a family of counts, as parts of Independent"
            )
        return f"{text}. {remedy}. Or give floor= to choose the least variance"


def _is_in(model: Mixture, component: int, sample: Sample) -> Mask:
    """Return a mask of the rows with positive weight whose most probable component
    is `component`."""
    found = sample._weights > 0
    found[found] = model.predict(sample._rows(np.flatnonzero(found))) == component
    return found


def _bad_start(options: Options, prepared: Preparation) -> str:
    """Explain why the objective was not finite at the start."""
    init, family = options.init, options.specification.family
    if isinstance(init, Mixture) and options.start_thetas is not None:
        if np.isnan(options.start_thetas[0, 0]):
            return NO_START
        init = init._with(_theta=options.start_thetas[0])
    constant = ", and a column is constant" * bool((prepared.data_summary.scale == 0).any())
    found = prepared.batch.finding(0, partial(_impossible_row, init, family))
    return found or f"the objective is not finite at the start{constant}"


def _impossible_row(init: object, family: Family, sample: Sample) -> str | None:
    """Return a message on the first row with zero density under `init` or its label, or None."""
    if isinstance(init, Mixture):
        rows = np.arange(len(sample)) if sample.weight is None else np.flatnonzero(sample.weight)
        impossible = rows[~np.isfinite(init.logpdf(sample._rows(rows)))]
        if len(impossible):
            return f"row {impossible[0]} has zero density under every component of init"
    return mislabelled_row(family, sample)


def mislabelled_row(family: Family, sample: Sample) -> str | None:
    """Return a message on a row that is outside the support of its labelled component, or None."""
    for part in parts_of(family, 1) if sample.label is not None and family._members else ():
        for invalid in faults_of(part.family, part.sample(sample)):
            for c in part.components:
                if entry := sample._first_entry(invalid.entries & (sample.label == c)[:, None]):
                    return f"{invalid.demand}, but {entry} and has the label {c}"
    return None
