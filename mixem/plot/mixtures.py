"""Plots of a mixture's components over its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mixem._support.types import Floats
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.families import FactorAnalyzer, Normal, PointMass, StudentT
from mixem.families.composite.base import parts_of
from mixem.families.composite.parts import Part
from mixem.fitting.results.fit import Fit
from mixem.inference.simulation import design_rows, drawn_like
from mixem.models.continuous import ContinuousModel
from mixem.models.mixture import Mixture
from mixem.plot import conditional
from mixem.plot.canvas import (
    GREY,
    MOST_POINTS,
    axes_or_new,
    column_of,
    legend,
    plain,
    require,
    styled,
)

_MOST_BARS = 200
_DRAWS = 200_000
_NO_KEYS = dict.fromkeys(fields_where(cut="key"))


def _row_model(fit: Fit) -> Mixture:
    """Return the mixture for a row picked at random from the data.

    If the mixing weights vary by row, they are replaced by the mean posterior probabilities.
    """
    model, sample = fit.model, fit._sample
    if model._declared is None:
        return model
    return model._with_weights(np.average(model.posterior(sample), axis=0, weights=sample.weight))


def _curves(
    model: Mixture, sample: Sample, index: int, edges: Floats, grid: Floats
) -> tuple[Floats, Floats]:
    """Return points in column `index`, and each component's weighted marginal density at them."""
    fields = {"trials", "exposure", "covariates", "error_variance"} & set(sample._given)
    is_conditional = bool(fields) or sample._has_row_windows
    if is_conditional or (model._d > 1 and "missing" not in model.family._takes):
        # The column's marginal density cannot be evaluated, so use a histogram of draws.
        rng = np.random.default_rng(0)
        design = sample._rows(design_rows(sample, _DRAWS, rng))
        unlabelled = {"label": np.zeros(_DRAWS, int), "stratified": None, "upper": None} | _NO_KEYS
        drawn = drawn_like(model, design._with(**unlabelled), rng)
        counts = [np.histogram(drawn.x[drawn.label == c, index], edges)[0] for c in range(model.k)]
        return (edges[1:] + edges[:-1]) / 2, np.array(counts) / np.diff(edges) / _DRAWS
    if sample.window is not None:  # a bin may extend beyond the truncation window
        grid = grid[(grid >= sample.window[0]) & (grid <= sample.window[1])]
    x = np.full((len(grid), model._d), np.nan)
    x[:, index] = grid
    labelled = (Sample(x, label=np.full(len(x), c), window=sample.window) for c in range(model.k))
    return grid, np.array([model.pdf(rows._with(levels=model.levels)) for rows in labelled])


def _bin_edges(x: Floats, count: int) -> Floats:
    """Return the edges of about `count` histogram bins.

    For rounded values, each bin spans a whole number of rounding steps. Otherwise some bins would
    span one step more than others, and stand out.
    """
    edges, spacings = np.histogram_bin_edges(x, count), np.diff(np.unique(x))
    step, width = np.median(spacings) if len(spacings) else np.inf, edges[1] - edges[0]
    if step > 4 * width or not np.allclose(spacings / step, np.round(spacings / step), atol=0.01):
        return edges
    width = max(round(width / step), 1) * step
    return np.arange(x.min() - step / 2, x.max() + width, width)


def _histogram(
    ax: Any, fit: Fit, index: int, discrete: bool, atoms: list[float]
) -> tuple[Floats, Floats]:
    """Draw the histogram of column `index`, and return its bin edges and a grid for the curves.

    No bars are drawn if open censoring intervals would make them misleading.
    """
    sample = fit._sample
    x = sample._as_exact(fit.model.family._lowest).x[:, index].astype(float)
    weight = sample._weights
    total, seen = weight[np.isfinite(x)].sum(), np.isfinite(x) & (weight > 0)
    seen &= ~np.isin(x, atoms)  # a point mass has no height on a density scale
    x, weight = x[seen], weight[seen]
    low, high = x.min(), x.max()
    # Open intervals have no place in a histogram, and the other rows alone would mislead.
    has_bars = sample.upper is None or bool(np.isfinite(sample.upper - sample.x[:, 0]).all())
    if discrete:
        step = np.ceil((high - low + 1) / _MOST_BARS)
        edges = np.arange(low, high + step + 1, step) - 0.5
        grid = np.arange(low, high + 1, np.ceil((high - low + 1) / MOST_POINTS))
    else:
        edges = _bin_edges(x, int(np.clip(1.5 * np.sqrt(total), 10, 60)))
        if sample.upper is not None:
            ends = np.unique(np.append(sample.x, sample.upper))
            if (sample.upper > sample.x[:, 0]).all() and len(ends) <= _MOST_BARS:
                edges, closed = ends[np.isfinite(ends)], np.isfinite(sample.upper - sample.x[:, 0])
                # The data are binned, perhaps with open intervals beyond the outer bins.
                spans = ends.searchsorted(sample.upper) - ends.searchsorted(sample.x[:, 0])
                has_bars = bool((spans == 1).all())
                weight = weight * closed[seen]
        grid = np.linspace(edges[0], edges[-1], 2002)[1:-1]
    if has_bars:
        heights = np.histogram(x, edges, weights=weight)[0] / total / np.diff(edges)
        style = {"color": GREY, "edgecolor": "white", "linewidth": 0.5}
        ax.bar(edges[:-1], heights, np.diff(edges), align="edge", **style)
    return edges, grid


def _regressions(model: Mixture, column: int | str) -> list[Part]:
    """Return the parts of the model that are regressions with `column` as their response.

    If the model has only one column, `column` names a covariate instead, and all are returned.
    """
    parts = [part for part in parts_of(model.family, model.k) if "covariates" in part.family._takes]
    if "groups" in model.family._traits:
        raise ValueError("a MixedRegression has no picture: draw its lines from params['coef']")
    if not parts or model._d == 1:
        return parts
    return [part for part in parts if column_of(model, column)[0] in part.places(model._d)]


