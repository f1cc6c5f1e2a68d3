"""Conversion of a state space to and from the entries of a model file."""

from typing import Any

import numpy as np

from mixem.data.terms import restored_terms, with_learnt
from mixem.models.arrays_entry import listed, params_of
from mixem.models.state_parameters import INPUTS, state_layout
from mixem.models.state_space import StateSpace
from mixem.models.structural import Structure

KEYS: tuple[str, ...] = ()
OPTIONAL_KEYS = (  # from version 3
    "diffuse", "trend", "season", "covariates", "covariate_levels", "covariate_constants",
    "continued",
)  # fmt: skip
_REQUIRED = tuple(state_layout(1, 1).shapes)[1:]


def entries_of(model: StateSpace) -> dict[str, Any]:
    """Return the optional file entries of a state space, beyond its columns and parameters.

    JSON has no infinity. So the diffuse states are listed, and a replacement "params" entry has
    zero for their initial variances.
    """
    entries: dict[str, Any] = {} if model._structure is None else model._structure._asdict()
    if (terms := model._covariates) is not None:
        names = terms.names or (terms.title and (terms.title,))
        entries |= {"covariates": listed(names), "covariate_levels": listed(terms.levels)}
        if terms.learnt:
            entries["covariate_constants"] = list(terms.learnt)
    if model._is_continued:
        entries["continued"] = True
    if model._has_diffuse:
        entries["diffuse"] = np.flatnonzero(model._is_diffuse).tolist()
        entries["params"] = {
            name: np.nan_to_num(values, posinf=0).tolist() for name, values in model.params.items()
        }
    return entries


def oldest_version(model: StateSpace) -> int:
    """Return the oldest version of the file format that can hold this state space."""
    return 3 if any(model._widths) or model._by_row or entries_of(model) else 2


def _with_diffuse(model: StateSpace, states: Any) -> StateSpace:
    """Return the model with an infinite initial variance for the states that a file lists."""
    if not isinstance(states, list) or any(
        type(state) is not int or not 0 <= state < model._m for state in states
    ):
        raise ValueError("its diffuse must list the numbers of states")
    first = model.params["initial_covariance"].copy()
    first[states, states] = np.inf
    return StateSpace(**model.params | {"initial_covariance": first})


def _with_structure(model: StateSpace, document: Any) -> StateSpace:
    """Return the model with a file's trend and season, after checking that its matrices match."""
    structure = Structure.checked(document.get("trend"), document.get("season"))
    if not all(
        np.array_equal(model.params[n], matrix) for n, matrix in structure.matrices().items()
    ):
        raise ValueError("its transition and observation are not those of its trend and season")
    return model._with(_structure=structure)


def _with_covariates(model: StateSpace, document: Any) -> StateSpace:
    names, levels = document.get("covariates"), document.get("covariate_levels")
    terms = restored_terms(names, levels, "covariates", width := max(model._widths))
    if not width or len(terms.sources(model._structure is not None)) != width:
        raise ValueError("its coefficients must have a column for each term of its covariates")
    return model._with(_covariates=with_learnt(terms, document.get("covariate_constants", [])))


def restored(document: Any) -> StateSpace:
    """Validate the JSON object of a model file, and rebuild the state space that it describes."""
    params, optional = params_of(document), INPUTS if document["version"] > 2 else ()
    if set(params) - set(optional) != set(_REQUIRED):
        perhaps = f", and perhaps {' and '.join(optional)}" if optional else ""
        raise ValueError(f"its params must be exactly {', '.join(_REQUIRED)}{perhaps}")
    model = StateSpace(**params)
    if "diffuse" in document:
        model = _with_diffuse(model, document["diffuse"])
    if "trend" in document or "season" in document:
        model = _with_structure(model, document)
    if any(key.startswith("covariate") for key in document):
        model = _with_covariates(model, document)
    if "continued" in document:
        if document["continued"] is not True or "state_coef" not in params:
            raise ValueError("its continued must be true, and needs a state_coef")
        model = model._with(_is_continued=True)
    return model
