"""The normal quantile-quantile plot of a fit's residuals."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.numerics import special
from mixem._support.types import Floats, Indices
from mixem.fitting.results.fit import Fit
from mixem.inference.simulation import design_rows
from mixem.models.mixture import Mixture
from mixem.models.residuals import quantile_residuals
from mixem.plot.canvas import axes_or_new, column_of, fitted_rows, legend, shortened

_MOST_SERIES = 6  # more columns than this are pooled
_MOST_REPEATS = 1_000_000  # the limit on the rows into which frequency weights are expanded
_POINTS_IN_TAIL, _POINTS_BETWEEN = 200, 1000


def residuals(
    fit: Fit, column: int | str | None = None, *, seed: checks.Seed = 0, ax: Any = None
) -> Any:
    """Draw a normal Q-Q plot of the quantile residuals, with a pointwise 95% band.

    If the model is right, the points follow the diagonal. A row with frequency weight w counts w
    times.

    Parameters
    ----------
    fit
        A fit of a mixture, a hidden Markov model, a state space or a mixed model, with its data in
        memory.
    column
        The column, by name or number. By default each column has a colour, and more than six are
        pooled.
    seed
        For the residuals of counts, of censored rows and of mixed models, which are randomised.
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
    >>> mixem.plot.residuals(fit, "waiting").get_ylabel()
    'quantile residual of waiting'
    """
    values, model = _counted_residuals(fit, seed), fit.model
    chosen = range(model._d) if column is None else [column_of(model, column)[0]]
    series = {j: values[~np.isnan(values[:, j]), j] for j in chosen}
    named = [(shortened(model._names[j]), z) for j, z in series.items() if len(z)]
    if not named:
        raise ValueError("there is no residual to show: every value is missing, or was certain")
    label = "quantile residual"
    if len(named) > _MOST_SERIES:
        label += f", {len(named):,} columns pooled"
        named = [("", np.concatenate([z for _, z in named]))]
    elif len(named) == 1 and (model.columns or model._d > 1):
        label += f" of {named[0][0]}"
    # The column with the fewest residuals has the widest band.
    ax, n = axes_or_new(ax), min(len(z) for _, z in named)
    ranks = _shown_ranks(n)
    band = (special.ndtri(special.betaincinv(ranks, n + 1 - ranks, q)) for q in (0.025, 0.975))
    ax.fill_between(_expected(ranks, n), *band, color="0.88", linewidth=0, label="95% band")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=1)
    for index, (name, z) in enumerate(named):
        ranks = _shown_ranks(len(z))
        style = {"color": f"C{index}", "label": name if len(named) > 1 else None}
        ax.plot(_expected(ranks, len(z)), np.sort(z)[ranks - 1], "o", markersize=2.5, **style)
    ax.set(xlabel="standard normal quantile", ylabel=label)
    legend(ax, len(named) + 1, loc="upper left")
    return ax


def _counted_residuals(fit: Fit, seed: checks.Seed) -> Floats:
    """Return the fit's quantile residuals `(rows, d)`, with each row repeated by its weight."""
    sample, model = fitted_rows(fit), fit.model
    rows: Indices | slice = slice(None)
    if sample.weight is not None:
        count = max(min(round(sample.weight.sum()), _MOST_REPEATS), np.count_nonzero(sample.weight))
        rows = design_rows(sample, int(count), np.random.default_rng(0))
        if isinstance(model, Mixture) and sample._key is None:  # each copy is randomised separately
            sample, rows = sample._rows(rows)._with(weight=None), slice(None)
    return quantile_residuals(model, sample, seed).reshape(sample.x.shape)[rows]


def _expected(ranks: Indices, n: int) -> Floats:
    """Return Blom's approximation to the means of the normal order statistics of these ranks."""
    return np.asarray(special.ndtri((ranks - 0.375) / (n + 0.25)))


def _shown_ranks(n: int) -> Indices:
    """Return the ranks to plot, from 1: all in the tails, and enough others for a solid curve."""
    tail = np.arange(1, min(n, _POINTS_IN_TAIL) + 1)
    reach = _expected(np.array([n]), n)[0]
    between = np.ceil(n * special.ndtr(np.linspace(-reach, reach, _POINTS_BETWEEN)))
    return np.unique(np.concatenate([tail, between.astype(np.intp), n + 1 - tail]))