def components(fit: Fit, column: int | str = 0, *, ax: Any = None) -> Any:
    """Plot the weighted component densities and their sum, over a histogram of one column.

    A regression is drawn as each component's mean against one covariate, over the data. Terms that
    depend on that covariate, such as its square, vary with it, and the rest are at their means.
    Right-censored lifetimes are drawn as survival curves, against the Kaplan-Meier estimate.

    Parameters
    ----------
    fit
        A fit of a mixture, with its data in memory.
    column
        The column, by name or number. For a regression, the covariate.
    ax
        The Axes to draw on, by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        With the picture.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.faithful(), k=2)
    >>> mixem.plot.components(fit, "waiting").get_xlabel()
    'waiting'
    """
    require(fit, Fit, "fit")
    if isinstance(fit._model, ContinuousModel):
        raise TypeError(f"{fit._model._kind} has no components: try plot.{fit._model._picture}")
    model = _row_model(fit)
    if regressions := _regressions(model, column):
        conditional.lines(ax := axes_or_new(ax), fit, regressions, column)
        return ax
    index, name = column_of(fit.model, column)
    if conditional.is_right_censored(fit._sample):
        conditional.survival(ax := axes_or_new(ax), fit, model)
        return ax
    parts = [p for p in parts_of(model.family, model.k) if p.columns is None or index in p.columns]
    discrete, ax = all(part.family.discrete for part in parts), axes_or_new(ax)
    masses = [p.family for p in parts if isinstance(p.family, PointMass) and not discrete]
    atoms = [np.broadcast_to(mass.value, model._d)[index] for mass in masses]
    edges, grid = _histogram(ax, fit, index, discrete, atoms)
    places, curves = _curves(model, fit._sample, index, edges, grid)
    style = {"marker": "o", "markersize": 3} if discrete and len(places) < 60 else {}
    ax.plot(places, curves.sum(axis=0), color="black", linewidth=2.2, label="mixture", **style)
    for c, curve in enumerate(curves):
        ax.plot(places, curve, linewidth=1.3, **styled(fit.model, c), **style)
    if levels := model.levels and model.levels[index]:
        ax.set_xticks(range(len(levels)), [plain(level) for level in levels])
    ax.set(xlabel=name, ylabel="probability" if discrete else "density")
    legend(ax, model.k + 1)
    return ax


def _marginals(model: Mixture, pair: list[int]) -> list[tuple[int, Floats, Floats, float]]:
    """Return (number, center, scale matrix, degrees of freedom) for each elliptical component,
    marginalised to the two columns in `pair`.
    """
    found = []
    for part in parts_of(model.family, model.k):
        family = part.family
        params = part.params(model.params)
        columns = part.columns or range(model._d)
        if not isinstance(family, Normal | StudentT | FactorAnalyzer) or set(pair) - set(columns):
            continue
        places, mean = [columns.index(j) for j in pair], params["mean"]
        if isinstance(family, FactorAnalyzer):
            loadings, noise = params["loadings"][:, places], params["noise"][:, places]
            matrices = loadings @ loadings.swapaxes(1, 2) + noise[..., None] * np.eye(2)
        elif isinstance(family, StudentT):
            matrices = params["scale"][:, places][..., places]
        else:
            each = family._structure.each(params["covariance"], *mean.shape)[:, places]
            matrices = each[..., places] if each.ndim == 3 else each[..., None] * np.eye(2)
        df = params.get("df", np.full(len(mean), 1e9))
        found += list(zip(part.components, mean[:, places], matrices, df, strict=True))
    return found


def ellipses(fit: Fit, columns: Sequence[int | str] = (0, 1), *, ax: Any = None) -> Any:
    """Plot two columns, coloured by likeliest component, with each one's 50% and 95% ellipses.

    Parameters
    ----------
    fit
        A fit of a mixture, with its data in memory.
    columns
        The two columns, by name or number.
    ax
        The Axes to draw on, by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        With the picture.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.faithful(), k=2)
    >>> mixem.plot.ellipses(fit).get_ylabel()
    'waiting'
    """
    require(fit, Fit, "fit")
    model, sample = fit.model, fit._sample
    if len(columns) != 2:
        raise ValueError(f"columns must be a pair, not {columns!r}")
    (first, across), (second, up) = (column_of(model, column) for column in columns)
    marginals = _marginals(model, [first, second])
    if not marginals:
        raise ValueError(f"{model.family!r} has no ellipses in these columns")
    rows, ax = np.flatnonzero(sample._weights), axes_or_new(ax)
    rows = rows[:: -(-len(rows) // MOST_POINTS)]
    shown = sample._rows(rows)
    labels = model.predict(sample)[rows] if sample._is_ordered else model.predict(shown)
    for c in range(model.k):
        x = shown.x[labels == c]
        ax.scatter(x[:, first], x[:, second], s=12, alpha=0.6, linewidths=0, **styled(model, c))
    angle = np.linspace(0, 2 * np.pi, 200)
    for c, center, matrix, df in marginals:
        values, axes = np.linalg.eigh(matrix)
        circle = (axes * np.sqrt(values.clip(0))) @ [np.cos(angle), np.sin(angle)]
        for mass, line in ((0.5, "-"), (0.95, "--")):
            radius = np.sqrt(df * np.expm1(-2 * np.log1p(-mass) / df))
            ax.plot(*(center[:, None] + radius * circle), line, color=f"C{c}", linewidth=1.3)
    ax.set(xlabel=across, ylabel=up)
    legend(ax, model.k)
    return ax
