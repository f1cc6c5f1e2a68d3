"""Diagnostic plots: convergence traces, model selection, and the NPMLE's gradient function."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixem.inference.chosen import Selection
from mixem.nonparametric.result import NonparametricFit
from mixem.plot.canvas import GREY, axes_or_new, legend, plain, require


def convergence(fits: Mapping[str, Any], *, ax: Any = None) -> Any:
    """Plot how far each iteration's log-likelihood is below the best, for fits of one problem.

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
    for name in (name for name, fit in fits.items() if not len(fit.trace)):
        raise ValueError(f"the fit {name!r} has no trace, as it failed or was loaded from a file")
    best, ax = max(fit.trace.max() for fit in fits.values()), axes_or_new(ax)
    for name, fit in fits.items():
        left = np.where(fit.trace < best, best - fit.trace, np.nan)
        ax.plot(np.arange(len(left)), left, label=plain(str(name)))
    ax.set_xlim(0, max(2, *(len(fit.trace) for fit in fits.values())))
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set(xlabel="iteration", ylabel="log-likelihood below the best", yscale="log")
    legend(ax, len(fits))
    return ax


def selection(selection: Selection, *, ax: Any = None) -> Any:
    """Plot a selection's criterion against k for each family, with a ring around the best model.

    A model that was only screened has a hollow marker and dotted lines, since its score is an upper
    bound. A model that cannot be chosen is left out.

    Parameters
    ----------
    selection
        The result of `select`.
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
    require(selection, Selection, "select")
    table, ax = selection.table, axes_or_new(ax)
    k, score = table["k"], table["score"]
    is_screened = (table["status"] == "screened") | selection._screened
    families = list(dict.fromkeys(table["family"].tolist()))
    for index, family in enumerate(families):
        rows = np.flatnonzero(table["family"] == family)
        rows = rows[k[rows].argsort()]
        label = plain(family.replace("Normal(covariance='", "Normal('"))
        style = {"marker": "os^"[index // 10 % 3], "markersize": 4}
        finished = np.where(is_screened[rows], np.nan, score[rows])
        (line,) = ax.plot(k[rows], finished, label=label, **style)
        if is_screened[rows].any():
            hollow = {"markerfacecolor": "white", "markevery": is_screened[rows].tolist()}
            ax.plot(
                k[rows], score[rows], ":", color=line.get_color(), zorder=1.5, **style, **hollow
            )
    if is_screened.any():
        hollow = {"markerfacecolor": "white", "markersize": 4}
        ax.plot([], [], "o:", color="0.4", label="screened: an upper bound", **hollow)
    best = np.nanargmin(score)
    ax.scatter(k[best], score[best], s=160, facecolors="none", edgecolors="black", zorder=3)
    counted = "states" if families == ["StateSpace"] else "components"
    ax.set(xlabel=counted, ylabel=f"{selection.criterion.upper()} (lower is better)")
    ax.xaxis.get_major_locator().set_params(integer=True)
    legend(ax, len(families) + is_screened.any())
    return ax


def gradient(fit: NonparametricFit, *, ax: Any = None) -> Any:
    """Plot the gradient function of a nonparametric fit, which is zero at its support points.

    Parameters
    ----------
    fit
        The result of `npmle`.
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
    require(fit, NonparametricFit, "npmle")
    (name, values), ax = next(iter(fit.model.params.items())), axes_or_new(ax)
    points = values[:, 0]
    if name == "scale":
        grid = np.geomspace(points[0] / 1.5, points[-1] * 1.5, 500)
        ax.set_xscale("log")
    else:
        margin = 0.03 * (np.ptp(points) or max(abs(points[0]), 1))
        grid = np.linspace(points[0] - margin, points[-1] + margin, 500)
        grid = grid.clip(-np.inf if name == "mean" else 0, 1 if name == "p" else np.inf)
    grid = np.union1d(grid, points)
    ax.axhline(0, color=GREY)
    ax.plot(grid, fit.gradient(grid), label="gradient function")
    sizes = 12 + 250 * fit.model.weights
    ax.scatter(points, 0 * points, s=sizes, color="C1", zorder=3, label="support, by weight")
    ax.set(xlabel=name, ylabel="slope of the log-likelihood")
    legend(ax, 2)
    return ax
