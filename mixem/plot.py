"""Pictures, with matplotlib. Each function draws on `ax`, or on new axes, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mixem._support.types import Floats
from mixem.data.sample import Sample
from mixem.families import FactorAnalyzer, Normal, PointMass, StudentT
from mixem.families.composite.base import parts_of
from mixem.fitting.results.fit import Fit
from mixem.inference.selection import Selection
from mixem.inference.simulation import design_rows, drawn_like
from mixem.models.mixture import Mixture
from mixem.nonparametric.result import NonparametricFit

__all__ = ["components", "convergence", "ellipses", "gradient", "selection"]

_MOST_POINTS = 5000
_MOST_BARS = 200
_DRAWS = 200_000
_GREY = "0.82"


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("pictures need matplotlib: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def _require(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"this picture needs what {source} returns, not {type(value).__name__}")


def _column(model: Mixture, column: int | str) -> tuple[int, str]:
    names = model._names
    if column not in names and column not in range(model._d):
        raise ValueError(f"the fit has no column {column!r}")
    index = names.index(column) if isinstance(column, str) else int(column)
    return index, _plain(names[index])


def _plain(label: str) -> str:
    """Dollar signs would begin a formula."""
    return label.replace("$", r"\$")


def _styled(model: Mixture, c: int) -> dict[str, str]:
    return {"color": f"C{c}", "label": f"{c}: weight {model.weights[c]:.2g}"}


def _legend(ax: Any, entries: int) -> None:
    if entries <= 15:
        ax.legend(frameon=False, fontsize="small", ncols=1 + (entries > 8))


def _curves(fit: Fit, index: int, edges: Floats, grid: Floats) -> tuple[Floats, Floats]:
    """Places, and there each component's weighted density in one column."""
    model, sample = fit.model, fit._sample
    conditional = {"trials", "exposure", "covariates"} & set(sample._given)
    if conditional or (model._d > 1 and "missing" not in model.family._takes):
        # The column has no density of its own, so we count draws.
        rng = np.random.default_rng(0)
        design = sample._rows(design_rows(sample, _DRAWS, rng))
        unlabelled = {"label": np.zeros(_DRAWS, int), "stratified": None, "group": None}
        drawn = drawn_like(model, design._with(**unlabelled), rng)
        counts = [np.histogram(drawn.x[drawn.label == c, index], edges)[0] for c in range(model.k)]
        return (edges[1:] + edges[:-1]) / 2, np.array(counts) / np.diff(edges) / _DRAWS
    x = np.full((len(grid), model._d), np.nan)
    x[:, index] = grid
    labelled = (Sample(x, label=np.full(len(x), c), window=sample.window) for c in range(model.k))
    return grid, np.array([model.pdf(rows) for rows in labelled])


def _histogram(
    ax: Any, fit: Fit, index: int, discrete: bool, atoms: list[float]
) -> tuple[Floats, Floats]:
    """Draws one column's bars, if it can have any. Returns their edges, and a grid over them."""
    sample = fit._sample
    x = sample._as_exact(fit.model.family._lowest).x[:, index].astype(float)
    weight = sample._weights
    total, seen = weight[np.isfinite(x)].sum(), np.isfinite(x) & (weight > 0)
    seen &= ~np.isin(x, atoms)  # which have no height on a scale of densities
    x, weight = x[seen], weight[seen]
    low, high = x.min(), x.max()
    # Open intervals have no place in a histogram, and the other rows alone would mislead.
    has_bars = sample.upper is None or bool(np.isfinite(sample.upper - sample.x[:, 0]).all())
    if discrete:
        step = np.ceil((high - low + 1) / _MOST_BARS)
        edges = np.arange(low, high + step + 1, step) - 0.5
        grid = np.arange(low, high + 1, np.ceil((high - low + 1) / _MOST_POINTS))
    else:
        edges = np.histogram_bin_edges(x, int(np.clip(1.5 * np.sqrt(total), 10, 60)))
        if sample.upper is not None:
            ends = np.unique(np.append(sample.x, sample.upper))
            if (sample.upper > sample.x[:, 0]).all() and len(ends) <= _MOST_BARS:
                edges, closed = ends[np.isfinite(ends)], np.isfinite(sample.upper - sample.x[:, 0])
                # Bins, perhaps with open ends beyond them.
                spans = ends.searchsorted(sample.upper) - ends.searchsorted(sample.x[:, 0])
                has_bars = bool((spans == 1).all())
                weight = weight * closed[seen]
        grid = np.linspace(edges[0], edges[-1], 2002)[1:-1]
    if has_bars:
        heights = np.histogram(x, edges, weights=weight)[0] / total / np.diff(edges)
        style = {"color": _GREY, "edgecolor": "white", "linewidth": 0.5}
        ax.bar(edges[:-1], heights, np.diff(edges), align="edge", **style)
    return edges, grid


