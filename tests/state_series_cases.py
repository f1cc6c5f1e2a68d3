"""Simulated series with inputs, and central differences."""

import numpy as np

from mixem import Sample, StateSpace


def gradient_of(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]) / (2 * step)


def seasonal(seed, n=120):
    """A level, a season of four rows, a noisy covariate and a step."""
    rng = np.random.default_rng(seed)
    inputs = np.c_[rng.normal(size=n), np.arange(n) >= n // 2]
    season = 0.4 * rng.normal(size=(n // 4, 4)).cumsum(axis=0).ravel()
    y = rng.normal(size=n).cumsum() / 2 + season + inputs @ [2, -3] + rng.normal(size=n)
    return y, inputs


def shared_trend(seed, n=40):
    """Three columns that see one drifting level, with one variance and two equal offsets.

    Returns a Sample, the options of its fit, the params of five free numbers, and their truth.
    """

    def build(free):
        return StateSpace(
            transition=1, observation=np.ones((3, 1)), state_covariance=free[0] ** 2,
            noise_covariance=free[1] ** 2 * np.eye(3), initial_mean=free[2], initial_covariance=0,
            state_coef=free[3], observation_coef=[[0], [free[4]], [free[4]]],
        ).params  # fmt: skip

    truth = np.array([0.5, 0.7, 6, 0.2, 1])
    x = StateSpace(**build(truth)).sample(n, seed, covariates=np.ones(n))[0]
    x[np.random.default_rng(seed).random(x.shape) < 0.2] = np.nan
    options = {
        "init": StateSpace(**build([1, 1, 0, 0, 0])),
        "fixed": dict.fromkeys(["transition", "observation", "initial_covariance"], True)
        | {"noise_covariance": ~np.eye(3, dtype=bool), "observation_coef": np.eye(3, 1) > 0},
        "equal": {"noise_covariance": np.eye(3, dtype=int), "observation_coef": [0, 1, 1]},
    }
    return Sample(x, covariates=np.ones(n)), options, build, truth
