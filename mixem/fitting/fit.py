"""`fit`, which fits a mixture to one data set."""

import os
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.progress import progress_bar
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning, warn
from mixem.data.chunked.batch import batch_of
from mixem.data.chunked.chunks import as_chunks, preview
from mixem.data.sample import Sample, as_sample
from mixem.data.sets import DataSets
from mixem.families import Family, Normal
from mixem.families.composite.family_list import checked_family
from mixem.fitting.automatic import FamilyChoice, resolved
from mixem.fitting.checkpoints.file import Checkpoint
from mixem.fitting.checkpoints.journal import Journal
from mixem.fitting.engine import estimate
from mixem.fitting.equal import Equal
from mixem.fitting.fixed import Fixed
from mixem.fitting.options import (
    FloorChoice,
    Options,
    PriorChoice,
    Strategy,
    checked_options,
)
from mixem.fitting.planned.outcomes import planned_outcome
from mixem.fitting.posterior_start import as_weighted_partition, is_posterior_matrix
from mixem.fitting.results.doubts import may_have_outliers, warn_of_doubts, warn_of_outliers
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.outcome import Outcome
from mixem.fitting.results.report import Report
from mixem.fitting.watch import Watch
from mixem.latent import Structure
from mixem.models.mixture import Mixture
from mixem.models.prediction import check_sparse
from mixem.solvers import Method, _as_solver
from mixem.solvers.base import Solver

DEFAULT_FAMILY = Normal()