def components(fit: Fit, column: int | str = 0, *, ax: Any = None) -> Any:
    """The weighted components and their sum, over a histogram or the counts of one column.

    Parameters
    ----------
    fit
        Of data in memory.
    column
        By name or number.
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
    _require(fit, Fit, "fit")
    model, (index, name) = fit.model, _column(fit.model, column)
    parts = [p for p in parts_of(model.family, model.k) if p.columns is None or index in p.columns]
    discrete, ax = all(part.family.discrete for part in parts), _axes(ax)
    masses = [p.family for p in parts if isinstance(p.family, PointMass) and not discrete]
    atoms = [np.broadcast_to(mass.value, model._d)[index] for mass in masses]
    edges, grid = _histogram(ax, fit, index, discrete, atoms)
    places, curves = _curves(fit, index, edges, grid)
    style = {"marker": "o", "markersize": 3} if discrete and len(places) < 60 else {}
    ax.plot(places, curves.sum(axis=0), color="black", linewidth=2.2, label="mixture", **style)
    for c, curve in enumerate(curves):
        ax.plot(places, curve, linewidth=1.3, **_styled(model, c), **style)
    if levels := model.levels and model.levels[index]:
        ax.set_xticks(range(len(levels)), [_plain(level) for level in levels])
    ax.set(xlabel=name, ylabel="probability" if discrete else "density")
    _legend(ax, model.k + 1)
    return ax


def _marginals(model: Mixture, pair: list[int]) -> list[tuple[int, Floats, Floats, float]]:
    """Each elliptical component's number, center, matrix and degrees of freedom."""
    found = []
    for part in parts_of(model.family, model.k):
        family = part.family
        params = part.params(model.params)
        columns = part.columns or range(model._d)
        if not isinstance(family, Normal | StudentT | FactorAnalyzer) or set(pair) - set(columns):
            continue
        own, mean = [columns.index(j) for j in pair], params["mean"]
        if isinstance(family, FactorAnalyzer):
            loadings, noise = params["loadings"][:, own], params["noise"][:, own]
            matrices = loadings @ loadings.swapaxes(1, 2) + noise[..., None] * np.eye(2)
        elif isinstance(family, StudentT):
            matrices = params["scale"][:, own][..., own]
        else:
            each = family._structure.each(params["covariance"], *mean.shape)[:, own]
            matrices = each[..., own] if each.ndim == 3 else each[..., None] * np.eye(2)
        df = params.get("df", np.full(len(mean), 1e9))
        found += list(zip(part.components, mean[:, own], matrices, df, strict=True))
    return found


