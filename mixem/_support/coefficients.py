"""The diagnosis of regression coefficients that have no finite and unique estimate.

Regression components, mixtures of experts, Markov chains with concomitants and mixed models all
use it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mixem._support import gram
from mixem._support.conditions import Finding
from mixem._support.layout import Layout
from mixem._support.text import listing
from mixem._support.types import Floats, Mask


def generalized_inverse(information: Floats) -> Floats:
    return gram.spanned_inverse(information)[0]


def undetermined(
    information: Floats,
    average: Floats,
    ridge: Floats,
    center: Floats | None,
    covariances: Callable[[Floats], Floats] = generalized_inverse,
) -> Mask:
    """Return two stacked masks: the collinear coefficients, and any other undetermined ones.

    `information` is that of the fitted rows, and `average` that of an average row of the whole data
    set, which lacks only the dependent coefficients. `ridge` is a positive definite version of
    `average`. `covariances` turns such a matrix into a covariance matrix for each set of
    coefficients. Their intercept is the predictor at `center`, which is None without an intercept.
    """

    def lacking(matrix: Floats) -> Mask:
        def variances(rows: float) -> Floats:
            found = covariances(matrix + rows * ridge)
            if center is None:
                return gram.diagonals(found)
            return gram.variances_at_origin(found, center)

        return gram.depend_on_ridge(variances)

    dependent = lacking(average)
    return np.array([dependent, lacking(information) & ~dependent])


def findings(
    layout: Layout, name: str, masks: Mask, labels: Sequence[str], texts: Sequence[str]
) -> list[Finding]:
    """Return a Finding for each of `masks` that marks any coefficient of the parameter `name`.

    A mask broadcasts to the parameter's shape, whose last axis runs over the terms in `labels`. The
    names of the marked terms replace the first "{}" in that mask's text.
    """
    found = []
    for mask, text in zip(masks, texts, strict=True):
        if len(terms := np.flatnonzero(mask.reshape(-1, len(labels)).any(axis=0))):
            layout.view(entries := np.zeros(layout.size, bool), name)[:] = mask
            names = listing("term", [repr(labels[j]) for j in terms.tolist()])
            found.append(Finding(entries, text.replace("{}", names, 1)))
    return found
