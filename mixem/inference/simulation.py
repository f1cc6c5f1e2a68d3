"""Simulation from a mixture with the design of a given sample: its fields and missing values."""

import numpy as np

from mixem._support.numerics import special
from mixem._support.types import Floats, Indices, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.data.units import units_in
from mixem.latent import latent_for
from mixem.models.mixture import Mixture

# The simulated rows, and the fewest units, that approximate an expectation.
_DRAWS, _FEWEST_UNITS = 200_000, 5000
_MOST_TRIES = 1000  # attempts to draw one row within its truncation window
_MOST_VALUES = 100_000


def design_rows(sample: Sample, count: int, rng: Random) -> Indices:
    """Return `count` row numbers by systematic sampling, in proportion to the rows' weights."""
    ends = sample._weights.cumsum()
    levels: Floats = (np.arange(count) + rng.uniform(0.01, 0.99)) * (ends[-1] / count)
    return ends.searchsorted(levels)


def check_uncensored(design: Sample) -> None:
    if design.upper is not None:
        raise ValueError(
            "the sample does not say how other values would have been censored or quantised, so it "
            "cannot be simulated: use a nonparametric bootstrap, or a likelihood-ratio test with "
            "replicates=0"
        )


def drawn_like(model: Mixture, design: Sample, rng: Random) -> Sample:
    """Simulate new values for `design`, keeping its fields and its pattern of missing values.

    `design` must consist of whole groups or series. Its labelled rows get their new components as
    labels.
    """
    check_uncensored(design)
    x, components = np.empty(design.x.shape), np.empty(len(design), np.int64)
    conditions, rows = model.family._conditions(design), np.arange(len(design))
    gated = design if model._declared else design._with(concomitants=None)
    low, high = (np.broadcast_to(end, len(design)) for end in design.window or (-np.inf, np.inf))
    latent, params = latent_for(gated, model._declared), model._layout.views(model._theta)
    for _ in range(_MOST_TRIES):
        components[rows] = latent.draw(params, Batch(design._rows(rows), 0), rng)
        x[rows] = model.family._draw(model.params, components[rows], conditions._rows(rows), rng)
        rows = rows[(x[rows, 0] < low[rows]) | (x[rows, 0] > high[rows])]
        if not len(rows):
            x[np.isnan(design.x)] = np.nan
            label = None if design.label is None else np.where(design.label >= 0, components, -1)
            return design._with(x=x, weight=None, label=label)
    raise ValueError("too few draws from the model fall within the window")


def _quadrature(model: Mixture) -> tuple[Floats, Floats] | None:
    """Return the nodes and weights of a quadrature rule over a univariate mixture's support.

    Returns None if the mixture has no quantile function, mixes discrete and continuous parts, or
    spans more than _MOST_VALUES counts.
    """
    family = model.family
    if "atoms" in family._traits or (
        not family.discrete and any(member.discrete for member in family._members)
    ):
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
    """Return a weighted sample whose sums approximate expectations under the model.

    The expectations are for data with the design and total weight of `sample`. The rows are
    quadrature nodes where possible, and otherwise seeded draws.
    """
    total = sample._weights.sum()
    plain = set(sample._given) <= {"weight"} and not np.isnan(sample.x).any()
    if plain and (rule := _quadrature(model)) is not None:
        return Sample(rule[0], weight=total * rule[1] * model.pdf(rule[0]))
    rng, units = np.random.default_rng(0), units_in(sample)
    observed = units.batch.sample._weights.sum()
    count = max(round(_DRAWS * (observed / total)), 1 if sample._is_ordered else _FEWEST_UNITS)
    design, _ = units.written_out(design_rows(units.batch.sample, count, rng))
    draws = units_in(drawn_like(model, design, rng))
    return draws.take(np.arange(count), np.full(count, observed / count))
