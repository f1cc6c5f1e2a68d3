"""The profile plot of latent class and latent profile analysis."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mixem._support import checks
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Params
from mixem.data.sample import Sample
from mixem.families import Bernoulli, Categorical, Family
from mixem.families.composite.base import Composite
from mixem.families.discrete.categorical import RowsOfCounts
from mixem.fitting.results.fit import Fit
from mixem.models.continuous import ContinuousModel
from mixem.models.margins import places_of
from mixem.plot.canvas import axes_or_new, fitted_rows, shortened, styled

_MOST_NAMED, _MOST_IN_LEGEND = 60, 30
_MOST_LINES = 6  # more classes than this get only markers, since their lines would hide them
# Columns whose standard deviations differ by this factor are taken to be in different units.
_UNIT_RATIO = 4.0
_MARKERS = "os^Dv"


class _Column(NamedTuple):
    """The profile of one data column: each component's mean or probabilities, and the data."""

    kind: str  # "level" or "share", which are probabilities, or else "mean"
    values: Floats  # (k, levels), or (k, 1)
    observed: Floats  # (n,): the data, on the same scale


def profiles(
    fit: Fit,
    columns: Iterable[int | str] | None = None,
    *,
    standardize: bool | None = None,
    ax: Any = None,
) -> Any:
    """Plot each latent class's item probabilities or column means, as a line down the items.

    A categorical item has a row for each level that occurs, or only for the second of two. Counts
    are shown per unit of the Sample's exposure or trials.

    Parameters
    ----------
    fit
        A fit of a mixture, with its data in memory.
    columns
        The columns to show, by name or number, in that order. By default all.
    standardize
        Show the distance from the data's mean, in the data's standard deviations. By default that
        is done if the columns seem to be in different units.
    ax
        The Axes to draw on. By default they are new, and as tall as the items need.

    Returns
    -------
    matplotlib.axes.Axes
        With the picture.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Bernoulli(), [0.4, 0.6], p=[[0.1] * 4, [0.8] * 4])
    >>> fit = mixem.fit(truth.sample(500, seed=0)[0], mixem.Bernoulli(), k=2)
    >>> mixem.plot.profiles(fit).get_xlabel()
    'probability'
    """
    sample, model = fitted_rows(fit), fit.model
    if isinstance(model, ContinuousModel):
        raise TypeError(f"{model._kind} has no classes: try plot.{model._picture}")
    chosen = range(model._d) if columns is None else places_of(columns, model.columns, model._d)
    found = _columns(model.family, model.params, model.k, sample, list(chosen))
    labels, values, moments, items = [], [], [], []
    for j in chosen:
        (kind, table, observed), levels = found[j], model.levels and model.levels[j]
        codes = np.arange(table.shape[1])
        if len(codes) > 2 and (occurs := np.isin(codes, observed)).any():
            codes = codes[occurs]
        codes = codes[1:] if len(codes) == 2 else codes
        for code in codes:
            level = levels[code] if levels else code
            has_level = kind == "level" and (bool(levels) or table.shape[1] > 2)
            suffix = f": {shortened(str(level), 20)}" if has_level else ""
            labels.append(shortened(model._names[j]) + suffix)
            indicator = np.where(np.isnan(observed), np.nan, observed == code)
            moments.append(_moments(indicator if kind == "level" else observed, sample._weights))
            values.append(table[:, code])
            items.append(j if len(codes) > 1 else -1)
    points, (center, deviation) = np.array(values), np.array(moments).T[..., None]
    is_probability = {found[j].kind != "mean" for j in chosen}
    if standardize is None:
        units_differ = (
            max(deviation.max(), np.ptp(center) / _UNIT_RATIO) > _UNIT_RATIO * deviation.min()
        )
        standardize = len(is_probability) > 1 or (bool(units_differ) and not any(is_probability))
    title = "probability" if all(is_probability) else "mean"
    if checks.flag("standardize", standardize):
        points = (points - center) / np.where(deviation > 0, deviation, np.inf)
        title = "standard deviations from the overall mean"
    return _drawn(ax, fit, points, labels, np.array(items), title)


@quietly
def _moments(values: Floats, weight: Floats) -> tuple[float, float]:
    """Return the weighted mean and standard deviation of the finite values."""
    seen = np.isfinite(values) & (weight > 0)
    values, shares = values[seen], weight[seen] / weight[seen].sum()
    mean = float(shares @ values)
    return mean, float(np.sqrt(shares @ (values - mean) ** 2))


