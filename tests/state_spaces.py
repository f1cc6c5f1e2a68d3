"""State spaces for tests, and their rows as one normal vector."""

import numpy as np
from scipy import linalg, stats

from mixem import StateSpace

KNOWN = ["transition", "observation", "initial_mean", "initial_covariance"]


def random_space(seed, m, d, **changes):
    rng = np.random.default_rng(seed)

    def covariance(size):
        root = rng.normal(size=(size, size + 2))
        return root @ root.T / size

    transition = rng.normal(size=(m, m))
    params = {
        "transition": 0.85 * transition / abs(np.linalg.eigvals(transition)).max(),
        "observation": rng.normal(size=(d, m)),
        "state_covariance": covariance(m),
        "noise_covariance": covariance(d),
        "initial_mean": rng.normal(size=m),
        "initial_covariance": covariance(m),
    }
    return StateSpace(**params | changes)


def level(moves=5000, noise=5000, mean=1000, first=1e6):
    return StateSpace(
        transition=1, observation=1, state_covariance=moves, noise_covariance=noise,
        initial_mean=mean, initial_covariance=first,
    )  # fmt: skip


def in_units(model, states, columns):
    transition, view, moves, noise, mean, first = model.params.values()
    s, c, back = np.diag(states), np.diag(columns), np.diag(1 / np.asarray(states))
    return StateSpace(
        transition=s @ transition @ back, observation=c @ view @ back,
        state_covariance=s @ moves @ s, noise_covariance=c @ noise @ c, initial_mean=s @ mean,
        initial_covariance=s @ first @ s,
    )  # fmt: skip


def structural(kind, first, noise=0.2):
    """A level with a slope, a season or a known drift, whose first state is vague."""
    transition, view, moves, is_vague = {
        "slope": ([[1, 1], [0, 1]], [1, 0], [1, 0.1], [1, 1]),
        "drift": ([[1, 1, 1], [0, 1, 0], [0, 0, 1]], [1, 0, 0], [1, 0, 0.1], [1, 0, 1]),
        "season": (
            linalg.block_diag(1, [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]), [1, 1, 0, 0],
            [1, 0.1, 0, 0], [1, 1, 1, 1],
        ),
    }[kind]  # fmt: skip
    return StateSpace(
        transition=transition, observation=[view], state_covariance=np.diag(moves),
        noise_covariance=noise, initial_mean=np.zeros(len(view)),
        initial_covariance=first * np.diag(is_vague),
    )  # fmt: skip


def with_gaps(x, share, seed=0):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)


def joint(model, n):
    """The mean and covariance of all states, and then all cells."""
    transition, view, moves, noise, mean, first = model.params.values()
    m = len(mean)
    carry = np.linalg.inv(np.eye(n * m) - np.kron(np.eye(n, k=-1), transition))
    both = np.vstack([carry, np.kron(np.eye(n), view) @ carry])
    covariance = both @ linalg.block_diag(first, *[moves] * (n - 1)) @ both.T
    covariance[n * m :, n * m :] += np.kron(np.eye(n), noise)
    return both[:, :m] @ mean, covariance


def conditional(model, x):
    """The log-likelihood, and `joint` given the cells that are there."""
    mean, covariance = joint(model, len(x))
    seen = len(mean) - x.size + np.flatnonzero(~np.isnan(x))
    if not len(seen):
        return 0.0, mean, covariance
    values, block = x[~np.isnan(x)], covariance[np.ix_(seen, seen)]
    gain = np.linalg.solve(block, covariance[seen]).T
    log_likelihood = stats.multivariate_normal(mean[seen], block).logpdf(values)
    return log_likelihood, mean + gain @ (values - mean[seen]), covariance - gain @ covariance[seen]


def blocks(mean, covariance, first, n, size):
    """Each of n rows' part of them."""
    places = first + np.arange(n * size).reshape(n, size)
    return mean[places], covariance[places[:, :, None], places[:, None]]


def em_update(model, series):
    """From the second moments of states and cells."""
    d, m = model.params["observation"].shape
    moves, rows, firsts = [], [], []
    for x in series:
        _, mean, covariance = conditional(model, x)
        moments, n = covariance + np.outer(mean, mean), len(x)
        states, cells = np.arange(n * m).reshape(n, m), n * m + np.arange(n * d).reshape(n, d)
        moves += [moments[np.ix_(each, each)] for each in np.hstack([states[:-1], states[1:]])]
        rows += [moments[np.ix_(each, each)] for each in np.hstack([states, cells])]
        firsts.append((mean[:m], moments[:m, :m]))

    def regression(moments):
        coefficients = np.linalg.solve(moments[:m, :m], moments[:m, m:]).T
        return coefficients, moments[m:, m:] - coefficients @ moments[:m, m:]

    (transition, state), (view, noise) = (regression(np.mean(each, 0)) for each in (moves, rows))
    mean, square = (np.mean(each, 0) for each in zip(*firsts, strict=True))
    return [transition, view, state, noise, mean, square - np.outer(mean, mean)]


def in_statsmodels(model, x):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    transition, view, moves, noise, mean, first = (each.copy() for each in model.params.values())
    peer = KalmanSmoother(
        len(view), len(mean), design=view, obs_cov=noise, transition=transition, state_cov=moves,
        selection=np.eye(len(mean)), tolerance=0,
    )  # fmt: skip
    peer.bind(np.array(x))
    peer.initialize_known(mean, first)
    return peer
