"""The steps of fitting a mixture to every data set of a batch: prepare, start, search, report.

`fit` is a batch of one. Data flow one way: the rows are bound to E- and M-steps, those give starts,
the starts run as a multi-start, and each multi-start that finds a new best fit updates the report.
A Watch only observes, and may ask to stop.
"""

from functools import partial, reduce
from typing import Any

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.families.gaussian.density import NormalDensity
from mixem.families.gaussian.steps import NormalSteps
from mixem.fitting.inner_starts import from_inner_fits
from mixem.fitting.options import Options
from mixem.fitting.redundant import (
    n_redundant_params,
    narrowed,
    starts_from_narrowed,
)
from mixem.fitting.results.outcome import Outcome
from mixem.fitting.results.report import Report
from mixem.fitting.watch import Watch
from mixem.large.summaries import summarized
from mixem.models.mixture import Mixture
from mixem.models.preparation import Preparation
from mixem.search import policy
from mixem.search.finalists import finalists
from mixem.search.moves import from_earlier
from mixem.search.multistart import Multistart, Search
from mixem.search.starts import Starts, draw_starts, from_partition
from mixem.solvers.iterate import MAX_ITER, STOPPED


def estimate(batch: Batch, options: Options, watch: Watch) -> Report:
    """Fit the mixture to every data set of the batch, and return the report with the results."""
    # Prepare: find the data sets that can be fitted, and bind the E- and M-steps to their rows.
    report = prepare(batch, options)
    prepared, sets = report.prepared, report.prepared.usable.nonzero()[0]
    if not len(sets):
        return report
    steps, partition = prepared.bind(2 * options.subsample_size(batch.d))
    # The counts below ignore equality constraints.
    is_untied = not options.specification.ties_family(batch.d)
    prepared.n_params -= steps.n_unidentified * is_untied
    if is_redundant := is_untied and bool(np.count_nonzero(steps.forced_columns)):
        report.n_redundant = n_redundant_params(options.specification, steps.redundant_columns)
        prepared.n_params -= report.n_redundant
    search = Search.of(options, prepared, steps, watch)

    # Start: from a checkpoint, from `init`, by a strategy, or from a fit in fewer columns.
    starts, searched = watch.begin(report, steps), []
    for group, kept in narrowed(options, steps, sets) if is_redundant else ():
        if starts is None:
            inner = partial(_outcome, Watch(bar=watch.bar))
            found, spurious = starts_from_narrowed(batch, options, steps, group, kept, inner)
            report.spurious[found.sets], group = spurious, found.sets
            searched.append(found)
        sets = np.setdiff1d(sets, group)
    large = np.zeros(0, bool)
    if len(sets):
        counts = options.start_counts(steps, sets)
        large = options.is_large(steps, sets, counts)
        searched += [] if starts else [_starts(search, sets, counts, large, partition)]
        if not starts and "nested" in options.specification.family._traits:
            inner = partial(_outcome, Watch(bar=watch.bar))
            searched += filter(None, [from_inner_fits(search.model, options, sets, inner)])
    starts = starts or reduce(Starts.beside, searched)

    # Search: run the multi-start, and then try to improve each data set's best fit by moves.
    if options.screens:
        no_moves, known = np.zeros(batch.count), _to_beat(search, starts)
        search.run(starts, partial(_record_screened, watch), no_moves, known=known)
    else:
        search.run(
            starts, watch.record, _rare_counts(search, sets, large),
            first_max_iter=watch.iterations_left(options.max_iter), moves_done=watch.moves,
        )  # fmt: skip

    # Report: the best fits, or the fits as they stood when the callback asked to stop.
    report = watch.end()
    if options.solver._summarizes:
        report.check_on_rows(batch, steps)
    return report


def _outcome(watch: Watch, batch: Batch, options: Options) -> Outcome:
    return estimate(batch, options, watch).outcome


