"""Choosing the number of states of a state space."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from mixem._support import checks
from mixem._support.progress import tracked
from mixem._support.warnings import warn
from mixem.fitting.continuous import ContinuousFit
from mixem.fitting.results.fit import Fit
from mixem.fitting.state_space.fit import fit_state_space
from mixem.fitting.state_space.problem import StateSpaceOptions, StateSpaceProblem
from mixem.inference.chosen import Selection
from mixem.models.state_space import StateSpace

_OPTIONS = ("method", "tol", "max_iter", "seed", "threads")


def select_states(data: Any, n_states: Any, criterion: str, options: dict[str, Any]) -> Selection:
    """Fit an unconstrained state space with each number of states, and choose by AIC or BIC."""
    if criterion not in ("bic", "aic"):
        raise ValueError(f"state spaces are chosen by 'bic' or 'aic', not by {criterion!r:.60}")
    for name in options.keys() - {*_OPTIONS, "progress"}:
        raise TypeError(
            f"with n_states, select takes only the options {', '.join(_OPTIONS)} and progress, not "
            f"{name}: to compare constrained state spaces, fit each and compare their bic"
        )
    given = n_states if isinstance(n_states, Iterable) else [n_states]
    if not (sizes := [checks.integer("n_states", size, 1) for size in given]):
        raise ValueError("n_states must not be empty")
    settings = (fit_state_space.__kwdefaults__ or {}) | options
    sample, passed = StateSpace._in_memory(data), {name: settings[name] for name in _OPTIONS}
    fits: list[ContinuousFit] = []
    for size in tracked(settings["progress"], sizes, desc="select", unit=" models"):
        problem = StateSpaceProblem(StateSpaceOptions.checked(size, "auto", (), **passed), sample)
        fits.append(problem.fit_of(problem.estimates(problem.solve(None), True), 0, True))
    names = ("n_params", "log_likelihood", "aic", "bic", "icl", "status")
    table = {"family": np.full(len(fits), "StateSpace"), "k": np.array(sizes)}
    table |= {name: np.array([getattr(fit, name) for fit in fits]) for name in names}
    is_usable = np.isin(table["status"], ["converged", "max_iter"]) & np.isfinite(table[criterion])
    if not is_usable.any():
        raise ValueError(f"no model can be chosen; the first because {fits[0].message}")
    table["score"] = np.where(is_usable, table[criterion], np.nan)
    best = fits[int(np.nanargmin(table["score"]))]
    if best._category is not None:
        warn(f"the chosen fit is {best.status}: {best.message}", best._category)
    return Selection()._with(criterion=criterion, best=cast(Fit, best), table=table)
