"""Where an observed value lies in its distribution, in logarithms: the basis of quantile residuals.

A family's `_tails` method gives this for each row, component and column, conditional on the
columns that come earlier in a given order (Rosenblatt 1952). Most families need only one of the
functions here.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mixem._support.numerics import every, special
from mixem._support.types import Array, Floats, Params
from mixem.families import custom

_UNDERFLOW = -690.0  # the log of a probability that is about to lose digits
_STEP = 1e-6  # of a finite difference, relative to the distance from zero or the support's end
_VALUES_AT_ONCE = 1 << 20


class Tails(NamedTuple):
    """Logs of P(X < x), P(X = x), P(X > x), and the density of the continuous part at x.

    The arrays have one shape, which for a family is `(rows, k, columns)`. What they hold for a
    missing cell does not matter.
    """

    below: Floats
    mass: Floats
    above: Floats
    density: Floats

    @classmethod
    def continuous(cls, below: Floats, above: Floats, density: Floats) -> "Tails":
        return cls(below, np.full(below.shape, -np.inf), above, density)

    @classmethod
    def discrete(cls, below: Floats, mass: Floats, above: Floats) -> "Tails":
        return cls(below, mass, above, np.full(below.shape, -np.inf))

    def mapped(self, function: Callable[[Floats], Floats]) -> "Tails":
        """With the function applied to each of the four arrays."""
        return Tails._make(map(function, self))


def log_sum(logs: Floats, axis: int) -> Floats:
    """log(sum(exp(logs))), which is -inf where all terms are."""
    top = logs.max(axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    total: Floats = np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)
    return total


def assembled(shape: tuple[int, ...], pieces: Iterable[tuple[Any, Tails]]) -> Tails:
    """Put together the tails of some components or columns, each at its index in the whole."""
    whole = Tails._make(np.empty((4, *shape)))
    for index, piece in pieces:
        for target, values in zip(whole, piece, strict=True):
            target[index] = values
    return whole


def of_mixture(log_weights: Floats, components: Tails, x: Array, order: list[int]) -> Tails:
    """The tails of a mixture, from those of its components, whose axis is the last but one.

    `log_weights` are the probabilities of the components before any cell of the row is seen. Each
    observed column updates them by Bayes' rule for the next. `x` is `(rows, columns)`.
    """
    shape = components.below.shape
    logs, pieces = np.broadcast_to(log_weights, shape[:-1]), []
    for j in order:
        joint = Tails._make(logs + values[..., j] for values in components)
        total = joint.mapped(lambda values: log_sum(values, -1))
        pieces.append((np.s_[..., j], total))
        if j != order[-1]:
            # A value that has positive probability outweighs any density.
            is_atom = total.mass[..., None] > -np.inf
            evidence = np.where(is_atom, total.mass[..., None], total.density[..., None])
            is_seen = ~np.isnan(x[:, j]).reshape(-1, *[1] * (logs.ndim - 1))
            posterior = np.where(is_atom, joint.mass, joint.density) - evidence
            logs = np.where(is_seen & np.isfinite(evidence), posterior, logs)
    return assembled((*shape[:-2], shape[-1]), pieces)


def of_scipy(distribution: Any, x: Floats) -> Tails:
    """From a frozen SciPy distribution of one variable, whose parameters broadcast against x.

    Where a tail probability underflows, it is taken as that of an exponential or geometric tail
    with the same slope at x. The error in a residual, which is beyond 37 there, is tiny.
    """
    if hasattr(distribution, "logpmf"):
        return _of_counts(distribution, x)
    below, above = np.log(distribution.cdf(x)), np.log(distribution.sf(x))
    density = np.where(np.isinf(x), -np.inf, distribution.logpdf(x))
    for tail, inwards in (below, 1), (above, -1):
        if (is_far := (tail < _UNDERFLOW) & np.isfinite(density)).any():
            low, high = distribution.support()
            step = _STEP * np.minimum(abs(x), np.minimum(x - low, high - x))
            slope = (distribution.logpdf(x + inwards * step) - density) / step
            np.copyto(tail, density - np.log(slope), where=is_far & (slope > 0))
    return Tails.continuous(below, above, density)


def _of_counts(distribution: Any, x: Floats) -> Tails:
    before, after = np.ceil(x) - 1, np.floor(x) + 1
    below, above = np.log(distribution.cdf(before)), np.log(distribution.sf(after - 1))
    for tail, first, outwards in (below, before, -1), (above, after, 1):
        if (is_far := (tail < _UNDERFLOW) & np.isfinite(x)).any():
            nearest = distribution.logpmf(first)
            ratio = distribution.logpmf(first + outwards) - nearest
            np.copyto(tail, nearest - np.log(-np.expm1(ratio)), where=is_far & (ratio < 0))
    return Tails.discrete(below, np.where(np.isinf(x), -np.inf, distribution.logpmf(x)), above)


def of_users_family(family: Any, params: Params, x: Floats) -> Tails:
    """From its `distribution`, one component at a time. Its columns are independent."""
    k, pieces = len(next(iter(params.values()))), []
    for c in range(k):
        distribution = custom.distribution(family, custom.component(params, c))
        if not hasattr(distribution, "ppf"):
            raise ValueError(
                f"residuals need the distribution function of each column, but the distribution "
                f"of {family!r} is of several variables: check the fit by `model.sample` instead"
            )
        pieces.append((np.s_[:, c], of_scipy(distribution, x)))
    return assembled((len(x), k, x.shape[1]), pieces)


def of_normal(z: Floats, deviation: Floats) -> Tails:
    """From standardised values and their standard deviations."""
    density = -0.5 * (z * z + np.log(2 * np.pi)) - np.log(deviation)
    return Tails.continuous(special.log_ndtr(z), special.log_ndtr(-z), density)


def whitened(
    errors: Floats, covariances: Callable[[Any], Floats], order: list[int]
) -> tuple[Floats, Floats]:
    """Standardise normal errors `(rows, k, d)`, each given the row's earlier observed ones.

    With the covariance matrix `L L'` of the observed errors e, the result is `inverse(L) e` and the
    diagonal of L: the conditional standard deviations. A missing error is NaN, and gives zero.
    `covariances(rows)` gives the matrices of those rows, with a first axis of one if all share it.
    """
    errors, (_, k, d) = errors[..., order], errors.shape
    is_seen, z, deviations = ~np.isnan(errors[:, :1]), *np.empty((2, *errors.shape))
    is_complete = every(is_seen[:, 0])
    is_shared = len(covariances(slice(2))) == 1
    together = np.flatnonzero(is_complete & is_shared)
    apart, step = np.flatnonzero(~(is_complete & is_shared)), _VALUES_AT_ONCE // (k * d * d) + 1
    for rows in filter(len, [together, *np.split(apart, range(step, len(apart), step))]):
        matrices = covariances(rows)[..., order, :][..., order]
        if not is_complete[rows].all():
            both = is_seen[rows][..., None] & is_seen[rows][..., None, :]
            matrices = np.where(both, matrices, np.eye(d))
        root, solved = np.linalg.cholesky(matrices), np.where(is_seen[rows], errors[rows], 0)
        for j in range(d):
            solved[..., j] -= np.einsum("...i,...i->...", root[..., j, :j], solved[..., :j])
            solved[..., j] /= root[..., j, j]
        z[rows], deviations[rows] = solved, root.diagonal(axis1=-2, axis2=-1)
    places = np.argsort(order)
    return z[..., places], deviations[..., places]


def sums_before(values: Floats, order: list[int]) -> Floats:
    """Along the last axis: for each column, the sum over those that come earlier in the order."""
    sums = np.zeros(values.shape)
    sums[..., order[1:]] = values[..., order[:-1]].cumsum(axis=-1)
    return sums
