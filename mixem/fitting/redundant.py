"""The search on data sets with redundant columns: constant, or linearly dependent on others.

Such a column says nothing about the clusters, but it would change the search's starts, moves and
penalty on small components. So the search runs without it, and its result starts the fit in all
columns.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mixem._support.conditions import ON_FLOOR
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask
from mixem.data.batch import Batch
from mixem.families.composite.base import parts_of
from mixem.families.density import Model
from mixem.families.steps import Steps
from mixem.fitting.options import Options
from mixem.fitting.results.outcome import Outcome
from mixem.models.em_map import EMMap
from mixem.models.product import density_for
from mixem.models.specification import Specification
from mixem.search.comparison import Comparison
from mixem.search.starts import Starts


def n_redundant_params(specification: Specification, columns: Mask) -> Indices:
    """Return, for each data set, how many free parameters describe only its redundant columns.

    `columns` (sets, d) marks those columns.
    """
    counts, d = np.zeros(len(columns), np.intp), columns.shape[1]
    for part in parts_of(specification.family, specification.k):
        model = Specification(part.family, len(part.components), part.fixed(specification.fixed))
        dropped, width = columns[:, part.places(d)].sum(axis=1), part.width(d)
        for count in np.unique(dropped[dropped > 0]).tolist():
            kept = model.n_family_params(width - count) if count < width else 0
            counts[dropped == count] += model.n_family_params(width) - max(kept, 0)
    return counts


def may_be_narrowed(options: Options) -> bool:
    """Return whether the options allow the search to run without the redundant columns."""
    model = options.specification
    is_plain = not (model.fixed or model.constraints or model.prior or options.solver._summarizes)
    return options.searches and model.k > 1 and is_plain


def narrowed(options: Options, steps: Steps, sets: Indices) -> Iterator[tuple[Indices, list[int]]]:
    """Group the data sets that have the same redundant columns, for a search without those.

    Yield each group's data sets, with the indices of the columns that are kept.
    """
    model, columns = options.specification, steps.redundant_columns[sets]
    if not (np.count_nonzero(columns) and may_be_narrowed(options)):
        return
    for dropped in np.unique(columns, axis=0):
        kept = np.flatnonzero(~dropped).tolist()
        if dropped.any() and kept:
            try:
                model.family._for_columns(kept)._layout(model.k, len(kept))
            except ValueError:  # such as a factor analyser that is left with too few columns
                continue
            yield sets[(columns == dropped).all(axis=1)], kept


def starts_from_narrowed(
    batch: Batch,
    options: Options,
    steps: Steps,
    sets: Indices,
    kept: list[int],
    estimate: Callable[[Batch, Options], Outcome],
) -> tuple[Starts, Floats]:
    """Fit each data set in the `kept` columns, and extend that fit to a start in all columns.

    Also returns each fit's penalty on small components. A data set is left out if its fit fails, or
    if its components do not collapse in the dropped columns after all.
    """
    whole = options.specification
    floor = whole.floor if whole.given_floor is None else whole.given_floor[kept]
    model = replace(
        whole, family=whole.family._for_columns(kept), floor=floor, _sizes={},
        counted=None if whole.counted is None else whole.counted[kept],
    )  # fmt: skip
    # Model selection's best score and earlier fits refer to all columns, so they are not passed on.
    bar = np.full(len(sets), np.inf) if options.screens else None
    narrow = replace(
        options, specification=model, comparison=options.comparison and Comparison(bar)
    )
    if batch.count > 1:
        batch = batch.only_sets(sets)
    outcome = estimate(batch.mapped(lambda part: part.holding(part.sample._columns(kept))), narrow)
    outcome, sets = outcome.take(found := np.isfinite(outcome.log_likelihood)), sets[found]
    floored = (outcome.condition == ON_FLOOR)[..., None] | steps.forced_columns[sets, None]
    problem = EMMap(whole, steps, sets, np.full(len(sets), options.seed, np.uint64))
    problem.lay_floors(floored)
    theta = _widened(problem, model, kept, outcome.theta)
    # Clusters that are very far apart make the pooled data look collinear, though no cluster is.
    collapsed = steps.step(sets, theta, given=True).collapsed.min(axis=1)
    has_constant = (steps.data_summary.scale[sets] == 0).any(axis=1)
    is_flat = has_constant | (collapsed >= steps.forced_collapse[sets])
    return Starts(sets, problem.seeds, theta, floored).take(is_flat), outcome.spurious[is_flat]


@quietly
def _widened(problem: EMMap, narrow: Specification, kept: list[int], fitted: Floats) -> Floats:
    """Extend mixtures that were fitted in the `kept` columns to parameter vectors for all columns.

    It runs M-steps in all columns, with the responsibilities under the `fitted` parameters, whose
    specification is `narrow`.
    """
    steps, sets = problem.steps, problem.sets
    density, layout = steps.density, narrow.layout(len(kept))

    def statistics(batch: Batch, model: Model) -> Floats:
        rows = batch.holding(batch.sample._columns(kept)._each_once())
        reduced = density_for(narrow.latent, narrow.family, layout, rows.sample)
        posterior, weight = np.zeros((len(rows.sample), layout.k)), batch.sample._weights[:, None]
        fit = reduced.prepare(reduced.working(fitted), sets, given=True)
        reduced.sweep(reduced.encode(rows), sets, fit, statistics=False, posterior=posterior)
        weighted = np.where(weight > 0, posterior * weight, 0).T
        return density.by_blocks(density.encode(batch), sets, model, True, {"given": weighted})

    theta = steps.layout.join(np.ones((len(sets), layout.k)), steps.guess(sets))
    # A covariance loses digits until the statistics are centered on the components' means, so the
    # first step updates everything else.
    covariances = [name for name in steps.layout.slices if name.endswith("covariance")]
    for held in [covariances] + [[]] * max(steps.start_steps - 1, 1):
        model = density.prepare(theta, sets, given=True)
        results = steps.batch.total(statistics, model)
        update = problem.point_from(np.arange(len(sets)), theta, results).update
        theta = np.where(steps.layout.places([*layout.latent, *held]), theta, update)
    theta = density.public(theta)
    for name in layout.latent:
        steps.layout.view(theta, name)[:] = layout.view(fitted, name)
    return density.working(theta)
