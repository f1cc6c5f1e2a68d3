"""Starting values for a state space, from the data.

The first starts come from canonical correlations between the past and the future (Larimore 1990).
The combinations of past rows that best predict the next rows serve as the state, and regressions on
that state give the matrices. Further starts have random values in the free entries.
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
_DRAWS = 16  # candidates for each start whose transition matrix has some fixed entries
_MOST_WINDOWS = 20_000
_RIDGE = 1e-3  # as a fraction of a variance, so that no start has a zero variance
# The window lengths to try, as rows beyond the fewest that determine the state. Noisy data need a
# long past, and short series a short one.
_MORE_ROWS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 24)
# Short series have the most local optima, and starts cost least there. In 27 real fits, 1, 4 and 8
# starts matched the best of all 14 in 12, 20 and 22 fits. So each _ROWS_TO_THIN rows widen the
# stride through _MORE_ROWS by one, until four starts are left.
_ROWS_TO_THIN = 1000


def _filled(series: Series) -> Floats:
    """Return the observations with missing values filled in by linear interpolation."""
    x, rows = series.x.copy(), np.arange(len(series.x))
    for column in x.T:
        if (missing := np.isnan(column)).any():
            column[missing] = np.interp(rows[missing], rows[~missing], column[~missing])
    return x


def _whitener(rows: Floats) -> Floats:
    """Return a matrix that whitens the rows: the inverse root of their second
    moments, with a ridge.

    The moments are about zero, since the model has no intercept. A mean becomes a constant state.
    """
    products = rows.T @ rows / len(rows)
    variances = np.maximum(rows.var(axis=0), 1e-10 * products.diagonal()) + 1e-300
    return root_of(spanned_inverse(products + np.diag(_RIDGE * variances))[0])


def _regression(targets: Floats, states: Floats) -> tuple[Floats, Floats]:
    """Regress `targets` on `states` by least squares, and return the coefficients and the residual
    covariance, with a ridge added to its diagonal."""
    coefficients = targets.T @ states @ spanned_inverse(states.T @ states)[0]
    residuals = targets - states @ coefficients.T
    covariance = residuals.T @ residuals / len(residuals)
    least = np.maximum(covariance.diagonal(), 1e-10 * (targets**2).mean(axis=0) + 1e-100)
    return coefficients, covariance + np.diag(10 * _RIDGE * least)


def _from_windows(x: Floats, series: Series, rows: Indices, m: int, length: int) -> Floats:
    """Return a starting parameter vector with m states, from the canonical correlations between
    past and future windows of `length` rows.

    The future windows begin at `rows`, each of which has a whole window on both sides within its
    series.
    """

    def window(firsts: Indices) -> Floats:
        found: Floats = x[(firsts[:, None] + np.arange(length)).clip(0, len(x) - 1)]
        return found.reshape(len(firsts), -1)

    past, future = window(rows - length), window(rows)
    before, after = _whitener(past), _whitener(future)
    axes = interruptible.svd((past @ before).T @ (future @ after))[0]
    to_state = before @ axes[:, :m]
    states = past @ to_state
    transition, disturbance = _regression(window(rows - length + 1) @ to_state, states)
    transition /= max(1, abs(np.linalg.eigvals(transition)).max())
    # The state at a row includes that row's observation, so its prediction error gives the noise.
    observation, noise = _regression(x[rows], states)
    first = (window(series.bounds[:-1]) @ to_state).mean(axis=0)
    params = {
        "transition": transition, "observation": observation, "state_covariance": disturbance,
        "noise_covariance": noise / 2, "initial_mean": first,
        "initial_covariance": lead_in(transition, disturbance) + np.diag(states.var(axis=0)),
    }  # fmt: skip
    return state_layout(m, x.shape[1]).join(np.zeros(0), params)


def structural_start(structure: Structure, sample: Sample) -> StateSpace:
    """Return the starting StateSpace for a structural model with a trend and perhaps a season.

    Its variances are fixed fractions of the variance of the series' first differences.
    """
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
    """Return subspace starts with m states: one parameter vector for each window length that fits.

    The effect of any inputs is removed first, by least squares.
    """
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
    """Return a random transition matrix for each target spectral radius in `radii`.

    Entries that are not free keep their `given` values, and `scales` are the states' units. If some
    entries are fixed, several matrices are drawn. Of those within the radius, the one with the
    largest sum of absolute eigenvalues is kept, since the optima that are hardest to find have
    persistent cycles.
    """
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
    """Draw log-uniform values from `low` to `high`, stratified along the first axis so that a few
    draws cover the range."""
    strata = rng.random(shape).argsort(axis=0)
    return low * (high / low) ** (strata / max(shape[0] - 1, 1))


def random_starts(layout: Layout, theta: Floats, held: Mask, count: int) -> tuple[Floats, Mask]:
    """Return `count` random starts that keep the fixed entries of `theta`.

    Both `theta` and the starts have square roots for their covariances. Also return a mask of the
    roots' entries that were drawn, which scale with the data.

    A column's unit is the standard deviation of its one-step prediction from a known state. A
    state's unit is the change in it that moves the next m rows by one such unit.
    """
    rng, starts, scalable = (
        np.random.default_rng(0),
        np.tile(theta, (count, 1)),
        np.zeros_like(held),
    )
    transition, loadings, state_root, noise_root = (layout.view(theta, name) for name in _DRAWN)
    columns = column_units(layout, theta)
    seen, information = loadings / columns[:, None], np.zeros(len(state_root))
    for _ in state_root:
        seen, information = seen @ transition, information + (seen**2).sum(axis=0)
    states = np.where(information > 0, information, 1) ** -0.5
    is_free, decay = ~layout.view(held, "transition"), _log_uniform(rng, 0.005, 0.5, (count,))
    layout.view(starts, "transition")[:] = _stable_transitions(
        rng, transition, is_free, states, 1 - decay
    )
    views = layout.view(starts, "observation")[1::2]
    draws = rng.normal(size=views.shape) * columns[:, None] / states / np.sqrt(loadings.size)
    views[:] = np.where(layout.view(held, "observation"), loadings, draws)
    for name, root, units, low in (
        ("state_covariance", state_root, states, 0.02),
        ("noise_covariance", noise_root, columns, 0.2),
    ):  # fmt: skip
        # Scaling a root's rows keeps the zeros of its covariance, but no other fixed entry.
        covariance, is_held = root @ root.T, layout.view(held, name)
        deviations = np.sqrt(covariance.diagonal())
        is_fixed = is_held & (abs(covariance) > 1e-8 * np.outer(deviations, deviations))
        rows = ~is_fixed.any(axis=1) & (deviations > 0)
        wanted = units * _log_uniform(rng, low, 1, (count, len(root)))
        if root is state_root and is_free.any():  # a persistent state needs smaller disturbances
            wanted = np.sqrt(wanted * units * 2 * decay[:, None])
        layout.view(starts, name)[:, rows] *= (wanted[:, rows] / deviations[rows])[:, :, None]
        layout.view(scalable, name)[rows] = True
    return starts, scalable


def column_units(layout: Layout, theta: Floats) -> Floats:
    """Return each column's standard deviation given the previous state, or 1 where that is zero.

    That is sqrt(diag(H Q H' + R)), from the square roots of Q and R in `theta`.
    """
    _, loadings, state_root, noise_root = (layout.view(theta, name) for name in _DRAWN)
    variances = ((loadings @ state_root) ** 2).sum(axis=-1) + (noise_root**2).sum(axis=-1)
    return np.sqrt(np.where(variances > 0, variances, 1))
