"""Pictures of hidden states."""

from typing import Any

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Indices
from mixem.data.sample import Sample
from mixem.fitting.results.fit import Fit
from mixem.latent.lattice import Grid
from mixem.models.hidden_field import HiddenField
from mixem.models.hidden_markov import HiddenMarkov
from mixem.plot.canvas import GREY, MOST_POINTS, axes_or_new, column_of, legend, plain, require


def _rows_of(sample: Sample, sequence: object) -> Indices:
    if sample.sequence is None:
        if sequence is not None:
            raise ValueError("the fit's rows are one series, so sequence has no use")
        return np.arange(len(sample))
    keys = sample.sequence.tolist()
    wanted = keys[int(sample._weights.astype(bool).argmax())] if sequence is None else sequence
    if not len(rows := np.flatnonzero([key == wanted for key in keys])):
        known = listing("key", [*map(repr, dict.fromkeys(keys))])
        raise ValueError(f"the fit has no series {sequence!r}, only those with {known}")
    return rows


def series(fit: Fit, column: int | str = 0, *, sequence: object = None, ax: Any = None) -> Any:
    """One series, coloured by its likeliest path, above the probabilities of its states.

    Parameters
    ----------
    fit
        Of a Markov chain, on data in memory.
    column
        By name or number.
    sequence
        The key of the series. By default the first.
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
    if not isinstance(fit.model, HiddenMarkov):
        raise TypeError("this picture needs a fit with latent=Markov()")
    model, (index, name) = fit.model, column_of(fit.model, column)
    sample, ax = fit._sample._rows(_rows_of(fit._sample, sequence)), axes_or_new(ax)
    x = sample._as_exact(model.family._lowest).x[:, index]
    path, posterior = model.predict(sample), model.posterior(sample)
    time = np.arange(0, len(x), -(-len(x) // MOST_POINTS))
    ax.plot(time, x[time], color=GREY, linewidth=1, zorder=1)
    for c in range(model.k):
        own = time[path[time] == c]
        size = np.clip(3000 / len(time), 2, 16)
        ax.scatter(own, x[own], s=size, color=f"C{c}", linewidths=0, label=f"state {c}")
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
    """Each site of a grid in the colour of its likeliest component.

    Parameters
    ----------
    fit
        Of a Potts field on a grid of two or three axes, which may be masked.
    plane
        Of a volume: the index along its first axis. By default the middle one.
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
