"""Plots of fits whose rows have no common histogram: regressions, and censored lifetimes."""

from typing import Any

import numpy as np

from mixem._support.types import Floats
from mixem.data.sample import Sample
from mixem.families.composite.parts import Part
from mixem.fitting.results.fit import Fit
from mixem.models.margins import places_of
from mixem.models.mixture import Mixture
from mixem.plot.canvas import MOST_POINTS, legend, plain, styled

_POINTS = 400  # on each curve
_HIGHEST_POWER = 6  # of a polynomial that is recognised exactly, however few the rows
# A term counts as a function of the plotted covariate if at most this share of its variance is
# unexplained. A smooth function leaves less from some 30 rows on, and a covariate that is only
# correlated with the plotted one would need a correlation of 0.993.
_UNEXPLAINED = 0.02
_ROWS_COMPARED = 20  # rows checked first, to rule out most pairs of terms as an interaction cheaply


def _per_unit(family: Any, sample: Sample) -> tuple[Floats, str]:
    """Return the trials or exposure that divide each response, and a suffix for the axis label."""
    sizes = None if family._is_normal else family._link.family._sizes(sample)
    if sizes is None:
        return np.ones(len(sample)), ""
    words = " per trial" if sample.exposure is None else " per unit of exposure"
    return np.where(sizes > 0, sizes, np.nan)[:, 0] * np.ones(len(sample)), words


def _as_function(x: Floats, values: Floats, grid: Floats) -> Floats | None:
    """Interpolate `values` at `grid` if they are a function of x, such as a power or a spline.

    Returns None if they are not.
    """
    points, places, counts = np.unique(x, return_inverse=True, return_counts=True)
    if len(points) < 3 or not np.ptp(values):
        return None
    powers = np.polynomial.Chebyshev.fit(
        x, values, min(_HIGHEST_POWER, len(points) - 1, len(x) - 2), full=True
    )[0]
    if abs(powers(x) - values).max() < 1e-6 * np.ptp(values):
        return np.asarray(powers(grid))
    # Otherwise each row is compared with those at the same x, or else with its two neighbours.
    means = np.bincount(places, values) / counts
    share = (points[1:-1] - points[:-2]) / (points[2:] - points[:-2])
    misses = (means[1:-1] - (1 - share) * means[:-2] - share * means[2:])[counts[1:-1] == 1]
    unexplained = ((values - means[places]) ** 2).sum() + (misses**2).sum()
    if unexplained > _UNEXPLAINED * len(x) * values.var():
        return None
    return np.interp(grid, points, means)


def _following(design: Floats, drawn: int, grid: Floats) -> dict[int, tuple[Floats, int | None]]:
    """Find the design columns that depend on the plotted column `drawn`.

    Each is mapped to its values on `grid`, and to the other column that multiplies them if it is an
    interaction, or else None.
    """
    x = design[:, drawn]
    found: dict[int, tuple[Floats, int | None]] = {}
    for j, values in enumerate(design.T):
        if (curve := _as_function(x, values, grid)) is not None:
            found[j] = curve, None
            continue
        rows = np.argsort(values == 0, kind="stable")[:_ROWS_COMPARED]
        others = np.isclose(x[rows, None] * design[rows], values[rows, None], 1e-6, 0).all(axis=0)
        for other in np.flatnonzero(others).tolist() if values.any() else ():
            if other != j and np.allclose(x * design[:, other], values, 1e-6, 0):
                found[j] = grid, other
    return found


