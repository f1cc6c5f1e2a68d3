"""Which covariates have random slopes, on which factors."""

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
# As a model keeps them: those of the first factor, unless another factor has some too.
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
    """From a user's, for so many factors with those names."""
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
    terms: Mask  # (factors, coefficients): those that vary between each factor's groups
    widths: tuple[int, ...]  # how many those are


def sloped_by_factor(slopes: CheckedSlopes, count: int, terms: Terms | None) -> Sloped:
    return _sloped(
        tuple(slopes.items()) if isinstance(slopes, dict) else ((0, slopes),), count, terms
    )


@lru_cache(maxsize=64)  # as a small fit asks a dozen times
def _sloped(slopes: tuple[tuple[int, Labels], ...], count: int, terms: Terms | None) -> Sloped:
    masks = np.array([with_random_effects(dict(slopes).get(j, ()), terms) for j in range(count)])
    return Sloped(read_only(masks), tuple(masks.sum(axis=1).tolist()))