def fit(
    data: Any,
    family: FamilyChoice = DEFAULT_FAMILY,
    k: int | None = None,
    *,
    latent: Structure | None = None,
    init: Strategy | Mixture | ArrayLike = "auto",
    n_init: int | Literal["auto"] = "auto",
    fixed: Fixed = (),
    equal: Equal = (),
    prior: PriorChoice = None,
    floor: FloorChoice = "auto",
    method: Method | Solver = "auto",
    tol: float = 1e-4,
    max_iter: int = 10_000,
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
    callback: Callable[[Fit], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    precision: Literal["double", "single"] = "double",
) -> Fit:
    """Fit a finite mixture or a hidden Markov model by maximum likelihood, with EM.

    Parameters
    ----------
    data
        A `Sample`, or just the observations `x`. Data to be read in chunks are given as a path, a
        Dask collection, a function that returns an iterator, or `Chunks`.
    family
        The distribution of the components, or a list with a family for each component. If it is
        left out and `init` is a Mixture, that mixture's family is used. "auto" builds an
        `Independent` family: `Categorical` for text, booleans and numbers with at most ten distinct
        values, and one `Normal` for the other columns, which is diagonal if the rows are few.
        "auto" leaves out identifiers, free text, dates and constant columns, with a warning.
    k
        The number of components. A list of families, or a Mixture or a partition as `init`,
        determines it. Otherwise the default is one more than the highest label.
    latent
        The dependence between the rows' components: `Markov()` for a hidden Markov model, or
        `Potts(sites)` for a hidden Markov random field. The default is the structure of `init`, or
        else each row or group draws its component independently.
    init
        The starting values. With a strategy, which is "auto", "k-means++", "random-partition",
        "random-subsample", "random-means", "hierarchical" or "annealing", the fitted components are
        sorted by location. With a Mixture, a partition (a component number for each row), or a
        matrix `(n, k)` of posterior probabilities (responsibilities), the components keep their
        order, as they also do when rows have labels.
    n_init
        The number of starts. The best fit among them is returned.
    fixed
        The parameters to hold fixed. Names from `params`, or "weights", keep their values in
        `init`. A dict maps such names to boolean masks over the components, or to the values
        themselves with None for a free component: `{"mean": [0, None]}` needs no `init`. A hidden
        Markov model also has "initial" and "transition", and concomitants have "weight_coef".
        Booleans or values in the full shape of a parameter fix single entries:
        `{"coef": [[None, 0], [None, None]]}`.
    equal
        Names of parameters that are the same in all components, such as `["variance"]`. Or a dict
        from names to integers in each parameter's shape: entries with the same positive number are
        equal, and 0 leaves an entry unconstrained.
    prior
        A `Prior`, or "default" for `Prior()`. The fit is then the posterior mode.
    floor
        The variance floor, which is the least variance of a component: a number, or one for each
        column, in the columns' squared units. With "auto" there is no constraint unless a component
        would collapse. That component is then held at a floor derived from the data, and the status
        is "degenerate". None lets components collapse.
    method
        "auto", "em", "relaxed", "aitken", "squarem", "quasi-newton", "conjugate-gradient",
        "scoring", "newton", "stochastic", "incremental", "sparse", "sparse-incremental", "kd-tree"
        or "scalable", or an object from `mixem.solvers`.
    tol
        The fit has converged when its estimated distance from the optimum, in total log-likelihood,
        is below `tol`. If the rows' weights average below one, `tol` is scaled down with them. Zero
        runs all of `max_iter`.
    max_iter
        The maximum number of iterations.
    seed
        An integer, a `numpy.random.Generator`, or None for fresh entropy.
    threads
        The number of threads. None follows OpenMP's settings and the CPU quota. The result does not
        depend on it.
    progress
        Show a progress bar on standard error.
    callback
        Called after each iteration with the Fit so far. Return True, or raise StopIteration, to
        stop there.
    checkpoint
        A file in which the state of the fit is saved. Repeating the call resumes from there.
    precision
        "single" runs the E-step of normal components in float32, up to twice as fast, until the
        gains approach its rounding error. The fit then finishes in double precision, so `tol` keeps
        its meaning.

    Returns
    -------
    Fit
        The fitted model, its log-likelihood and information criteria, and the convergence status.

    Raises
    ------
    ValueError
        If the data cannot be fitted, or two options conflict. The message names the cause.

    Warns
    -----
    ConvergenceWarning
        If the fit is not known to be within `tol` of an optimum.
    DegenerateWarning
        If a component collapsed or emptied, or some parameter has no finite and unique estimate.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       section 4.
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 3.

    Examples
    --------
    >>> import mixem
    >>> x = mixem.datasets.faithful()
    >>> fit = mixem.fit(x, k=2)
    >>> fit.converged, round(fit.log_likelihood, 2)
    (True, -1130.26)
    >>> fit.model.weights.round(2).tolist()
    [0.36, 0.64]
    """
    given = locals().copy()
    data, chosen = resolved(data, chosen_family(family, init))
    sample = as_data(data, chosen, method)
    if is_posterior_matrix(init):
        given["init"] = _start_from_posteriors(sample, chosen, given)
    sample, options = checked_options(sample, chosen, k, given)
    result, outcome = _fitted(sample, options)
    if result._model is None:
        raise ValueError(result.message)
    warn_of_doubts([options.specification.family], sample)
    if may_have_outliers(outcome, options.specification.k)[0]:
        warn_of_outliers(DataSets.of_one(sample), options.specification, outcome)
    if result.status == "degenerate" or result._has_warning:
        warn(result.message, DegenerateWarning)
    elif result.status in ("max_iter", "failed") or result._falls_short:
        warn(result.message, ConvergenceWarning)
    return result


def _start_from_posteriors(sample: Sample, family: Any, given: dict[str, Any]) -> Mixture:
    """Return the starting model that one M-step gives from the responsibilities in
    `given["init"]`."""
    kind = checked_family(family)[0]
    rows, partition = as_weighted_partition(given["init"], sample, kind)
    kept = {name: given[name] for name in ("floor", "threads")}
    only_m_step = (fit.__kwdefaults__ or {}) | kept | {"init": partition, "max_iter": 0}
    start = _fitted(*checked_options(rows, family, None, only_m_step))[0]
    if start._model is None:  # its message would number the copied rows, so retry on the originals
        only_m_step |= {"init": "auto", "n_init": 1}
        plain = _fitted(*checked_options(sample, family, int(partition.max()) + 1, only_m_step))[0]
        raise ValueError((plain if plain._model is None else start).message)
    return start.model


def chosen_family(family: Any, init: object) -> Any:
    """Return the family of `init` if that is a Mixture and `family` was left out, else `family`."""
    return init.family if family is DEFAULT_FAMILY and isinstance(init, Mixture) else family


def as_data(data: Any, family: Any, method: object = "auto") -> Sample:
    """Convert `data` to a Sample.

    For data read in chunks, that is a preview tied to their source.
    """
    if (chunks := as_chunks(data)) is None:
        return as_sample(data)
    members = family if isinstance(family, list | tuple) else [family]
    members = [member for member in members if isinstance(member, Family)]
    check_sparse(data, members)
    return preview(
        chunks,
        one_pass=_as_solver(method)._reads_once,
        takes_levels=any("levels" in member._traits for member in members),
        needs_extremes=any("extremes" in member._traits for member in members),
    )


def _fitted(sample: Sample, options: Options) -> tuple[Fit, Outcome]:
    """Fit one data set with validated options, and return its Fit and the raw result arrays."""
    if not options.progress and options.checkpoint is None:
        planned = planned_outcome(sample, np.array([0, len(sample)]), options)
        if planned is not None and planned.trace_size[0]:
            return Fit._of(sample, options, planned, 0), planned
    batch, journal = batch_of(sample, options.threads), None
    repeats = sample._source is None or sample._source.repeats
    if options.checkpoint is not None:
        if not repeats:
            raise ValueError("an iterator cannot be read again, so its fit takes no checkpoint")
        journal = Journal(Checkpoint(options.checkpoint, batch.sample, [batch], options, "fit"))

    def result(report: Report) -> Fit:
        if repeats:
            return Fit._of(sample, options, report.outcome, 0)
        found = Fit._of(report.prepared.batch.sample, options, report.outcome, 0)
        estimated = ", and the log-likelihood is that summary's" * found.approximate
        data = sample._with(_source=sample._source.gone())
        return found._with(_data=data, message=found.message + estimated)

    total = None if options.tol else options.max_iter
    with progress_bar(options.progress, desc="fit", total=total) as bar:
        report = estimate(batch, options, Watch(options.callback, result, bar, journal))
    return result(report), report.outcome