def _drawn(ax: Any, fit: Fit, points: Floats, labels: list[str], items: Indices, title: str) -> Any:
    """Draw the profiles `points` `(rows, k)` with a label for each row, and return the axes.

    `items` has the column number of each row that is one of several levels, and otherwise -1.
    """
    (count, k), is_new, ax = points.shape, ax is None, axes_or_new(ax)
    rows, step = np.arange(count), -(-count // _MOST_NAMED)
    if is_new:
        height = max(1.2 + 0.19 * max(min(count, _MOST_NAMED), min(k, _MOST_IN_LEGEND)), 3.2)
        ax.figure.set_size_inches(6.4 + 0.06 * max(map(len, labels)), height)
    breaks = np.flatnonzero(np.diff(items)) + 1  # a line does not join the levels of two items
    for c in range(k):
        line = (np.insert(values, breaks, np.nan) for values in (points[:, c], 1.0 * rows))
        width = (1.2 if step == 1 else 0.6) * (k <= _MOST_LINES)
        size = {"markersize": 4.5 if step == 1 else 2, "linewidth": width}
        ax.plot(*line, marker=_MARKERS[c // 10 % len(_MARKERS)], **size, **styled(fit.model, c))
    ax.set_yticks(rows[::step], labels[::step], fontsize="small")
    ax.set(xlabel=title, ylim=(count - 0.5, -0.5))
    ax.grid(axis="y", color="0.92")
    if title == "probability" and points.max() > 0.3:  # shares of many categories are all small
        ax.set_xlim(-0.03, 1.03)
    if k <= _MOST_IN_LEGEND:
        ax.legend(title="class", frameon=False, fontsize="small", loc=2, bbox_to_anchor=(1, 1))
    return ax


@quietly
def _columns(
    family: Family, params: Params, k: int, sample: Sample, wanted: list[int]
) -> dict[int, _Column]:
    """Return the profiles of at least the `wanted` columns, keyed by column number."""
    x, d = sample._as_exact(family._lowest).x, sample.x.shape[1]
    if isinstance(family, Composite):
        return _of_parts(family, params, k, sample, wanted)
    if isinstance(family, Categorical):
        counts = family._used.sum(axis=1)
        return {j: _Column("level", params["p"][:, j, : counts[j]], x[:, j]) for j in wanted}
    if isinstance(family, Bernoulli):
        tables = np.stack([1 - params["p"], params["p"]], axis=-1)
        return {j: _Column("level", tables[:, j], x[:, j]) for j in wanted}
    if "covariates" in family._takes:
        raise ValueError(
            "a regression's means depend on its covariates, so it has no profile: use "
            "plot.components, or name other columns"
        )
    if isinstance(family, RowsOfCounts):
        (means,), kind = params.values(), "share"
        means, x = (values / values.sum(axis=1, keepdims=True) for values in (means, x))
    else:
        sizes = {name: getattr(sample, name) for name in {"trials", "exposure"} & {*sample._given}}
        all_missing = Sample(np.full((k, d), np.nan))._with(**dict.fromkeys(sizes, np.ones((k, 1))))
        means = family._imputed(params, all_missing, np.eye(k))
        kind, x = "share" if "trials" in sizes else "mean", x / next(iter(sizes.values()), 1)
    return {j: _Column(kind, means[:, j, None], x[:, j]) for j in wanted}


def _of_parts(
    family: Composite, params: Params, k: int, sample: Sample, wanted: list[int]
) -> dict[int, _Column]:
    """Return the profiles of the `wanted` columns of a composite family, merged from its parts."""
    found: dict[int, _Column] = {}
    # Components without parameters come last, so that the others say what kind a column is.
    for part in sorted(family._parts(k), key=lambda part: not part.family.parameters):
        places = part.places(sample.x.shape[1])
        if not (part_columns := [index for index, j in enumerate(places) if j in wanted]):
            continue
        count, rows = len(part.components), part.sample(sample)
        for index, column in _columns(
            part.family, part.params(params), count, rows, part_columns
        ).items():
            unfilled = column._replace(values=np.full((k, column.values.shape[1]), np.nan))
            whole, values = found.setdefault(places[index], unfilled), column.values
            if whole.kind == "level" and not part.family.parameters:
                values = 1.0 * (values == np.arange(whole.values.shape[1]))
            if values.shape[1] != whole.values.shape[1]:
                raise ValueError(
                    f"the components of {family!r} have no common profile, since some have levels "
                    "and others a mean: use plot.components"
                )
            whole.values[part.components] = values
    return found
