"""Checks that the data determine a state space's diffuse states and its inputs' coefficients."""

import numpy as np

from mixem._support import interruptible
from mixem._support.gram import diagonals, outer
from mixem._support.text import listing
from mixem._support.types import Floats, Indices
from mixem.models.constraints import Constraints
from mixem.models.state_series import StateSeries, undetermined_start
from mixem.models.state_space import StateSpace

_COLLINEAR = 1e-11  # a smaller eigenvalue of the information, scaled to a unit diagonal, is zero


def check_determined(
    model: StateSpace, theta: Floats, series: StateSeries, equal: Constraints | None
) -> None:
    """Raise a ValueError unless every data set determines the diffuse states and the inputs'
    coefficients, at the starting parameters `theta`."""
    if (linear := series.linear) is None and not model._has_diffuse:
        return
    goal = "filter" if linear is None else "statistics"
    results = series.run(theta, model._m, goal, by_series=True)
    if np.isnan(results[:, 0]).any():
        raise undetermined_start(model)
    if n_diffuse := int(model._is_diffuse.sum()):
        seen = np.add.reduceat((~np.isnan(series.x)).sum(axis=1), series.bounds[series.firsts[:-1]])
        if (seen <= n_diffuse * np.diff(series.firsts)).any():
            raise ValueError(
                "the diffuse states use up all observed values, so none is left to estimate the "
                "parameters: give more rows, or a finite initial_covariance"
            )
    if linear is not None and np.isfinite(results).all():
        information = np.add.reduceat(results[:, -(len(linear) ** 2) :], series.firsts[:-1])
        _check_inputs(model, information.reshape(-1, len(linear), len(linear)), linear, equal)


def _null_spaces(information: Floats) -> tuple[Floats, Indices]:
    """Return the eigenvectors of each information matrix, and the dimension of its null space.

    The matrices are scaled to a unit diagonal, and the eigenvectors are in ascending order of their
    eigenvalues.
    """
    scale = np.sqrt(np.where(diagonals(information) > 0, diagonals(information), np.inf))
    values, axes = interruptible.eigh(information / outer(scale))
    return axes, (values < _COLLINEAR).sum(axis=1)


def _check_inputs(
    model: StateSpace, information: Floats, entries: Indices, equal: Constraints | None
) -> None:
    """Raise a ValueError if the inputs' coefficients are not identified in some data set.

    `information` is over the parameter `entries`. A null direction within the initial mean alone is
    allowed, as it is in a model without inputs.
    """
    layout = model._layout
    if equal is not None:
        labels = np.where(equal.groups[entries] > 0, -equal.groups[entries], entries)
        firsts = np.sort(np.unique(labels, return_index=True)[1])
        members = (labels[firsts, None] == labels).astype(float)
        information, entries = members @ information @ members.T, entries[firsts]
    n_means = int((entries < layout.slices["initial_mean"].stop).sum())
    axes, n_lost = _null_spaces(information)
    allowed = _null_spaces(information[:, :n_means, :n_means])[1] if n_means else 0
    for number in np.flatnonzero(n_lost > allowed)[:1]:
        involved = entries[abs(axes[number, :, : n_lost[number]]).max(axis=1) > 0.01]
        names = listing("parameter", [layout.name_of(int(entry)) for entry in involved])
        raise ValueError(
            f"the data do not determine the {names}, since some covariates follow from the others "
            "or from the states, as a constant does from a level: drop such a covariate, or hold "
            "its coefficient with fixed"
        )
