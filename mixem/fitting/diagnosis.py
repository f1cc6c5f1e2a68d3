"""Words for what went wrong with one data set. They are put together only when asked for."""

import numpy as np

from mixem._support.text import listing
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.composite.parts import whole_of
from mixem.families.composite.unlike import Unlike
from mixem.fitting.options import Options
from mixem.fitting.outcome import Outcome
from mixem.fitting.preparation import Preparation
from mixem.fitting.race import COLLAPSED, EMPTY
from mixem.mixture import Mixture
from mixem.prediction import faults_of
from mixem.solvers.iterate import CONVERGED, DEGENERATE, MAX_ITER, STOPPED


def diagnose(sample: Sample, options: Options, outcome: Outcome, index: int) -> str:
    """`sample`, and a partition in the options, are those of this set alone."""
    status = outcome.status[index]
    if status == CONVERGED:
        return ""
    if status == MAX_ITER:
        return (
            f"not known to be within tol={options.tol:g} of an optimum after "
            f"max_iter={options.max_iter} iterations"
        )
    if status == STOPPED:
        return "stopped by the callback"
    if status != DEGENERATE and np.isfinite(outcome.log_likelihood[index]):
        return "an EM step lowered the likelihood: the model is too ill-conditioned for float64"
    prepared = Preparation(options.specification, Batch(sample, options.threads), options.partition)
    if status != DEGENERATE:
        return prepared.fault(0) or _bad_start(sample, options, prepared)

    condition = outcome.condition[index]
    findings = []
    if collapsed := np.flatnonzero(condition == COLLAPSED).tolist():
        causes = prepared.bind()[0].collapse_causes(0)
        remedy = "a prior or " * ("prior" in options.specification.family._takes) + "a lower k"
        cause = " and ".join(causes) or f"too few distinct rows support it; try {remedy}"
        findings.append(f"{listing('component', collapsed)} collapsed to a floor, as {cause}")
    if empty := np.flatnonzero(condition == EMPTY).tolist():
        findings.append(f"no rows are left in {listing('component', empty)}")
    return "; ".join(findings)


def _bad_start(sample: Sample, options: Options, prepared: Preparation) -> str:
    if isinstance(options.init, Mixture):
        rows = np.arange(len(sample)) if sample.weight is None else np.flatnonzero(sample.weight)
        impossible = rows[~np.isfinite(options.init.logpdf(sample._rows(rows)))]
        if len(impossible):
            return f"row {impossible[0]} has zero density under every component of init"
    if sample.label is not None and isinstance(family := options.specification.family, Unlike):
        for c, member in enumerate(family):
            for fault in faults_of(member, whole_of(member, 1).sample(sample)):
                if cell := sample._first_cell(fault.cells & (sample.label == c)[:, None]):
                    return f"{fault.demand}, but {cell} and has the label {c}"
    constant = ", and a column is constant" * bool((prepared.survey.scale == 0).any())
    return f"the objective is not finite at the start{constant}"
