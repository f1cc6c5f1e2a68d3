"""The number of identifiable parameters of a state-space model.

A change of the state basis leaves the distribution unchanged, and so do some changes of the
disturbances' covariance. The count is the rank of the scores of some random series, at a model that
has the same fixed coefficients and is otherwise in general position.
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
# With more free entries than this, the rank takes seconds, so only the m^2 parameters of a change
# of basis are subtracted.
_MOST_ENTRIES = 1500


class Sums(NamedTuple):
    """The Kalman smoother's sums for one of the three regressions that make up a state space.

    Each has a leading batch axis. _kernels/state_space/kalman.pxd defines them.
    """

    gradient: Floats
    excess: Floats
    information: Floats
    products: Floats


def sums_of(results: Floats, m: int, d: int) -> list[Sums]:
    """Split the smoother's results into views of the Sums of the three regressions: the state
    transition, the observation, and the initial state. The model has m states and d columns."""
    found, end = [], 1
    for n, p in (m, m), (d, m), (m, 1):
        parts = []
        for rows, columns in (n, p), (n, n), (n, n), (p, p):
            parts.append(results[:, end : (end := end + rows * columns)].reshape(-1, rows, columns))
        found.append(Sums(*parts))
    return found


def _balanced(model: StateSpace, held: Mask) -> Floats:
    """Return the model's parameter vector, with the states and columns rescaled to bring the fixed
    nonzero coefficients nearest to 1 in size, by least squares on their logarithms."""
    if model._by_row or any(model._widths):  # those fix the units too
        return model._theta.copy()
    m, params, masks = model._m, model.params, model._layout.params(held)
    links = np.vstack([params[name] * masks[name] for name in COEFFICIENTS[:2]])
    to, source = links.nonzero()
    unit = np.eye(len(links))
    logs = interruptible.lstsq(unit[source] - unit[to], np.log(abs(links[to, source])), None)[0]
    return rescaled(model._theta, m, np.exp(logs))


def _general(model: StateSpace, held: Mask, rng: Random) -> Floats:
    """Return a random parameter vector in general position, for the rank of the scores.

    It keeps the model's fixed coefficients, after balancing, and its fixed zeros.
    """
    theta, m = _balanced(model, held), model._m
    params, masks = model._layout.params(theta), model._layout.params(held)
    for name, values in params.items():
        drawn = rng.normal(size=values.shape)
        if name == "transition":  # near a rotation, so that no state dies out within the series
            drawn = 0.9 * np.linalg.qr(drawn)[0] + 0.05 * drawn / np.sqrt(m)
        if name in COVARIANCES:
            is_zero = masks[name] & (values == 0)
            is_zero |= is_zero.diagonal() | is_zero.diagonal()[:, None]
            drawn = np.diag(rng.uniform(1, 2, len(values))) + np.tanh(drawn + drawn.T) / (
                2 * len(values)
            )
            values[:] = np.where(is_zero, 0, drawn)
        else:
            values[:] = np.where(
                masks[name] & ((values == 0) | (name != "initial_mean")), values, drawn
            )
    if not model._by_row:  # random time-varying matrices might not determine a diffuse state
        diffuse = np.flatnonzero(model._is_diffuse)
        params["initial_covariance"][diffuse, diffuse] = np.inf
    return theta


def _rank(scores: Floats) -> int:
    """Return the numerical rank of a matrix of scores, after scaling its columns to unit length."""
    sizes = np.linalg.norm(scores, axis=0)
    scores = scores[:, sizes > 0] / sizes[sizes > 0]
    return int((interruptible.svd(scores, compute_uv=False) > 1e-9).sum()) if scores.size else 0


def useful_length(m: int, longest: Any) -> Any:
    """Return the series length, at most `longest`, beyond which no more parameters of a model with
    m states become identifiable."""
    return np.minimum(4 * m + 4, longest)


def count_identified(
    model: StateSpace, held: Mask, excluded: Mask, longest: int, equal: Constraints | None
) -> int:
    """Return the number of identifiable free parameters of a state space.

    The `excluded` entries are free, but are not counted. `longest` is the length of the longest
    series, since short series identify fewer parameters.
    """
    layout, m, d, free = model._layout, model._m, model._d, model._distinct(~held)
    unknown = free & excluded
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
