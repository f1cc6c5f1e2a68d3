"""Conversion of a mixed model to and from the entries of a model file."""

from typing import Any

import numpy as np

from mixem._support.gram import outer
from mixem.data.convert.arrays import as_finite
from mixem.data.terms import Terms, checked_names, restored_terms, with_learnt
from mixem.models.arrays_entry import listed, numbers, params_of
from mixem.models.family_entry import described_family, family_from
from mixem.models.mixed.effects import Effects, plain_key
from mixem.models.mixed.model import MixedModel

KEYS = ("response", "covariates", "covariate_levels", "slopes", "factors")
OPTIONAL_KEYS = ("covariate_constants", "groups", "factor_slopes", "reml")  # from version 3


def entries_of(model: MixedModel) -> dict[str, Any]:
    """Return the file entries of a mixed model, other than its columns and parameters."""
    terms = model._covariates or Terms(0)
    names = terms.names or (terms.title and (terms.title,))
    slopes = model.slopes if isinstance(model.slopes, dict) else {0: model.slopes}
    first, *others = (list(slopes.get(factor, ())) for factor in range(model._n_factors))
    settings = map(listed, (names, terms.levels, first, model.factors))
    entries = dict(zip(KEYS, (described_family(model.response), *settings), strict=True))
    if any(others):
        entries["factor_slopes"] = others  # the slopes of the factors after the first
    if model._is_restricted:
        entries["reml"] = True
    if terms.learnt:
        entries["covariate_constants"] = list(terms.learnt)
    if model._effects is not None:
        entries["groups"] = [
            {name: listed(values) for name, values in effects._asdict().items()}
            | {"root": root.tolist()}
            for effects, root in zip(model._effects, model._square_roots, strict=True)
        ]
    return entries


def oldest_version(model: MixedModel) -> int:
    """Return the oldest version of the file format that can hold this mixed model."""
    return 3 if entries_of(model).keys() & OPTIONAL_KEYS else 2


def restored(document: Any) -> MixedModel:
    """Validate the JSON object of a model file, and rebuild the mixed model that it describes."""
    terms = restored_terms(document["covariates"], document["covariate_levels"], "covariates")
    terms = with_learnt(terms, document.get("covariate_constants", []))
    model, params = object.__new__(MixedModel), params_of(document)
    if not isinstance(others := document.get("factor_slopes", []), list):
        raise ValueError("its factor_slopes must be a list")
    model._build(
        family_from(document["response"]),
        terms if terms.width else None,
        dict(enumerate([document["slopes"], *others])),
        params,
    )
    factors = checked_names(document["factors"], "factors")
    if factors is not None and len(factors) != model._n_factors:
        raise ValueError(f"its factors must be null or {model._n_factors} different names")
    is_restricted = document.get("reml", False)
    if not isinstance(is_restricted, bool) or (
        is_restricted and model._response_parameters != ("variance",)
    ):
        raise ValueError("its reml must be false, or true for a normal response")
    model = model._with(factors=factors, _is_restricted=is_restricted)
    return _with_groups(model, document["groups"]) if "groups" in document else model


def _with_groups(model: MixedModel, groups: Any) -> MixedModel:
    """Return the model with the fitted random effects from a file's "groups" entry, validated."""
    names = (*Effects._fields, "root")
    if not isinstance(groups, list) or len(groups) != model._n_factors:
        raise ValueError(
            f"its groups must have an entry for each of the {model._n_factors} factors"
        )
    found, roots = [], []
    for entry, covariance in zip(groups, model.params["covariance"], strict=True):
        if not isinstance(entry, dict) or set(entry) != set(names):
            raise ValueError(f"each of its groups must have exactly the entries {', '.join(names)}")
        keys = entry["keys"] if isinstance(entry["keys"], list) else [None]
        if listed(plain := [plain_key(key) for key in keys]) != keys or len({*plain}) < len(keys):
            raise ValueError("the keys of its groups must be different texts, numbers or lists")
        means, deviations, root = (as_finite(numbers(entry[n], n), n) for n in names[1:])
        if not means.shape == deviations.shape == (len(keys), len(covariance)):
            raise ValueError("its groups must have means and deviations for each key and effect")
        deviation_products = outer(np.sqrt(covariance.diagonal()))
        if (
            root.shape != covariance.shape
            or (abs(root @ root.T - covariance) > 1e-6 * deviation_products).any()
        ):
            raise ValueError("the root of its groups is no square root of their covariance")
        found.append(Effects(plain, means, deviations))
        roots.append(root)
    return model._with(_effects=found, _roots=roots)
