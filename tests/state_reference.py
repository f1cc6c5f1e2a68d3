"""A state space with inputs, matrices by row and a diffuse start, as one normal vector."""

import numpy as np
from scipy import linalg
from state_spaces import random_space

from mixem import Sample, StateSpace

BY_ROW = ("transition", "observation", "state_covariance", "noise_covariance")


def joint(params, n, inputs=None, known=None):
    """The states and then the rows are mean + design @ b + Normal(0, covariance). b is flat."""
    d, m = params["observation"].shape[-2:]
    moves, views, disturbances, noise = (
        np.broadcast_to(params[name], (n, *params[name].shape[-2:])) for name in BY_ROW
    )
    inputs = np.zeros((n, 1)) if inputs is None else inputs
    drift = inputs @ params.get("state_coef", np.zeros((m, inputs.shape[1]))).T
    shift = inputs @ params.get("observation_coef", np.zeros((d, inputs.shape[1]))).T
    drift[0], first = params["initial_mean"], params["initial_covariance"]
    system = np.eye(n * m)
    for t in range(1, n):
        system[t * m : (t + 1) * m, (t - 1) * m : t * m] = -moves[t]
    paths = np.linalg.inv(system)
    paths = np.vstack([paths, linalg.block_diag(*views) @ paths])
    shocks = linalg.block_diag(np.nan_to_num(first, posinf=0), *disturbances[1:])
    covariance = paths @ shocks @ paths.T
    covariance[n * m :, n * m :] += linalg.block_diag(*(noise + (0 if known is None else known)))
    mean = paths @ drift.ravel() + np.r_[np.zeros(n * m), shift.ravel()]
    return mean, paths[:, np.flatnonzero(np.isinf(first.diagonal()))], covariance


def conditioned(params, x, inputs=None, known=None):
    """The diffuse log-likelihood, and the mean and covariance of `joint` given the rows."""
    mean, design, covariance = joint(params, len(x), inputs, known)
    seen = len(mean) - x.size + np.flatnonzero(~np.isnan(x))
    precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
    errors, information = x[~np.isnan(x)] - mean[seen], design[seen].T @ precision @ design[seen]
    offset = np.linalg.solve(information, design[seen].T @ precision @ errors)
    errors, gain = errors - design[seen] @ offset, covariance[:, seen] @ precision
    logs = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision / (2 * np.pi))[1]
    left = design - gain @ design[seen]
    covariance = covariance - gain @ covariance[seen] + left @ np.linalg.solve(information, left.T)
    mean = mean + design @ offset + gain @ errors
    return -(logs + errors @ precision @ errors) / 2, mean, covariance


def case(seed, m, d, features, n=25):
    """A model, a Sample from it with missing cells, and the arguments of `conditioned` for that."""
    rng, params = np.random.default_rng(seed), dict(random_space(seed, m, d).params)
    inputs = known = None
    if "inputs" in features:
        inputs = rng.normal([0, 1], size=(n, 2))
        params |= {
            "state_coef": rng.normal(size=(m, 2)),
            "observation_coef": rng.normal(size=(d, 2)),
        }
    if "diffuse" in features:
        is_diffuse = np.arange(m) != 1
        first = params["initial_covariance"] * np.outer(~is_diffuse, ~is_diffuse)
        params["initial_covariance"] = first + np.diag(np.where(is_diffuse, np.inf, 0))
    for name in BY_ROW:
        if name in features or "by_row" in features:
            params[name] = params[name] * rng.uniform(0.5, 1.2, (n, 1, 1))
    if "known" in features:
        root = rng.normal(size=(n, d, d))
        known = root @ root.swapaxes(1, 2) / d
    model = StateSpace(**params)
    x = model.sample(n, seed, covariates=inputs)[0]
    x[rng.random(x.shape) < 0.15] = x[:2] = np.nan
    sample = Sample(x, covariates=inputs, error_variance=known)
    if known is not None:
        known = known * ~(np.isnan(x)[:, None] | np.isnan(x)[..., None])
    return model, sample, (x, inputs, known)
