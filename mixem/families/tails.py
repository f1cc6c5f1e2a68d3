"""Log tail probabilities of observed values, from which quantile residuals are computed.

A family's `_tails` method gives them for each row, component and column, conditional on the columns
that come earlier in a given order (Rosenblatt 1952). Most families need only one of the functions
here.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mixem._support.numerics import every, special
from mixem._support.types import Array, Floats, Params
from mixem.families import custom

_UNDERFLOW = -690.0  # a log-probability below which underflow is about to cost digits
_STEP = 1e-6  # the finite-difference step, relative to the distance from zero or the support's end
_VALUES_AT_ONCE = 1 << 20  # the most matrix entries that `whitened` holds at one time


class Tails(NamedTuple):
    """The logs of P(X < x), P(X = x), P(X > x), and of the density of the continuous part at x.

    The arrays have one shape, which for a family is `(rows, k, columns)`. Their values at missing
    entries are arbitrary.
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
        """Return the Tails that result from applying the function to each of the four arrays."""
        return Tails._make(map(function, self))


def log_sum(logs: Floats, axis: int) -> Floats:
    """Return log(sum(exp(logs))) along an axis, without overflow. It is -inf if all terms are."""
    top = logs.max(axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    total: Floats = np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)
    return total


def assembled(shape: tuple[int, ...], pieces: Iterable[tuple[Any, Tails]]) -> Tails:
    """Combine the tails of some components or columns into arrays of the given shape. Each piece is
    an index into those arrays, and the Tails that go there."""
    whole = Tails._make(np.empty((4, *shape)))
    for index, piece in pieces:
        for target, values in zip(whole, piece, strict=True):
            target[index] = values
    return whole


def of_mixture(log_weights: Floats, components: Tails, x: Array, order: list[int]) -> Tails:
    """Return the tails of a mixture, from those of its components, whose axis is the second last.

    `log_weights` are the log-probabilities of the components before any entry of the row is
    observed. Each observed column updates them by Bayes' rule for the next column in `order`. `x`
    is `(rows, columns)`.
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
    """Return the log tail probabilities of x under a frozen SciPy distribution of one variable,
    whose parameters broadcast against x.

    Where a tail probability underflows, it is taken as that of an exponential or geometric tail
    with the same slope at x: f(x) / abs(d log f / dx) for a density f. The residual is beyond 37
    there, and its error is tiny.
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
    """Return the log tail probabilities of x under a discrete SciPy distribution.

    A tail that underflows is taken as geometric: p / (1 - r), where p is the probability of its
    first count and r the ratio of the next probability to p.
    """
    before, after = np.ceil(x) - 1, np.floor(x) + 1
    below, above = np.log(distribution.cdf(before)), np.log(distribution.sf(after - 1))
    for tail, first, outwards in (below, before, -1), (above, after, 1):
        if (is_far := (tail < _UNDERFLOW) & np.isfinite(x)).any():
            nearest = distribution.logpmf(first)
            ratio = distribution.logpmf(first + outwards) - nearest
            np.copyto(tail, nearest - np.log(-np.expm1(ratio)), where=is_far & (ratio < 0))
    return Tails.discrete(below, np.where(np.isinf(x), -np.inf, distribution.logpmf(x)), above)


def of_users_family(family: Any, params: Params, x: Floats) -> Tails:
    """Return the log tail probabilities under a user-defined family, from its `distribution` for
    each component. The columns are taken to be independent."""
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
    """Return normal log tail probabilities, from standardised values z and standard deviations."""
    density = -0.5 * (z * z + np.log(2 * np.pi)) - np.log(deviation)
    return Tails.continuous(special.log_ndtr(z), special.log_ndtr(-z), density)


def whitened(
    errors: Floats, covariances: Callable[[Any], Floats], order: list[int]
) -> tuple[Floats, Floats]:
    """Standardise normal errors `(rows, k, d)`, each conditional on the row's earlier observed
    errors.

    If the observed errors e have the covariance matrix `L L'`, the result is `inverse(L) e` and the
    diagonal of L, which holds the conditional standard deviations. A missing error is NaN, and
    gives zero. `covariances(rows)` returns the matrices of those rows, with a first axis of length
    one if all rows share them.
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
    """Return, for each column of the last axis, the sum over the columns before it in `order`."""
    sums = np.zeros(values.shape)
    sums[..., order[1:]] = values[..., order[:-1]].cumsum(axis=-1)
    return sums
