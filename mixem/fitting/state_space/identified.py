"""How many of a state space's free parameters the data can tell apart.

A change of the states' basis leaves the distribution as it is, and so do some changes of their
disturbances' covariance. The count is the rank of the scores of some arbitrary series, at a model
that has the same held coefficients and is otherwise in general position.
"""

from typing import Any, NamedTuple

import numpy as np

from mixem._kernels.state_space.state_map import rescaled
from mixem._support import interruptible
from mixem._support.types import Floats, Mask, Random
from mixem.data.sample import Sample
from mixem.fitting.state_space.constraints import linear_entries
from mixem.models.constraints import Constraints
from mixem.models.state_series import StateSeries
from mixem.models.state_space import COVARIANCES, StateSpace

COEFFICIENTS = ("transition", "observation", "initial_mean")
_MOST_ENTRIES = 1500  # beyond which the rank takes seconds, and only the basis is taken off


class Sums(NamedTuple):
    """Of one regression, as in _kernels/state_space/kalman.pxd, with a leading axis."""

    gradient: Floats
    excess: Floats
    information: Floats
    products: Floats


def sums_of(results: Floats, m: int, d: int) -> list[Sums]:
    """Views of the smoother's results."""
    found, end = [], 1
    for n, p in (m, m), (d, m), (m, 1):
        parts = []
        for rows, columns in (n, p), (n, n), (n, n), (p, p):
            parts.append(results[:, end : (end := end + rows * columns)].reshape(-1, rows, columns))
        found.append(Sums(*parts))
    return found


def _balanced(model: StateSpace, held: Mask) -> Floats:
    """Its theta, in the units that take the held coefficients nearest to 1 in logarithms."""
    if model._by_row or any(model._widths):  # which fix the units too
        return model._theta.copy()
    m, params, masks = model._m, model.params, model._layout.params(held)
    links = np.vstack([params[name] * masks[name] for name in COEFFICIENTS[:2]])
    to, source = links.nonzero()
    unit = np.eye(len(links))
    logs = interruptible.lstsq(unit[source] - unit[to], np.log(abs(links[to, source])), None)[0]
    return rescaled(model._theta, m, np.exp(logs))


def _general(model: StateSpace, held: Mask, rng: Random) -> Floats:
    theta, m = _balanced(model, held), model._m
    params, masks = model._layout.params(theta), model._layout.params(held)
    for name, own in params.items():
        drawn = rng.normal(size=own.shape)
        if name == "transition":  # near a rotation, so that no state dies out within the series
            drawn = 0.9 * np.linalg.qr(drawn)[0] + 0.05 * drawn / np.sqrt(m)
        if name in COVARIANCES:
            is_zero = masks[name] & (own == 0)
            is_zero |= is_zero.diagonal() | is_zero.diagonal()[:, None]
            drawn = np.diag(rng.uniform(1, 2, len(own))) + np.tanh(drawn + drawn.T) / (2 * len(own))
            own[:] = np.where(is_zero, 0, drawn)
        else:
            own[:] = np.where(masks[name] & ((own == 0) | (name != "initial_mean")), own, drawn)
    if not model._by_row:  # whose arbitrary rows might not determine a diffuse state
        diffuse = np.flatnonzero(model._is_diffuse)
        params["initial_covariance"][diffuse, diffuse] = np.inf
    return theta


def _rank(scores: Floats) -> int:
    sizes = np.linalg.norm(scores, axis=0)
    scores = scores[:, sizes > 0] / sizes[sizes > 0]
    return int((interruptible.svd(scores, compute_uv=False) > 1e-9).sum()) if scores.size else 0


def useful_length(m: int, longest: Any) -> Any:
    """Longer series tell of no more parameters."""
    return np.minimum(4 * m + 4, longest)


def count_identified(
    model: StateSpace, held: Mask, untold: Mask, longest: int, equal: Constraints | None
) -> int:
    """Apart from the `untold` entries. Short series tell of fewer."""
    layout, m, d, free = model._layout, model._m, model._d, model._distinct(~held)
    unknown = free & untold
    if free.sum() > _MOST_ENTRIES or model._structure is not None:
        has_basis = any(layout.view(held, name).any() for name in COEFFICIENTS[:2])
        n_lost = m * m * (not has_basis) + (0 if equal is None else equal.n_lost)
        return int((free & ~unknown).sum()) - n_lost
    rng, count = np.random.default_rng(0), int(free.sum()) + 20
    n = count * (length := int(useful_length(m, longest)))
    x, theta = rng.normal(size=(n, d)), _general(model, held, rng)
    inputs = rng.normal(size=(n, max(model._widths))) if any(model._widths) else None
    places = None
    if model._by_row:
        places = rng.integers(len(next(iter(model._by_row.values()))), size=n)
    sample = Sample(x, covariates=inputs, sequence=np.arange(count).repeat(length))
    series = StateSeries(model._with(_covariates=None), sample, places=places)
    series.linear = linear = linear_entries(model, held)
    groups = [] if equal is None else [equal.groups == g + 1 for g in range(equal.groups.max())]
    for members in groups:
        theta[members] = theta[members][0]
    results = series.run(theta, m, "statistics", by_series=True)
    scores = layout.params(whole := np.zeros((count, layout.size)))
    for a, b, sums in zip(COEFFICIENTS, COVARIANCES, sums_of(results, m, d), strict=True):
        scores[a][:], scores[b][:] = sums.gradient.reshape(scores[a].shape), sums.excess
    if linear is not None:
        whole[:, linear] = results[:, -len(linear) * (len(linear) + 1) : -(len(linear) ** 2)]
    for members in groups:
        whole[:, members] = whole[:, members].sum(axis=1, keepdims=True)
    return _rank(whole[:, free]) - _rank(whole[:, unknown])
