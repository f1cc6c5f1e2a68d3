"""Simulation of series from a state space model."""

import numpy as np

from mixem._support.gram import root_of
from mixem._support.types import Floats, Params, Random


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each row's vector by a matrix, which is either common or given for each row."""
    return vectors @ matrices.T if matrices.ndim == 2 else (matrices @ vectors[..., None])[..., 0]


def with_covariance(covariances: Floats, shocks: Floats) -> Floats:
    """Transform standard normal `shocks` to a covariance that is common or given by row."""
    return times(root_of(covariances), shocks)


def drawn_series(
    params: Params, count: int, n: int, rng: Random, inputs: Floats | None, is_continued: bool
) -> tuple[Floats, Floats]:
    """Simulate `count` series `(count, n, d)` from a state space, and return them with their
    states.

    A diffuse state starts at its initial mean.
    """
    transition, observation = params["transition"], params["observation"]
    d, m = observation.shape[-2:]
    shocks, errors = np.split(rng.standard_normal((count, n, m + d)), [m], 2)
    states = with_covariance(params["state_covariance"], shocks)
    first = np.nan_to_num(params["initial_covariance"], posinf=0)
    states[:, :1] = params["initial_mean"] + with_covariance(first, shocks[:, :1])
    if inputs is not None and "state_coef" in params:
        driven = slice(0 if is_continued else 1, None)
        states[:, driven] += times(params["state_coef"], inputs[:, driven])
    if transition.ndim > 2:
        for row in range(1, n):
            states[:, row] += times(transition[row], states[:, row - 1])
    else:  # prefix sums by doubling: each state gets the disturbances of 1, 2, 4, ... earlier rows
        power, lag = transition, 1
        while lag < n and power.any():
            states[:, lag:] += times(power, states[:, :-lag])
            power, lag = np.where(abs(power := power @ power) > 1e-100, power, 0), 2 * lag
    x = times(observation, states) + with_covariance(params["noise_covariance"], errors)
    if inputs is not None and "observation_coef" in params:
        x += times(params["observation_coef"], inputs)
    return x, states
