"""Starts from the data, by canonical correlations between the past and the future (Larimore 1990).

The combinations of the last rows that best predict the next ones stand for the state. Regressions
on them give the matrices. Further starts have random values in the free entries.
"""

import numpy as np

from mixem._kernels.state_space.state_map import lead_in
from mixem._support import interruptible
from mixem._support.gram import root_of, spanned_inverse
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices, Mask, Random
from mixem.data.sample import Sample
from mixem.data.series import Series
from mixem.models.state_parameters import state_layout
from mixem.models.state_series import StateSeries
from mixem.models.state_space import StateSpace
from mixem.models.structural import Structure

_DRAWN = ("transition", "observation", "state_covariance", "noise_covariance")
_DRAWS = 16  # for each start whose transition has some fixed entries
_MOST_WINDOWS = 20_000
_RIDGE = 1e-3  # of a variance, so that no start lies where one is zero
# Rows beyond the fewest that determine the state. Noise needs a long past, and few rows a short
# one.
_MORE_ROWS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 24)
# Short series have the most local optima, and starts cost least there. Of 27 real fits, 1, 4 and 8
# starts reached the optimum of all 14 in 12, 20 and 22. Every so many rows thin them, down to four.
_ROWS_TO_THIN = 1000


def _filled(series: Series) -> Floats:
    """Gaps are bridged by straight lines."""
    x, rows = series.x.copy(), np.arange(len(series.x))
    for column in x.T:
        if (missing := np.isnan(column)).any():
            column[missing] = np.interp(rows[missing], rows[~missing], column[~missing])
    return x


def _whitener(rows: Floats) -> Floats:
    """No series has a constant, so this is about zero. A mean is then a state that stays."""
    products = rows.T @ rows / len(rows)
    spread = np.maximum(rows.var(axis=0), 1e-10 * products.diagonal()) + 1e-300
    return root_of(spanned_inverse(products + np.diag(_RIDGE * spread))[0])


def _regression(targets: Floats, states: Floats) -> tuple[Floats, Floats]:
    coefficients = targets.T @ states @ spanned_inverse(states.T @ states)[0]
    left = targets - states @ coefficients.T
    covariance = left.T @ left / len(left)
    least = np.maximum(covariance.diagonal(), 1e-10 * (targets**2).mean(axis=0) + 1e-100)
    return coefficients, covariance + np.diag(10 * _RIDGE * least)


def _from_windows(x: Floats, series: Series, rows: Indices, m: int, length: int) -> Floats:
    """`rows` have so many before them in their series, and so many from them on."""

    def window(firsts: Indices) -> Floats:
        found: Floats = x[(firsts[:, None] + np.arange(length)).clip(0, len(x) - 1)]
        return found.reshape(len(firsts), -1)

    past, future = window(rows - length), window(rows)
    before, after = _whitener(past), _whitener(future)
    axes = interruptible.svd((past @ before).T @ (future @ after))[0]
    to_state = before @ axes[:, :m]
    states = past @ to_state
    transition, moves = _regression(window(rows - length + 1) @ to_state, states)
    transition /= max(1, abs(np.linalg.eigvals(transition)).max())
    # The state of a row has seen that row, so that the noise is what its prediction leaves.
    observation, noise = _regression(x[rows], states)
    first = (window(series.bounds[:-1]) @ to_state).mean(axis=0)
    params = {
        "transition": transition, "observation": observation, "state_covariance": moves,
        "noise_covariance": noise / 2, "initial_mean": first,
        "initial_covariance": lead_in(transition, moves) + np.diag(states.var(axis=0)),
    }  # fmt: skip
    return state_layout(m, x.shape[1]).join(np.zeros(0), params)


def structural_start(structure: Structure, sample: Sample) -> StateSpace:
    """Its variances are shares of that of the changes from row to row."""
    if sample.x.shape[1] != 1:
        raise ValueError(
            f"trend is for one column, and x has {sample.x.shape[1]}: fit each with fit_many and "
            "Columns, or give a StateSpace as init"
        )
    values = sample.x[np.isfinite(sample.x[:, 0]) & (sample._weights > 0), 0].astype(float)
    scale = float(np.diff(values).var()) if len(values) > 2 else 0.0
    scale = scale if 0 < scale < np.inf else 1.0
    m, shares = len(structure.state_names), {"level": 0.1, "slope": 1e-4, "season": 0.01}
    coef = None
    if sample.covariates is not None:
        coef = np.zeros(len(sample._terms["covariates"].checked("covariates").sources()))
    return StateSpace(
        **structure.matrices(),
        state_covariance=scale * np.diag([shares.get(name, 0) for name in structure.state_names]),
        noise_covariance=0.2 * scale,
        initial_mean=np.eye(m)[0] * values[:1].sum(),
        initial_covariance=np.diag(np.full(m, np.inf)),
        observation_coef=coef,
    )._with(_structure=structure)


