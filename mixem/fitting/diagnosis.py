"""Words for what went wrong with one data set. They are put together only when asked for."""

import numpy as np

from mixem._support.text import listing
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.data.survey import Survey
from mixem.fitting.engine import bind, part_sizes
from mixem.fitting.options import Options
from mixem.fitting.outcome import Outcome
from mixem.fitting.race import COLLAPSED, EMPTY
from mixem.mixture import Mixture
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
    survey = Survey(Batch(sample, options.threads), options.specification.k)
    if status != DEGENERATE:
        return _refusal(survey, options)

    condition = outcome.condition[index]
    findings = []
    if collapsed := np.flatnonzero(condition == COLLAPSED).tolist():
        causes = bind(options.specification, survey).collapse_causes(0)
        cause = " and ".join(causes) or "too few distinct rows support it; try a prior or a lower k"
        findings.append(f"{listing('component', collapsed)} collapsed to a floor, as {cause}")
    if empty := np.flatnonzero(condition == EMPTY).tolist():
        findings.append(f"no rows are left in {listing('component', empty)}")
    return "; ".join(findings)


def _refusal(survey: Survey, options: Options) -> str:
    if not survey.usable[0]:
        return survey.fault(0)
    batch, init = survey.batch, options.init
    if isinstance(init, np.ndarray):
        empty = np.flatnonzero(part_sizes(batch, init, options.specification.k) == 0).tolist()
        if empty:
            return f"init gives no rows to {listing('component', empty)}: number them from 0"
    if isinstance(init, Mixture):
        impossible = ~np.isfinite(init._swept(batch.sample, "log_density")[0])
        if batch.sample.weight is not None:
            impossible &= batch.sample.weight > 0
        if impossible.any():
            return f"row {impossible.argmax()} has zero density under every component of init"
    return "the objective is not finite at the start"
