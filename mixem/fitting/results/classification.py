"""Measures of how clearly a fitted mixture assigns its rows to components."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mixem._support.types import Floats
from mixem.data.batch import Batch
from mixem.data.chunked.batch import batch_of
from mixem.data.sample import Sample
from mixem.data.units import together, units_of
from mixem.models.mixture import Mixture

_POSTERIORS_AT_ONCE = 1 << 22


class Classification(NamedTuple):
    """The relative entropy and the classification table of a fitted mixture.

    `relative_entropy` is 1 - H / log(k), where H is the mean entropy of the posterior
    probabilities. It is 1 if every row's component is certain. Row c of `table` is the mean
    posterior of the rows whose most probable component is c, or NaN if there are none.
    """

    relative_entropy: float
    table: Floats


def _totals(model: Mixture, batch: Batch) -> Floats:
    """Sum the rows' posterior probabilities and entropies, by their most probable component.

    Row c of the result (k, k + 1) has the k weighted sums of probabilities, and then that of the
    entropies, over the rows assigned to c.
    """
    batch = together(batch)[0]
    units, totals = units_of(batch), np.zeros((model.k, model.k + 1))
    n, step = len(batch.sample), max(1, _POSTERIORS_AT_ONCE // model.k)
    edges = np.unique(units.next_edges(np.append(np.arange(0, n, step), n)))
    for first, stop in pairwise(edges):
        rows = batch.sample._rows(slice(first, stop))
        rows = rows if rows._is_ordered else rows._rows(np.flatnonzero(rows._weights))
        posterior, weight = model.posterior(rows), rows._weights
        if rows.group is not None:  # each group counts once
            firsts = units_of(Batch(rows, 0)).bounds[:-1]
            posterior, weight = posterior[firsts], np.ones(len(firsts))
        entropy = -(posterior * np.log(np.maximum(posterior, 1e-300))).sum(axis=1)
        assigned = posterior.argmax(axis=1)
        for j, values in enumerate([*posterior.T, entropy]):
            totals[:, j] += np.bincount(assigned, weight * values, model.k)
    return totals


def classification(model: Mixture, sample: Sample) -> Classification:
    """Return the relative entropy and the classification table of `model` on `sample`."""
    totals = batch_of(sample, 0).total(partial(_totals, model))
    sizes = totals[:, :-1].sum(axis=1, keepdims=True)
    entropy = totals[:, -1].sum() / (sizes.sum() * np.log(model.k)) if model.k > 1 else 0.0
    return Classification(float(1 - entropy), totals[:, :-1] / np.where(sizes > 0, sizes, np.nan))