def ellipses(fit: Fit, columns: Sequence[int | str] = (0, 1), *, ax: Any = None) -> Any:
    """Two columns by likeliest component, and the ellipses that hold 50% and 95% of each.

    Parameters
    ----------
    fit
        Of data in memory.
    columns
        Two, by name or number.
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
    _require(fit, Fit, "fit")
    model, sample = fit.model, fit._sample
    if len(columns) != 2:
        raise ValueError(f"columns must be a pair, not {columns!r}")
    (first, across), (second, up) = (_column(model, column) for column in columns)
    marginals = _marginals(model, [first, second])
    if not marginals:
        raise ValueError(f"{model.family!r} has no ellipses in these columns")
    rows, ax = np.flatnonzero(sample._weights), _axes(ax)
    shown = sample._rows(rows[:: -(-len(rows) // _MOST_POINTS)])
    labels = model.predict(shown)
    for c in range(model.k):
        x = shown.x[labels == c]
        ax.scatter(x[:, first], x[:, second], s=12, alpha=0.6, linewidths=0, **_styled(model, c))
    angle = np.linspace(0, 2 * np.pi, 200)
    for c, center, matrix, df in marginals:
        values, axes = np.linalg.eigh(matrix)
        circle = (axes * np.sqrt(values.clip(0))) @ [np.cos(angle), np.sin(angle)]
        for mass, line in ((0.5, "-"), (0.95, "--")):
            radius = np.sqrt(df * np.expm1(-2 * np.log1p(-mass) / df))
            ax.plot(*(center[:, None] + radius * circle), line, color=f"C{c}", linewidth=1.3)
    ax.set(xlabel=across, ylabel=up)
    _legend(ax, model.k)
    return ax


def convergence(fits: Mapping[str, Any], *, ax: Any = None) -> Any:
    """For some named fits of one problem: how far each iteration is below the best of all.

    Parameters
    ----------
    fits
        A dict from names to results that have a `trace`.
    ax
        The Axes to draw on, by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        With the picture.

    Examples
    --------
    >>> import mixem
    >>> x = mixem.datasets.faithful()
    >>> fits = {name: mixem.fit(x, k=2, method=name) for name in ("em", "auto")}
    >>> len(mixem.plot.convergence(fits).lines)
    2
    """
    traced = isinstance(fits, Mapping) and all(hasattr(fit, "trace") for fit in fits.values())
    if not (traced and fits):
        raise TypeError("fits must be a dict from names to fits")
    best, ax = max(fit.trace.max() for fit in fits.values()), _axes(ax)
    for name, fit in fits.items():
        left = np.where(fit.trace < best, best - fit.trace, np.nan)
        ax.plot(np.arange(len(left)), left, label=_plain(str(name)))
    ax.set_xlim(0, max(2, *(len(fit.trace) for fit in fits.values())))
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set(xlabel="iteration", ylabel="log-likelihood below the best", yscale="log")
    _legend(ax, len(fits))
    return ax


def selection(selection: Selection, *, ax: Any = None) -> Any:
    """The criterion against k for each family, with a ring about the best.

    Parameters
    ----------
    selection
        Of `select`.
    ax
        The Axes to draw on, by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        With the picture.

    Examples
    --------
    >>> import mixem
    >>> selection = mixem.select(mixem.datasets.faithful(), k=[1, 2, 3])
    >>> mixem.plot.selection(selection).get_xlabel()
    'components'
    """
    _require(selection, Selection, "select")
    table, ax = selection.table, _axes(ax)
    k, score = table["k"], table["score"]
    families = list(dict.fromkeys(table["family"].tolist()))
    for index, family in enumerate(families):
        rows = np.flatnonzero(table["family"] == family)
        rows = rows[k[rows].argsort()]
        label = _plain(family.replace("Normal(covariance='", "Normal('"))
        ax.plot(k[rows], score[rows], marker="os^"[index // 10 % 3], markersize=4, label=label)
    best = np.nanargmin(score)
    ax.scatter(k[best], score[best], s=160, facecolors="none", edgecolors="black", zorder=3)
    ax.set(xlabel="components", ylabel=f"{selection.criterion.upper()} (lower is better)")
    ax.xaxis.get_major_locator().set_params(integer=True)
    _legend(ax, len(families))
    return ax


def gradient(fit: NonparametricFit, *, ax: Any = None) -> Any:
    """The gradient function of a nonparametric fit, which touches zero at its support points.

    Parameters
    ----------
    fit
        Of `npmle`.
    ax
        The Axes to draw on, by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        With the picture.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.npmle(mixem.datasets.saxony(), mixem.Binomial(12))
    >>> mixem.plot.gradient(fit).get_xlabel()
    'p'
    """
    _require(fit, NonparametricFit, "npmle")
    (name, values), ax = next(iter(fit.model.params.items())), _axes(ax)
    points = values[:, 0]
    if name == "scale":
        grid = np.geomspace(points[0] / 1.5, points[-1] * 1.5, 500)
        ax.set_xscale("log")
    else:
        margin = 0.03 * (np.ptp(points) or max(abs(points[0]), 1))
        grid = np.linspace(points[0] - margin, points[-1] + margin, 500)
        grid = grid.clip(-np.inf if name == "mean" else 0, 1 if name == "p" else np.inf)
    grid = np.union1d(grid, points)
    ax.axhline(0, color=_GREY)
    ax.plot(grid, fit.gradient(grid), label="gradient function")
    sizes = 12 + 250 * fit.model.weights
    ax.scatter(points, 0 * points, s=sizes, color="C1", zorder=3, label="support, by weight")
    ax.set(xlabel=name, ylabel="slope of the log-likelihood")
    _legend(ax, 2)
    return ax
