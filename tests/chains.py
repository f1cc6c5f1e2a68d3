"""Hidden Markov chains in plain NumPy: by enumeration of all paths, and by recursions in logs."""

from itertools import product

import numpy as np
from scipy.special import logsumexp
from scipy_families import log_joint

import mixem

MOVES = np.array([[0.85, 0.15], [0.25, 0.75]])


def chain_of(model, transition=MOVES):
    return mixem.HiddenMarkov(model.family, model.weights, transition, **model.params)


def log_densities(model, sample):
    even = mixem.Mixture(model.family, np.full(model.k, 1 / model.k), **model.params)
    blank = np.isnan(sample.x).all(axis=1, keepdims=True)
    logs = log_joint(even, sample) + np.log(model.k)
    if sample.label is not None:
        return np.where(blank, np.where(np.isinf(logs), logs, 0), logs)
    return np.where(blank, 0, logs)


def series_of(sample):
    keys = np.zeros(len(sample)) if sample.sequence is None else sample.sequence
    return [np.flatnonzero(keys == key) for key in dict.fromkeys(keys.tolist())]


@np.errstate(divide="ignore")
def path_density(logs, initial, transition, path):
    moves = np.log(transition[path[:-1], path[1:]]).sum()
    return np.log(initial[path[0]]) + moves + logs[np.arange(len(path)), path].sum()


def enumerated(logs, initial, transition):
    """The log-likelihood, the posteriors, the transitions' counts, and the best path's density."""
    n, k = logs.shape
    paths = np.array(list(product(range(k), repeat=n)))
    joint = np.array([path_density(logs, initial, transition, path) for path in paths])
    chances, states = np.exp(joint - logsumexp(joint)), np.eye(k)[paths]
    counts = np.einsum("p,pti,ptj->ij", chances, states[:, :-1], states[:, 1:])
    return logsumexp(joint), np.tensordot(chances, states, 1), counts, joint.max()


@np.errstate(divide="ignore", invalid="ignore")
def forward(logs, initial, transition):
    """Each row's log-density given the earlier ones, and the logs of the filtered states."""
    ahead, moves, filtered = np.log(initial), np.log(transition), np.empty(logs.shape)
    by_row = np.empty(len(logs))
    for t, each in enumerate(logs):
        by_row[t] = np.logaddexp.reduce(ahead + each)
        filtered[t] = ahead + each - by_row[t]
        ahead = np.logaddexp.reduce(filtered[t][:, None] + moves)
    return by_row, filtered


@np.errstate(divide="ignore", invalid="ignore")
def recursed(logs, initial, transition):
    """The same as `enumerated`."""
    by_row, filtered = forward(logs, initial, transition)
    moves, later, counts = np.log(transition), np.zeros(logs.shape), np.zeros(transition.shape)
    for t in range(len(logs) - 1, 0, -1):
        onward = moves + logs[t] + later[t] - by_row[t]
        later[t - 1] = np.logaddexp.reduce(onward, axis=1)
        counts += np.exp(filtered[t - 1][:, None] + onward)
    best = np.log(initial) + logs[0]
    for each in logs[1:]:
        best = (best[:, None] + moves).max(axis=0) + each
    return by_row.sum(), np.exp(filtered + later), counts, best.max()


def log_likelihood(model, sample):
    logs = log_densities(model, sample)
    return sum(
        sample._weights[rows[0]] * forward(logs[rows], model.initial, model.transition)[0].sum()
        for rows in series_of(sample)
        if sample._weights[rows[0]]
    )
