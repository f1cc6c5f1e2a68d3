"""Validation of the option `slopes`: which covariates have random slopes, in which factors."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mixem._support.immutable import read_only
from mixem._support.types import Mask
from mixem.data.convert.arrays import ColumnNames
from mixem.data.terms import Terms, covariate_labels
from mixem.families.growth.terms import with_random_effects

Labels = tuple[str | int, ...]
Covariates = str | int | Iterable[str | int]
Slopes = Covariates | Mapping[str, Covariates] | Mapping[int, Covariates]
# The form that a model stores: the first factor's covariates, or a dict by factor if another factor
# has random slopes too.
CheckedSlopes = Labels | dict[int, Labels]


def _factor_number(key: object, count: int, names: ColumnNames) -> int:
    if isinstance(key, str) and key in (names or ()):
        return (names or ()).index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < count:
        return int(key)
    known = f"one of the names {list(names)} or " if names else ""
    raise ValueError(
        f"slopes has the factor {key!r:.40}, but a factor must be {known}a number below {count}"
    )


def checked_slopes(slopes: Slopes, count: int, names: ColumnNames = None) -> CheckedSlopes:
    """Validate the user's `slopes` for `count` factors called `names`, and normalise its form."""
    if not isinstance(slopes, Mapping):
        return covariate_labels("slopes", slopes)
    found = {
        _factor_number(key, count, names): covariate_labels("slopes", covariates)
        for key, covariates in slopes.items()
    }
    if len(found) < len(slopes):
        raise ValueError("slopes has a factor twice, by its name and by its number")
    found = {factor: labels for factor, labels in sorted(found.items()) if labels}
    return found if found.keys() - {0} else found.get(0, ())


class Sloped(NamedTuple):
    """The terms that have random effects in each grouping factor."""

    terms: Mask  # (factors, coefficients): true for the terms with a random effect
    widths: tuple[int, ...]  # the number of such terms in each factor


def sloped_by_factor(slopes: CheckedSlopes, count: int, terms: Terms | None) -> Sloped:
    return _sloped(
        tuple(slopes.items()) if isinstance(slopes, dict) else ((0, slopes),), count, terms
    )


@lru_cache(maxsize=64)  # a small fit calls this a dozen times
def _sloped(slopes: tuple[tuple[int, Labels], ...], count: int, terms: Terms | None) -> Sloped:
    masks = np.array([with_random_effects(dict(slopes).get(j, ()), terms) for j in range(count)])
    return Sloped(read_only(masks), tuple(masks.sum(axis=1).tolist()))
