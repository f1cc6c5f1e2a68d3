"""A start for a Nested family, from plain mixtures of its inner family.

The search moves only whole components, so it seldom repairs an inner component that covers two
clusters. In a plain mixture it does. Of 96 simulated chains with 4 to 15 clusters, the default call
missed the optimum in 25 without this start, and in 11 with it
(bench/standard_analyses.py).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixem._support.types import Floats, Indices, Params
from mixem.data.batch import Batch, bounds_of, runs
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
    """One for each of the sets whose plain fits succeed. None where the model has no such start."""
    model, steps, family = options.specification, problem.steps, options.specification.family
    is_plain = options.searches and not (model.fixed or model.constraints)
    if not (isinstance(family, Nested) and family.k > 1 and is_plain and steps.batch.is_whole):
        return None
    batch, layout = steps.batch, steps.layout
    batch = batch.cut(runs(batch.bounds[sets], batch.rows[sets]), bounds_of(batch.rows[sets]))

    def fitted(k: int, weight: Floats | None) -> tuple[Floats, Params]:
        """The weights (sets, k, inner k) and the parameters of k m inner components."""
        part = family._flat_part(k)
        flat = Specification(part.family, k * family.k, floor=model.floor)
        rows = batch.holding(part.sample(batch.sample)._with(weight=weight))
        theta = estimate(rows, replace(options, specification=flat, comparison=None)).theta
        own = flat.layout(batch.d)
        weights = own.weights(theta).reshape(len(sets), k, -1)
        return weights, family._unflattened(own.params(theta), k, 1)

    label, inner_entries = batch.sample.label, family._free_entries(batch.d).values()
    if label is not None and not any(entries.common for entries in inner_entries):
        classes = [batch.sample._weights * (label == c) for c in range(model.k)]
        found = [fitted(1, weight) for weight in classes]
        sizes = np.column_stack([batch.reduced(weight) for weight in classes])
        shares = np.hstack([own for own, _ in found]) * sizes[..., None]
        params = {name: np.hstack([own[name] for _, own in found]) for name in found[0][1]}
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
