"""The factor scores of factor analysers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.types import Floats, Indices, Params
from mixem.data.chunked.chunks import refuse_chunks
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.composite.base import Composite
from mixem.families.gaussian.factor_steps import regression_on_rows
from mixem.families.gaussian.factors import FactorAnalyzer
from mixem.families.gaussian.normal import patterns
from mixem.models.filling import Predictor


def factor_scores(model: Predictor, k: int, data: Any, component: int | None = None) -> Floats:
    """Return the factor scores `(n, n_factors)`: the factors' means given each row's observed
    values.

    With loadings B and noise variances D of the observed columns, the score is B' inverse(B B' + D)
    (x - mean), Thomson's regression score. Each row is scored under its likeliest component, or
    under `component` if that is given. The result is NaN for factors that this component does not
    have.
    """
    refuse_chunks(data, "scores")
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
            rows, component_params = labels == c, (values[index] for values in params.values())
            found = _regression_scores(x[rows], *component_params)
            scores[rows, filled[c] : filled[c] + found.shape[1]] = found
            filled[c] += found.shape[1]
    return scores


def _analysers(
    family: Family, params: Params, sample: Sample, components: Indices
) -> Iterator[tuple[Params, Floats, Indices]]:
    """Yield (parameters, data columns, component numbers) for each factor analyser in a family."""
    if isinstance(family, FactorAnalyzer):
        yield params, sample.x, components
    elif isinstance(family, Composite):
        for part in family._parts(len(components)):
            arguments = part.params(params), part.sample(sample), components[part.components]
            yield from _analysers(part.family, *arguments)


def _regression_scores(x: Floats, mean: Floats, loadings: Floats, noise: Floats) -> Floats:
    """Return the factor scores of the rows x under one component.

    A row whose values are all missing gets the factors' prior mean, which is zero.
    """
    scores = np.zeros((len(x), loadings.shape[1]))
    for rows, observed in patterns(x):
        (slopes,) = regression_on_rows(loadings[None, observed], noise[None, observed])
        scores[rows] = (x[rows][:, observed] - mean[observed]) @ slopes.T
    return scores