def subspace_starts(series: StateSeries, m: int) -> Floats:
    """A theta for each length of window that the rows allow. Any inputs are taken out first, by
    least squares."""
    x, coef = _filled(series), np.zeros(0)
    if series.inputs is not None:
        coef = _regression(x, series.inputs)[0]
        x -= series.inputs @ coef.T
    starts: list[Floats] = []
    place = np.arange(len(x)) - series.bounds[:-1].repeat(series.lengths)
    room = np.minimum(place, series.lengths.repeat(series.lengths) - place)
    fewest = -(-m // x.shape[1])
    for length in fewest + np.array(_MORE_ROWS[:: min(1 + len(x) // _ROWS_TO_THIN, 4)]):
        rows = np.flatnonzero(room >= length)
        if len(rows) > (3 * length * x.shape[1] if starts else m):
            starts.append(
                _from_windows(x, series, rows[:: -(-len(rows) // _MOST_WINDOWS)], m, length)
            )
    if not starts:
        raise ValueError(f"the series are too short to find a start for {m} states: give init")
    return np.hstack([starts, np.tile(coef.ravel(), (len(starts), 1))])


def _stable_transitions(
    rng: Random, given: Floats, is_free: Mask, scales: Floats, radii: Floats
) -> Floats:
    """One for each of the spectral `radii`, with random free entries. `scales` are the states'
    units. Of several draws, the one with the largest eigenvalues in all is kept, since the optima
    that are hardest to find have lasting cycles."""
    count, m = len(radii), len(given)
    if not is_free.any():
        return np.broadcast_to(given, (count, m, m))
    units = scales[:, None] / scales
    if is_free.all():  # rotations and reflections
        turns = np.linalg.qr(rng.normal(size=(count, m, m)))[0] * rng.choice([-1, 1], (count, 1, m))
        return np.asarray(turns * units * radii[:, None, None])
    held = np.where(is_free, 0, given)
    draws = held + is_free * units * rng.uniform(-2, 2, (count, _DRAWS, m, m)) / 2 ** rng.integers(
        m, size=(count, _DRAWS, 1, 1)
    )
    sizes = abs(np.linalg.eigvals(draws))
    excess = sizes.max(axis=2) - np.maximum(
        radii[:, None], abs(np.linalg.eigvals(held)).max() + 1e-6
    )
    best = np.where(excess <= 0, sizes.sum(axis=2), -excess).argmax(axis=1)
    return np.asarray(draws[np.arange(count), best])


def _log_uniform(rng: Random, low: float, high: float, shape: tuple[int, ...]) -> Floats:
    """Stratified along the first axis, so that few draws cover the range."""
    strata = rng.random(shape).argsort(axis=0)
    return low * (high / low) ** (strata / max(shape[0] - 1, 1))


def random_starts(layout: Layout, theta: Floats, held: Mask, count: int) -> tuple[Floats, Mask]:
    """Starts with the fixed entries of `theta`, which like them has roots for its covariances. The
    mask marks the entries of the roots that were drawn, and which scale with the data.

    A column's unit is the deviation of its one-step prediction from a known state. A state's unit
    is the change that moves the next m rows by one of theirs.
    """
    rng, starts, scalable = (
        np.random.default_rng(0),
        np.tile(theta, (count, 1)),
        np.zeros_like(held),
    )
    transition, view, moves, noise = (layout.view(theta, name) for name in _DRAWN)
    columns = column_units(layout, theta)
    seen, information = view / columns[:, None], np.zeros(len(moves))
    for _ in moves:
        seen, information = seen @ transition, information + (seen**2).sum(axis=0)
    states = np.where(information > 0, information, 1) ** -0.5
    is_free, decay = ~layout.view(held, "transition"), _log_uniform(rng, 0.005, 0.5, (count,))
    layout.view(starts, "transition")[:] = _stable_transitions(
        rng, transition, is_free, states, 1 - decay
    )
    views = layout.view(starts, "observation")[1::2]
    draws = rng.normal(size=views.shape) * columns[:, None] / states / np.sqrt(view.size)
    views[:] = np.where(layout.view(held, "observation"), view, draws)
    for name, root, units, low in (
        ("state_covariance", moves, states, 0.02), ("noise_covariance", noise, columns, 0.2),
    ):  # fmt: skip
        # Scaling a root's rows keeps the zeros of its covariance, but no other fixed entry.
        covariance, is_held = root @ root.T, layout.view(held, name)
        deviations = np.sqrt(covariance.diagonal())
        is_fixed = is_held & (abs(covariance) > 1e-8 * np.outer(deviations, deviations))
        rows = ~is_fixed.any(axis=1) & (deviations > 0)
        wanted = units * _log_uniform(rng, low, 1, (count, len(root)))
        if root is moves and is_free.any():  # a state that lasts needs smaller disturbances
            wanted = np.sqrt(wanted * units * 2 * decay[:, None])
        layout.view(starts, name)[:, rows] *= (wanted[:, rows] / deviations[rows])[:, :, None]
        layout.view(scalable, name)[rows] = True
    return starts, scalable


def column_units(layout: Layout, theta: Floats) -> Floats:
    """The deviation of each column given the last state, or one where that is zero."""
    _, view, moves, noise = (layout.view(theta, name) for name in _DRAWN)
    variances = ((view @ moves) ** 2).sum(axis=-1) + (noise**2).sum(axis=-1)
    return np.sqrt(np.where(variances > 0, variances, 1))
