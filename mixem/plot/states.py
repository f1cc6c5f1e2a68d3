"""Plots of hidden states: of hidden Markov models, state spaces and Markov random fields."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.text import listing
from mixem._support.types import Floats, Indices
from mixem.data.sample import Sample
from mixem.fitting.results.fit import Fit
from mixem.latent.lattice import Grid
from mixem.models.hidden_field import HiddenField
from mixem.models.hidden_markov import HiddenMarkov
from mixem.models.state_space import StateSpace
from mixem.plot.canvas import GREY, MOST_POINTS, axes_or_new, column_of, legend, plain, require

_BAND = 1.959964  # standard deviations, for 95%


def _rows_of(sample: Sample, sequence: object) -> Indices:
    """Return the row numbers of the series with the key `sequence`, by default the first series."""
    if sample.sequence is None:
        if sequence is not None:
            raise ValueError("the fit's rows are one series, so sequence has no use: leave it out")
        return np.arange(len(sample))
    keys = sample.sequence.tolist()
    wanted = keys[int(sample._weights.astype(bool).argmax())] if sequence is None else sequence
    if not len(rows := np.flatnonzero([key == wanted for key in keys])):
        known = listing("key", [*map(repr, dict.fromkeys(keys))])
        raise ValueError(f"the fit has no series {sequence!r}, only those with {known}")
    return rows


def _band(ax: Any, time: Indices, mean: Floats, variance: Floats, color: str, label: str) -> None:
    """Plot a mean against time, with a pointwise 95% band."""
    reach, shown = (
        _BAND * np.sqrt(variance.clip(0)),
        slice(None, None, -(-len(time) // MOST_POINTS)),
    )
    ax.plot(time[shown], mean[shown], color=color, label=label)
    lower, upper = (mean - reach)[shown], (mean + reach)[shown]
    ax.fill_between(time[shown], lower, upper, color=color, alpha=0.25, linewidth=0)


def _smoothed(
    model: StateSpace, sample: Sample, column: int | str, steps: int | None, ax: Any
) -> Any:
    """Plot one column of a series with its smoothed mean, and a forecast of `steps` rows."""
    (index, name), time = column_of(model, column), np.arange(len(sample))
    if any(model._widths) or model._by_row:
        if steps:
            raise ValueError(
                "a forecast needs the inputs or matrices of the later rows: leave out steps, and "
                "draw the result of model.forecast or model.filter"
            )
        steps = 0
    steps = -(-len(time) // 10) if steps is None else checks.integer("steps", steps, 0)
    (means, covariances), observation = (
        model.smooth(sample),
        model.params["observation"][..., index, :],
    )
    x = sample.x[:, index] if sample.upper is None else (sample.x[:, 0] + sample.upper) / 2
    ax, shown = axes_or_new(ax), time[:: -(-len(time) // MOST_POINTS)]
    ax.scatter(shown, x[shown], s=np.clip(3000 / len(shown), 2, 16), color="0.55", linewidths=0)
    variances = np.einsum("...i,...ij,...j->...", observation, covariances, observation)
    _band(ax, time, model._seen(means, sample)[:, index], variances, "C0", "smoothed")
    if steps:
        means, covariances = model.forecast(sample, steps)
        ahead = len(time) + np.arange(steps)
        _band(ax, ahead, means[:, index], covariances[:, index, index], "C1", "forecast")
    ax.set(xlabel="row", ylabel=name)
    legend(ax, 2)
    return ax


def series(
    fit: Fit,
    column: int | str = 0,
    *,
    sequence: object = None,
    steps: int | None = None,
    ax: Any = None,
) -> Any:
    """Plot one series with its hidden states.

    For a hidden Markov model, the rows are coloured by the Viterbi path, above the states'
    posterior probabilities. For a state space, the plot shows the column's smoothed mean and a
    forecast, with 95% bands.

    Parameters
    ----------
    fit
        A fit of a hidden Markov model or a state space, with its data in memory.
    column
        The column, by name or number.
    sequence
        The key of the series. By default the first.
    steps
        The length of a state space's forecast. By default a tenth of the rows.
    ax
        The Axes to draw on, by default new ones. The probabilities get an inset below the series.

    Returns
    -------
    matplotlib.axes.Axes
        With the picture.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.earthquakes(), mixem.Poisson(), k=3, latent=mixem.Markov())
    >>> mixem.plot.series(fit).get_ylabel()
    'count'
    """
    require(fit, Fit, "fit")
    if isinstance(fit._model, StateSpace):
        return _smoothed(
            fit._model, fit._data._rows(_rows_of(fit._data, sequence)), column, steps, ax
        )
    if not isinstance(fit.model, HiddenMarkov):
        raise TypeError("this picture needs a fit with latent=Markov(), or of a state space")
    if steps is not None:
        raise ValueError(
            "steps is for the forecast of a state space: leave it out for a hidden Markov model"
        )
    model, (index, name) = fit.model, column_of(fit.model, column)
    sample, ax = fit._sample._rows(_rows_of(fit._sample, sequence)), axes_or_new(ax)
    x = sample._as_exact(model.family._lowest).x[:, index]
    path, posterior = model.predict(sample), model.posterior(sample)
    time = np.arange(0, len(x), -(-len(x) // MOST_POINTS))
    ax.plot(time, x[time], color=GREY, linewidth=1, zorder=1)
    for c in range(model.k):
        in_state = time[path[time] == c]
        size = np.clip(3000 / len(time), 2, 16)
        ax.scatter(in_state, x[in_state], s=size, color=f"C{c}", linewidths=0, label=f"state {c}")
    if levels := model.levels and model.levels[index]:
        ax.set_yticks(range(len(levels)), [plain(level) for level in levels])
    ax.set(ylabel=name, xlim=(-0.5, len(x) - 0.5))
    ax.tick_params(labelbottom=False)
    legend(ax, model.k)

    below = ax.inset_axes((0, -0.33, 1, 0.28), sharex=ax)
    shares = np.add.reduceat(posterior, time) / np.diff(time, append=len(x))[:, None]
    colors = [f"C{c}" for c in range(model.k)]
    edges = np.r_[time, len(x)] - 0.5
    below.stackplot(edges, np.vstack([shares, shares[-1]]).T, colors=colors, step="post")
    below.set(xlabel="row", ylabel="probability", ylim=(0, 1))
    return ax


def segmentation(fit: Fit, *, plane: int | None = None, ax: Any = None) -> Any:
    """Plot a hidden Potts field as an image, with each site coloured by its likeliest component.

    Parameters
    ----------
    fit
        A fit of a Potts field on a grid of two or three axes, which may be masked.
    plane
        For a volume, the index along its first axis. By default the middle plane.
    ax
        The Axes to draw on, by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        With the picture.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> image = np.random.default_rng(0).normal(3.0 * np.tri(20, 30))
    >>> fit = mixem.fit(image.ravel(), k=2, latent=mixem.Potts(image.shape))
    >>> mixem.plot.segmentation(fit).images[0].get_array().shape
    (20, 30)
    """
    require(fit, Fit, "fit")
    if not isinstance(model := fit.model, HiddenField):
        raise TypeError("this picture needs a fit with latent=Potts(sites)")
    grid = model._declared._lattice
    if not isinstance(grid, Grid) or len(grid.shape) not in (2, 3):
        raise ValueError("this picture needs sites on a grid of two or three axes")
    if plane is not None and (len(grid.shape) == 2 or plane not in range(grid.shape[0])):
        raise ValueError(f"sites of shape {grid.shape} have no plane {plane!r}")
    labels, ax = np.full(grid.shape, -1, np.int16), axes_or_new(ax)
    labels[grid.cells] = model.predict(fit._sample)
    if labels.ndim == 3:
        labels = labels[len(labels) // 2 if plane is None else int(plane)]
    from matplotlib.colors import ListedColormap

    colors = ListedColormap([f"C{c}" for c in range(model.k)])
    style = {"vmin": -0.5, "vmax": model.k - 0.5, "interpolation": "nearest"}
    ax.imshow(np.ma.masked_less(labels, 0), colors, **style)
    for c in range(model.k):
        ax.scatter([], [], marker="s", color=f"C{c}", label=str(c))
    legend(ax, model.k, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
