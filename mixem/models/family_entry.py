"""Conversion of a family to and from its JSON description in a model file."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.layout import MOST_COMPONENTS
from mixem.data.terms import restored_terms, with_learnt
from mixem.families import (
    FAMILIES,
    Family,
    Independent,
    MixedRegression,
    Nested,
    PointMass,
    Regression,
)
from mixem.families.composite.family_list import FamilyList

DEEPEST = 8  # the maximum nesting of lists within lists, and of families within families
# The _NEWER names need version 2 of the file format, and the _NEWEST names version 3.
_NEWER_FAMILIES = {"beta-binomial", "dirichlet-multinomial"}
_NEWER_SETTINGS = {"response", "shared", "covariate_levels"}
_NEWEST_SETTINGS = {"covariate_constants", "using", "levels"}
_NEWEST_FAMILIES = {
    "nested", "mixed-regression", "weibull regression", "log-normal regression",
    "exponential regression", "beta-binomial regression",
}  # fmt: skip


def described_family(family: Family) -> Any:
    """Return a family's JSON description: its name and settings, or a list for several families."""
    if isinstance(family, FamilyList):
        return [described_family(member) for member in family]
    names = {kind: name for name, kind in FAMILIES.items()}
    names[Regression._multivariate] = names[Regression]
    if type(family) not in names:
        raise TypeError(f"a model of your own family {family!r} can be pickled, not saved")
    settings = family._settings()
    if isinstance(family, Independent):
        settings = {
            "parts": [[columns, described_family(member)] for columns, member in family.parts]
        }
    if isinstance(family, Nested):
        settings["family"] = described_family(family.family)
    if isinstance(family, PointMass) and np.isinf(family.value).any():
        settings["value"] = np.where(np.isinf(family.value), "inf", "").tolist()
    if isinstance(family, Regression) and "response" in settings:
        settings["response"] = described_family(family.response)
    if isinstance(family, Regression | MixedRegression) and family._covariates is not None:
        # The name of a single covariate given as a series is kept only if a setting refers to it.
        title, chosen = (
            family._covariates.title,
            (*family.shared, *settings.get("slopes", ()), *settings.get("using", ())),
        )
        terms = {
            "covariates": family._covariates.names or (title,) * (title in chosen),
            "covariate_levels": family._covariates.levels,
            "covariate_constants": family._covariates.learnt,
        }
        settings |= {name: list(values) for name, values in terms.items() if values}
        # The coefficients' shape then does not give the number of covariates.
        if "using" in settings:
            settings["covariate_count"] = family._covariates.width
    return {"name": names[type(family)], **settings}


def oldest_version(described: Any) -> int:
    """Return the oldest version of the file format that can hold a family's JSON description."""
    if isinstance(described, list):
        return max(map(oldest_version, described), default=1)
    names = {described["name"], f"{described.get('response', {}).get('name')} regression"}
    if described.keys() & _NEWEST_SETTINGS or names & _NEWEST_FAMILIES:
        return 3
    is_newer = described["name"] in _NEWER_FAMILIES or described.keys() & _NEWER_SETTINGS
    is_infinite = described.get("value") in ("inf", ["inf"])
    members = [member for _, member in described.get("parts", [])]
    return max(2 if is_newer or is_infinite else 1, oldest_version(members))


def family_from(settings: Any, depth: int = 0) -> Any:
    """Rebuild a family, or a list of families, from its JSON description, which is consumed."""
    if depth > DEEPEST:
        raise ValueError("its families are nested too deeply")
    if isinstance(settings, list):
        if len(settings) > MOST_COMPONENTS:
            raise ValueError(f"it has more than the limit of {MOST_COMPONENTS:,} families")
        return [family_from(member, depth + 1) for member in settings]
    if not isinstance(settings, dict):
        raise ValueError("its family must be an object, or a list of them")
    name = settings.pop("name", None)
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"its family {name!r:.40} is unknown, and may need a newer mixem")
    if name == "independent":
        parts = settings.get("parts", [])
        settings["parts"] = [(columns, family_from(member, depth + 1)) for columns, member in parts]
    if name == "nested":
        settings["family"] = family_from(settings.get("family"), depth + 1)
    if name == "point-mass" and settings.get("value") in ("inf", ["inf"]):
        settings["value"] = np.array(settings["value"], float)
    if name == "regression" and "response" in settings:
        settings["response"] = family_from(settings["response"], depth + 1)
    if name in ("regression", "mixed-regression"):
        given = [settings.pop(entry, None) for entry in ("covariates", "covariate_levels")]
        width = checks.integer("covariate_count", settings.pop("covariate_count", 0), 0)
        terms = restored_terms(given[0], given[1], "covariates", min(width, MOST_COMPONENTS))
        terms = with_learnt(terms, settings.pop("covariate_constants", []))
        return FAMILIES[name](**settings)._with(_covariates=terms)
    return FAMILIES[name](**settings)
