"""Samples from a model, observed in the way that a given sample was."""

import numpy as np

from mixem._support.numerics import special
from mixem._support.types import Floats, Indices, Random
from mixem.data.sample import Sample
from mixem.families.composite.unlike import Unlike
from mixem.models.mixture import Mixture

_DRAWS = 200_000
_MOST_TRIES = 1000  # for one row, to fall within a window
_MOST_VALUES = 100_000


def design_rows(sample: Sample, count: int, rng: Random) -> Indices:
    """So many rows, each as nearly as often as its share of the weight asks."""
    ends = sample._weights.cumsum()
    levels: Floats = (np.arange(count) + rng.uniform(0.01, 0.99)) * (ends[-1] / count)
    return ends.searchsorted(levels)


def drawn_like(model: Mixture, design: Sample, rng: Random) -> Sample:
    """New values for the rows, with the same fields and the same cells missing."""
    if design.upper is not None:
        raise ValueError("the sample does not say how other values would have been censored")
    x, components = np.empty(design.x.shape), np.empty(len(design), np.int64)
    conditions, rows = model.family._conditions(design), np.arange(len(design))
    for _ in range(_MOST_TRIES):
        components[rows] = rng.choice(model.k, len(rows), p=model.weights)
        if design.stratified is not None and design.label is not None:
            components[design.stratified] = design.label[design.stratified]
        x[rows] = model.family._draw(model.params, components[rows], conditions._rows(rows), rng)
        low, high = design.window or (-np.inf, np.inf)
        rows = rows[(x[rows, 0] < low) | (x[rows, 0] > high)]
        if not len(rows):
            x[np.isnan(design.x)] = np.nan
            label = None if design.label is None else np.where(design.label >= 0, components, -1)
            return design._with(x=x, weight=None, label=label)
    raise ValueError("too few draws from the model fall within the window")


def _quadrature(model: Mixture) -> tuple[Floats, Floats] | None:
    """Nodes and widths over one variable, if it has quantiles and is of one kind throughout."""
    members = list(model.family) if isinstance(model.family, Unlike) else [model.family]
    if not model.family.discrete and any(member.discrete for member in members):
        return None
    try:
        levels = special.ndtr(np.linspace(-7.5, 7.5, 61))
        edges = np.unique(model._distributions("ppf").ppf(levels[:, None]))
    except ValueError:
        return None
    edges = edges[np.isfinite(edges)]
    if model.family.discrete:
        if edges[-1] - edges[0] > _MOST_VALUES:
            return None
        values = np.union1d(np.arange(np.ceil(edges[0]), edges[-1] + 1), edges)
        return values, np.ones(len(values))
    nodes, weights = special.roots_sh_legendre(8)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def expected_sample(model: Mixture, sample: Sample) -> Sample:
    """Weighted rows, sums over which are expectations for samples like this one."""
    total = sample._weights.sum()
    plain = set(sample._given) <= {"weight"} and not np.isnan(sample.x).any()
    if plain and (rule := _quadrature(model)) is not None:
        return Sample(rule[0], weight=total * rule[1] * model.pdf(rule[0]))
    rng = np.random.default_rng(0)
    draws = drawn_like(model, sample._rows(design_rows(sample, _DRAWS, rng)), rng)
    return draws._with(weight=np.full(_DRAWS, total / _DRAWS))
