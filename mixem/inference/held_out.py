"""Cross-validation, as a criterion of selection."""

from itertools import pairwise
from typing import Any

import numpy as np

from mixem._support.conditions import BOUNDED, ON_FLOOR
from mixem._support.types import Floats, Mask
from mixem.data.batch import Batch
from mixem.data.sets import DataSets
from mixem.data.units import units_in
from mixem.fitting.many import fit_sets
from mixem.fitting.results.fits import Fits
from mixem.models.prediction import by_row
from mixem.solvers.iterate import DEGENERATE, MAX_ITER

_FOLDS = 5


def usable(fits: Fits) -> Mask:
    """Mark the fits whose likelihood can be compared in a selection.

    In such a fit no component is empty or spurious, or has collapsed without a variance floor.
    """
    outcome = fits._outcome
    is_bounded = (outcome.condition[..., None] == (*BOUNDED, ON_FLOOR)).any(axis=2).all(axis=1)
    is_degenerate_but_bounded: Mask = (outcome.status == DEGENERATE) & is_bounded
    return (outcome.status <= MAX_ITER) | (outcome.shortfall > 0) | is_degenerate_but_bounded


def _folds(units: Batch, seed: int) -> Floats:
    """Split the weight of each unit (row, group or series) among the folds: `(folds, units)`."""
    weight = units.sample._weights
    shares = np.zeros((len(weight), _FOLDS))
    for first, stop in pairwise(units.bounds):
        rng, counts = np.random.default_rng(seed), weight[first:stop]
        # The copies of a repeated row are assigned to folds independently.
        if (counts == counts.round()).all() and counts.max(initial=0) > 1:
            shares[first:stop] = rng.multinomial(counts.astype(np.int64), [1 / _FOLDS] * _FOLDS)
        else:
            shares[np.arange(first, stop), rng.permutation(len(counts)) % _FOLDS] = counts
    return shares.T


def held_out(fits: Fits, options: dict[str, Any]) -> Floats:
    """Return each data set's cross-validation score: -2 times its held-out log-likelihood.

    Each unit (row, group or series) is evaluated under the model fitted to the other folds.
    """
    return np.concatenate([
        _block_scores(fits, block, usable(fits)[first : first + len(block)], options)
        for first, block in fits._data.blocks()
    ])  # fmt: skip


def _block_scores(fits: Fits, data: DataSets, is_usable: Mask, options: dict[str, Any]) -> Floats:
    """Return the cross-validation scores of one block of the fitted data sets, held in memory."""
    model = fits._options.specification
    units = units_in(model.latent.keyed(data.sample), data.bounds)
    if units.rows.sample._is_ordered and units.batch.rows.max() < 2:
        raise ValueError(
            "'held-out' leaves out whole series or fields, and there is only one: use 'bic'"
        )
    sample, weight = units.rows.sample, units.batch.sample._weights
    evaluated = sample._each_once()._with(
        x=np.where(sample._weights[:, None] > 0, sample.x, np.nan)
    )
    batch, everyone = Batch(evaluated, fits._options.threads, data.bounds), np.arange(len(weight))
    total = np.zeros(len(data))
    for share in _folds(units.batch, fits._options.seed):
        rest = DataSets(units.take(everyone, weight - share), data.bounds, data.keys, "list")
        trained = fit_sets(rest, model.family, model.k, options, sized=True, counted=model.counted)
        sets = np.flatnonzero(usable(trained) & is_usable)
        if not len(sets):
            return np.full(len(data), np.nan)
        theta = trained._outcome.theta[sets]
        declared = model.latent.declared
        logs = by_row(model.family, declared, fits._layout, batch, sets, theta, "log_density")
        part = np.full(len(data), np.nan)
        part[sets] = batch.holding(units.take(everyone, share.copy())).totals(logs)[sets]
        total -= 2 * part
    return total
