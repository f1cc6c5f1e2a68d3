"""The observed information of a state space, from differences of its score."""

from typing import NamedTuple

import numpy as np

from mixem._support.gram import mirrored, spanning_rows
from mixem._support.types import Floats, Mask
from mixem.fitting.state_space.result import StateSpaceFit
from mixem.inference.tangent import check_size
from mixem.models.state_space import COVARIANCES, StateSpace, distinct

_SPACING = 1e-3  # in standard errors
_NEAR_ZERO = 0.05  # a variance of so many standard errors is at the edge


class Curvature(NamedTuple):
    """Along directions in which a step of one is at most about a standard error."""

    matrix: Floats
    public: Floats  # how the entries of theta change along each
    n_flat: int  # so many of them leave the distribution as it is


def curvature(fit: StateSpaceFit) -> Curvature:
    problem, point = fit._problem()
    check_size(problem.size)
    moving = ~fit._untold
    spread = problem.precondition(point.take(np.zeros(problem.size, np.intp)), np.eye(problem.size))
    basis = spanning_rows(mirrored(spread) * np.outer(moving, moving))
    if not len(basis):
        return Curvature(np.zeros((0, 0)), basis, 0)
    copies = point.take(np.zeros(2 * len(basis), np.intp))
    thetas = problem.repair(copies, point.theta + _SPACING * np.vstack([basis, -basis]))
    scores, public = (
        np.subtract(*np.split(each, 2)) / (2 * _SPACING)
        for each in (problem.score(problem.swept(copies.ids, thetas)), problem.public(thetas))
    )
    # Turning a root leaves its covariance as it is.
    sizes = np.linalg.norm(public, axis=0)
    turns, values, _ = np.linalg.svd(public / np.where(sizes > 0, sizes, np.inf), False)
    kept = turns.T[values > 1e-7]
    count = int(distinct(fit.model._layout, moving & ~fit._held).sum())
    return Curvature(
        mirrored(-kept @ scores @ basis.T @ kept.T), kept @ public, count - fit.n_params
    )


def edges(model: StateSpace, errors: Floats) -> Mask:
    """Over a theta: the variances that are as good as zero, and their covariances."""
    layout, entries = model._layout, np.zeros(len(errors), bool)
    for name in COVARIANCES:
        is_zero = model.params[name].diagonal() <= _NEAR_ZERO * layout.view(errors, name).diagonal()
        layout.view(entries, name)[:] = is_zero | is_zero[:, None]
    return entries