def lines(ax: Any, fit: Fit, parts: list[Part], column: int | str) -> None:
    """Plot each regression component's mean response against one covariate, over the data.

    Terms that do not depend on that covariate are held at their means in the component.
    """
    model, sample = fit.model, fit._sample
    first: Any = parts[0].family
    if parts[0].width(model._d) > 1:
        raise ValueError("lines are drawn for one response: for several, use plot.residuals")
    terms, response = first._terms, parts[0].places(model._d)[0]
    column = 0 if model._d > 1 or column == model._names[response] else column
    (index,) = places_of(column, terms.headings, terms.width, "covariate")
    sample = sample if sample._is_ordered else sample._rows(np.flatnonzero(sample._weights))
    values = terms.coded(sample.covariates, sample._terms["covariates"], "covariates")
    posterior, (sizes, words) = model.posterior(sample), _per_unit(first, parts[0].sample(sample))
    rows = np.arange(0, len(sample), -(-len(sample) // MOST_POINTS))
    for c in range(model.k):
        members = rows[posterior[rows].argmax(axis=1) == c]
        y = sample.x[members, response] / sizes[members]
        ax.scatter(values[members, index], y, s=12, alpha=0.5, linewidths=0, **styled(model, c))
    levels = terms.levels and terms.levels[index]
    along = np.linspace(values[:, index].min(), values[:, index].max(), _POINTS)
    grid = values[:1].repeat(len(levels) if levels else _POINTS, axis=0)
    grid[:, index] = np.arange(len(levels)) if levels else along
    limits = ax.get_ylim()
    for part in parts:
        family: Any = part.family
        is_drawn = (terms.sources(family.intercept) == index)[family._used]
        design, (coef, *_) = family._design(sample), part.params(model.params).values()
        following = {}
        if not levels and is_drawn.any():
            following = _following(design[rows], int(is_drawn.argmax()), along)
        for place, c in enumerate(part.components):
            usual = np.average(design, axis=0, weights=sample._weights * posterior[:, c] + 1e-300)
            on_grid = terms.design(grid, terms, "covariates", family.intercept)[:, family._used]
            moved = np.where(is_drawn, on_grid, usual)
            for j, (curve, factor) in following.items():
                moved[:, j] = curve if factor is None else curve * usual[factor]
            mean = family._predictors(coef, moved)[:, place]
            if not family._is_normal:
                mean = family._link.mean(mean)
            ax.plot(
                grid[:, index], mean, color=f"C{c}", linewidth=1.8, marker="o" if levels else ""
            )
    if levels:
        ax.set_xticks(range(len(levels)), [plain(level) for level in levels])
    across = terms.headings[index] if terms.names or terms.title else f"covariate {index}"
    ax.set(xlabel=plain(across), ylabel=plain(model._names[response]) + words, ylim=limits)
    legend(ax, model.k)


def is_right_censored(sample: Sample) -> bool:
    """Return whether the sample has right censoring, but no other censoring or right truncation."""
    if sample.upper is None or (sample.window is not None and np.min(sample.window[1]) < np.inf):
        return False
    x, is_open = sample.x[:, 0], sample.upper == np.inf
    return bool(is_open.any() and (is_open | (sample.upper == x) | np.isnan(x)).all())


def kaplan_meier(sample: Sample) -> tuple[Floats, Floats]:
    """Return the event times, and the Kaplan-Meier estimate of survival just after each.

    With left truncation, a row is at risk from its entry time.
    """
    is_seen = np.isfinite(sample.x[:, 0]) & (sample._weights > 0)
    rows = sample._rows(np.flatnonzero(is_seen))
    x, weight = rows.x[:, 0], rows._weights
    entry = np.broadcast_to(rows.window[0] if rows.window else -np.inf, len(x))
    times, places = np.unique(x[rows.upper == x], return_inverse=True)
    events = np.bincount(places, weight[rows.upper == x]).astype(float)

    def before(values: Floats) -> Floats:
        """Return the total weight of the rows whose value is below each event time."""
        order = values.argsort()
        return np.append(0, weight[order].cumsum())[values[order].searchsorted(times)]

    # A row that ends as it enters is at risk at that moment.
    at_risk = before(np.where(entry < x, entry, np.nextafter(x, -np.inf))) - before(x)
    return times, np.cumprod(np.maximum(1 - events / at_risk, 0))


def survival(ax: Any, fit: Fit, model: Mixture) -> None:
    """Plot the fitted survival curves against the Kaplan-Meier estimate.

    The curves are conditional on survival to the first entry time. `model` is the mixture of an
    average row.
    """
    sample = fit._sample
    times, surviving = kaplan_meier(sample)
    x = sample.x[np.isfinite(sample.x[:, 0]) & (sample._weights > 0), 0]
    first = -np.inf if sample.window is None else float(np.min(sample.window[0]))
    start = first if first > -np.inf else min(x.min(), 0 if x.min() >= 0 else np.inf)
    steps = np.concatenate([[start], times, [x.max()]]), np.concatenate([[1], surviving])
    ax.step(
        steps[0],
        np.append(steps[1], steps[1][-1]),
        where="post",
        color="0.55",
        label="Kaplan-Meier",
    )
    grid, components = np.linspace(start, x.max(), _POINTS), model._distributions("sf")
    curves = components.sf(grid[:, None]) * model.weights
    curves /= components.sf(np.array([first])) @ model.weights
    ax.plot(grid, curves.sum(axis=1), color="black", linewidth=2.2, label="mixture")
    for c, curve in enumerate(curves.T):
        ax.plot(grid, curve, linewidth=1.3, **styled(fit.model, c))
    ax.set(xlabel=plain(model._names[0]), ylabel="share that survives", ylim=(0, 1.03))
    legend(ax, model.k + 2)
