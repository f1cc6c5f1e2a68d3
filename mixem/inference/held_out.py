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
    """Those whose likelihood is a measure of the fit: no component is empty or spurious, or has
    collapsed without a floor."""
    outcome = fits._outcome
    is_bounded = (outcome.condition[..., None] == (*BOUNDED, ON_FLOOR)).any(axis=2).all(axis=1)
    rests: Mask = (outcome.status == DEGENERATE) & is_bounded
    return (outcome.status <= MAX_ITER) | (outcome.shortfall > 0) | rests


def _folds(units: Batch, seed: int) -> Floats:
    """(folds, units): how much of each unit's weight is in each fold."""
    weight = units.sample._weights
    shares = np.zeros((len(weight), _FOLDS))
    for first, stop in pairwise(units.bounds):
        rng, own = np.random.default_rng(seed), weight[first:stop]
        if (own == own.round()).all() and own.max(initial=0) > 1:  # repeated rows go their own ways
            shares[first:stop] = rng.multinomial(own.astype(np.int64), [1 / _FOLDS] * _FOLDS)
        else:
            shares[np.arange(first, stop), rng.permutation(len(own)) % _FOLDS] = own
    return shares.T


def held_out(fits: Fits, options: dict[str, Any]) -> Floats:
    """Minus twice the log-likelihood of each unit under the model of the folds that lack it."""
    return np.concatenate([
        _block_scores(fits, block, usable(fits)[first : first + len(block)], options)
        for first, block in fits._data.blocks()
    ])  # fmt: skip


def _block_scores(fits: Fits, data: DataSets, is_usable: Mask, options: dict[str, Any]) -> Floats:
    """Of some of the fitted sets, which are in memory."""
    model = fits._options.specification
    units = units_in(model.latent.keyed(data.sample), data.bounds)
    if units.rows.sample._is_ordered and units.batch.rows.max() < 2:
        raise ValueError(
            "'held-out' leaves out whole series or fields, and there is only one: use 'bic'"
        )
    sample, weight = units.rows.sample, units.batch.sample._weights
    live = sample._each_once()._with(x=np.where(sample._weights[:, None] > 0, sample.x, np.nan))
    batch, everyone = Batch(live, fits._options.threads, data.bounds), np.arange(len(weight))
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
