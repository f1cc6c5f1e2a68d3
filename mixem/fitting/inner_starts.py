"""An extra start for a Nested family (a mixture of mixtures), from flat mixtures of
its inner family.

The search moves only whole outer components, so it seldom repairs an inner component that covers
two clusters. In a flat mixture it does. Of 96 simulated chains with 4 to 15 clusters, the default
call missed the optimum in 25 without this start, and in 11 with it (bench/standard_analyses.py).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixem._support.types import Floats, Indices, Params
from mixem.data.batch import Batch
from mixem.families.composite.nested import Nested
from mixem.families.composite.nested_steps import INNER_WEIGHTS
from mixem.fitting.options import Options
from mixem.fitting.results.outcome import Outcome
from mixem.models.em_map import EMMap
from mixem.models.specification import Specification
from mixem.search.starts import Starts

Estimate = Callable[[Batch, Options], Outcome]


def from_inner_fits(
    problem: EMMap, options: Options, sets: Indices, estimate: Estimate
) -> Starts | None:
    """Return a start for a Nested model on each data set, built from fits of flat mixtures.

    With labels, one flat mixture is fitted to each class. Without labels, one is fitted to all
    rows, and its components are grouped into the outer ones. Data sets whose flat fits fail get no
    start. Return None if the model does not allow such a start, or if every flat fit fails.
    """
    model, steps, family = options.specification, problem.steps, options.specification.family
    is_plain = options.searches and not (model.fixed or model.constraints)
    if not (isinstance(family, Nested) and family.k > 1 and is_plain and steps.batch.is_whole):
        return None
    batch, layout = steps.batch, steps.layout
    batch = batch.only_sets(sets)

    def fitted(k: int, weight: Floats | None) -> tuple[Floats, Params]:
        """Fit a flat mixture of k * family.k components to the rows with the given weights.

        Return its weights (sets, k, family.k), and its parameters in the nested shapes.
        """
        part = family._flat_part(k)
        flat = Specification(part.family, k * family.k, floor=model.floor)
        rows = batch.holding(part.sample(batch.sample)._with(weight=weight))
        theta = estimate(rows, replace(options, specification=flat, comparison=None)).theta
        flat_layout = flat.layout(batch.d)
        weights = flat_layout.weights(theta).reshape(len(sets), k, -1)
        return weights, family._unflattened(flat_layout.params(theta), k, 1)

    label, inner_entries = batch.sample.label, family._free_entries(batch.d).values()
    if label is not None and not any(entries.common for entries in inner_entries):
        classes = [batch.sample._weights * (label == c) for c in range(model.k)]
        found = [fitted(1, weight) for weight in classes]
        sizes = np.column_stack([batch.reduced(weight) for weight in classes])
        shares = np.hstack([inner for inner, _ in found]) * sizes[..., None]
        params = {name: np.hstack([fit[name] for _, fit in found]) for name in found[0][1]}
    elif label is None and (model.k == 1 or batch.sample._key is not None):
        shares, params = fitted(model.k, batch.sample.weight)
    else:
        return None
    params[INNER_WEIGHTS] = shares / shares.sum(axis=2, keepdims=True)
    weights = shares.sum(axis=2) / shares.sum(axis=(1, 2))[:, None]
    theta = layout.join(weights, params | model.latent.guess(model.k))
    is_valid = np.isfinite(theta).all(axis=1)
    if not is_valid.any():
        return None
    theta, sets = theta[is_valid], sets[is_valid]
    model.latent.restart(layout.views(theta))
    theta = steps.density.working(theta)
    if label is None:
        theta = problem.compiled.regrouped(sets, theta)
    return Starts.fresh(steps, sets, np.full(len(sets), options.seed, np.uint64), theta)