def prepare(batch: Batch, options: Options) -> Report:
    """Check and arrange the data, and return an empty report for them.

    For a method that fits a summary of the rows, such as "kd-tree", that summary replaces the rows.
    """
    batch.is_as_given = True
    model, is_summary = options.specification, np.zeros(batch.count, bool)
    solver: Any = options.solver
    if solver._summarizes:
        if options.partition is not None:
            raise ValueError(
                f"method {solver._name!r} fits a summary instead of the rows, so init cannot be a "
                "partition: pass a model or a strategy"
            )
        batch, is_summary = summarized(batch, solver, model.family, model.k, options.seed)
    prepared = Preparation(model, batch, options.partition)
    if options.start_thetas is not None:
        prepared.usable &= ~np.isnan(options.start_thetas[:, 0])
    if options.single and prepared.data_summary.fill is not None:
        raise ValueError('precision="single" does not take missing cells: use precision="double"')
    return Report(prepared, options, is_summary)


def _starts(
    search: Search, sets: Indices, counts: Indices, large: Mask, partition: Indices | None
) -> Starts:
    """Return the starting points for the data sets `sets`.

    A model or a partition as `init` gives one start each. Otherwise each data set gets `counts`
    starts by the chosen strategy, and those of a `large` one are the best optima of a search on a
    subsample. In model selection, starts derived from earlier fits are added.
    """
    steps, plan = search.steps, search.plan
    if not isinstance(plan.init, str):
        if isinstance(plan.init, Mixture):
            assert isinstance(plan, Options)
            theta = steps.density.working(plan.starts_of(sets))
            theta = np.tile(theta, (len(sets) // len(theta), 1))
        else:
            assert partition is not None
            theta = from_partition(search.model, sets, partition, is_exact=True)
        return Starts.fresh(steps, sets, np.full(len(sets), plan.seed, np.uint64), theta)
    model = search.model
    if not np.count_nonzero(large):
        model = model if steps.batch.is_whole else model.on(steps.on(search.prepared.in_memory()))
        starts = draw_starts(model, plan, sets, counts)
    else:
        starts = finalists(search, sets[large], counts[large])
        if not large.all():
            starts = starts.beside(draw_starts(model, plan, sets[~large], counts[~large]))
    earlier = from_earlier(model, plan, sets[~large] if plan.screens else sets)
    return starts if earlier is None else starts.beside(earlier)


def _to_beat(search: Search, starts: Starts) -> Floats:
    """Return, for each start, the log-likelihood that it must be heading for to stay in a model
    selection. A value of -inf means that the run is not pruned against the other models."""
    prepared, steps, comparison = search.prepared, search.steps, search.plan.comparison
    assert comparison is not None
    # A run may crawl before it rises, so slow progress does not show that it will lose. The
    # exception is plain normal components that grow from a smaller fit, where pruning saves a third
    # of the time. Used everywhere, it chose a worse model in 11 of the 144 problems of
    # bench/selection.py.
    is_plain = type(steps) is NormalSteps and type(steps.density) is NormalDensity
    if comparison.earlier is None or not (is_plain and steps.batch.is_whole):
        return np.full(len(starts.sets), -np.inf)
    assert isinstance(steps, NormalSteps)
    if steps.prior or steps.max_ratio:
        return np.full(len(starts.sets), -np.inf)
    values = comparison.to_beat(starts.sets, prepared.n_params, prepared.n_observed, steps.layout.k)
    return np.where(steps.rows.has_missing_by_set[starts.sets], -np.inf, values)


def _record_screened(watch: Watch, multistart: Multistart, number: int | None) -> bool:
    """Record a multi-start that only screens a candidate model, and return whether to continue.

    A pruned run gets the status MAX_ITER, since it has merely not been run far enough.
    """
    multistart.progress.status[multistart.progress.status == STOPPED] = MAX_ITER
    return watch.record(multistart, number)


def _rare_counts(search: Search, sets: Indices, large: Mask) -> Floats:
    """Return, for each data set, the component size below which the search tries moves.

    The size is a total weight of rows: infinity allows all moves, and zero none. Only `sets` get
    moves. The `large` ones have had theirs on the subsample, so they get more only for a component
    that was too rare to show there.
    """
    steps, counts = search.steps, np.zeros(search.steps.batch.count)
    # On a Markov random field, moves take five times as long for no gain.
    if steps.batch.is_whole and not search.plan.specification.latent.has_memory:
        counts[sets] = np.inf
        if np.count_nonzero(large) and not steps.batch.sample._is_ordered:
            share = policy.FEW_ROWS / (2 * search.plan.subsample_size(steps.batch.d))
            counts[sets[large]] = share * steps.data_summary.total[sets[large]]
    return counts
