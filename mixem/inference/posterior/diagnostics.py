"""MCMC convergence diagnostics: rank-normalised split R-hat and the effective sample size.

They follow Vehtari, Gelman, Simpson, Carpenter and Buerkner 2021, "Rank-normalization, folding, and
localization". Arrays are (quantities, chains, draws).
"""

import numpy as np

from mixem._support.numerics import quietly, special
from mixem._support.types import Floats

_NUMBERS_AT_ONCE = 1 << 16  # these fit in the L2 cache


def _scores(values: Floats, by_rank: Floats) -> Floats:
    """Replace each draw by the normal score of its rank among all draws of its quantity.

    `by_rank` has a score for every half rank, since ties share their mean rank.
    """
    flat = values.reshape(len(values), -1)
    order, places = flat.argsort(axis=1), np.arange(flat.shape[1])
    order += np.arange(0, flat.size, len(places))[:, None]
    is_new = np.diff(flat.take(order), axis=1, prepend=-np.inf).ravel() != 0
    firsts = is_new.nonzero()[0]
    lengths = np.diff(firsts, append=flat.size)
    scores = np.empty(flat.size)
    scores[order.ravel()] = by_rank[2 * (firsts % len(places)) + lengths - 1].repeat(lengths)
    return scores.reshape(values.shape)


def _variances(scores: Floats) -> tuple[Floats, Floats]:
    """Return the within-chain variance W and the pooled estimate (n - 1) W / n + B / n.

    B / n is the variance of the chains' means. These are equations 2 and 3 of Vehtari and others.
    """
    within, n = scores.var(axis=2, ddof=1).mean(axis=1), scores.shape[2]
    return within, within * (n - 1) / n + scores.mean(axis=2).var(axis=1, ddof=1)


def _effective_size(scores: Floats, within: Floats, whole: Floats) -> Floats:
    """Return each quantity's effective sample size (equations 10 to 13 of Vehtari and others).

    The sum of autocorrelations is truncated by Geyer's initial monotone sequence of pairs. `within`
    and `whole` are the results of `_variances`.
    """
    from scipy import fft

    count, chains, n = scores.shape
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(scores - scores.mean(axis=2, keepdims=True), length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n
    correlation = 1 - (within[:, None] - covariance) / whole[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, : max((n - 1) // 2, 1) * 2].reshape(count, -1, 2)
    sums = pairs.sum(axis=2)
    sums[:, -1] = 0
    is_kept = np.logical_and.accumulate(sums > 0, axis=1)
    following = pairs[np.arange(count), is_kept.sum(axis=1), 0]
    time = 2 * (np.minimum.accumulate(sums, axis=1) * is_kept).sum(axis=1) - 1
    size: Floats = chains * n / np.maximum(time + following.clip(0), 1 / np.log10(chains * n))
    return size


@quietly
def mixing(draws: Floats) -> tuple[Floats, Floats]:
    """Return each quantity's split R-hat and its bulk effective sample size.

    R-hat is the greater of the bulk's and the tails'. A quantity that never varies gets an R-hat of
    1, and the number of draws as its effective size.
    """
    count, chains, n = draws.shape
    size = 2 * chains * (n // 2)
    by_rank = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    rhat, ess = np.ones(count), np.full(count, float(chains * n))
    varying = np.flatnonzero((draws != draws[:, :1, :1]).any(axis=(1, 2)))
    for these in np.array_split(varying, 1 + len(varying) * size // _NUMBERS_AT_ONCE):
        if not len(these):
            continue
        halves = np.concatenate([draws[these, :, : n // 2], draws[these, :, -(n // 2) :]], axis=1)
        bulk = _scores(halves, by_rank)
        tails = _scores(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)), by_rank)
        within, whole = _variances(bulk)
        rhat[these] = np.sqrt(np.fmax(whole / within, np.divide(*_variances(tails)[::-1])))
        ess[these] = _effective_size(bulk, within, whole)
    return rhat, ess
