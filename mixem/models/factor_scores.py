"""The factor scores of factor analysers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.types import Floats, Indices, Params
from mixem.data.chunked.chunks import as_chunks
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.composite.base import Composite
from mixem.families.gaussian.factor_steps import regression_on_rows
from mixem.families.gaussian.factors import FactorAnalyzer
from mixem.families.gaussian.normal import patterns
from mixem.models.filling import Predictor


def factor_scores(model: Predictor, k: int, data: Any, component: int | None = None) -> Floats:
    """`(n, n_factors)`: the conditional mean of the factors, given each row's observed cells.

    With loadings B and noise variances D of those cells, it is B' inverse(B B' + D) (x - mean),
    Thomson's regression score. Each row is scored under its likeliest component, or else under the
    given one. The result is NaN for factors that this component does not have.
    """
    if as_chunks(data) is not None and not isinstance(data, np.memmap):
        raise ValueError("scores needs all rows in memory, and these data are read in chunks")
    sample = model._conformed(data)
    analysers = list(_analysers(model.family, model.params, sample, np.arange(k)))
    if not analysers:
        raise ValueError(
            f"scores are those of a factor analyser, and {model.family!r} has no factors: fit "
            "FactorAnalyzer(n_factors), or use posterior for the components' probabilities"
        )
    labels = model._by_row(sample, "label")  # which also checks the rows
    if component is not None:
        if checks.integer("component", component, 0) >= k:
            raise ValueError(f"component must be below k={k}, not {component}")
        labels = np.full(len(sample), component)
    widths = np.zeros(k, np.intp)
    for params, _, components in analysers:
        widths[components] += params["loadings"].shape[2]
    scores, filled = np.full((len(sample), widths.max()), np.nan), 0 * widths
    for params, x, components in analysers:
        for index, c in enumerate(components):
            rows, own = labels == c, (values[index] for values in params.values())
            found = _regression_scores(x[rows], *own)
            scores[rows, filled[c] : filled[c] + found.shape[1]] = found
            filled[c] += found.shape[1]
    return scores


def _analysers(
    family: Family, params: Params, sample: Sample, components: Indices
) -> Iterator[tuple[Params, Floats, Indices]]:
    """Each factor analyser in a family: its parameters, its columns' values and its components."""
    if isinstance(family, FactorAnalyzer):
        yield params, sample.x, components
    elif isinstance(family, Composite):
        for part in family._parts(len(components)):
            own = part.params(params), part.sample(sample), components[part.components]
            yield from _analysers(part.family, *own)


def _regression_scores(x: Floats, mean: Floats, loadings: Floats, noise: Floats) -> Floats:
    """Under one component. A row without any observed cell has the factors' mean, which is zero."""
    scores = np.zeros((len(x), loadings.shape[1]))
    for rows, observed in patterns(x):
        (slopes,) = regression_on_rows(loadings[None, observed], noise[None, observed])
        scores[rows] = (x[rows][:, observed] - mean[observed]) @ slopes.T
    return scores
