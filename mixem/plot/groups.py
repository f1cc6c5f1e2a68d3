"""The caterpillar plot of a mixed model's random effects."""

from typing import Any

import numpy as np

from mixem.fitting.results.fit import Fit
from mixem.models.mixed.effects import group_keys
from mixem.models.mixed.model import MixedModel
from mixem.plot.canvas import GREY, MOST_POINTS, axes_or_new, plain, require

_MOST_NAMED = 40


def effects(fit: Fit, *, factor: int | str = 0, effect: int | str = 0, ax: Any = None) -> Any:
    """Plot the groups' random effects in sorted order, with bars of two standard deviations.

    Parameters
    ----------
    fit
        The result of `fit_mixed`.
    factor
        The column of `group`, by number or name.
    effect
        "intercept" or the name of a slope, or its number among those.
    ax
        The Axes to draw on, by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        With the picture.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit_mixed(mixem.datasets.sleep(), slopes=["days"])
    >>> mixem.plot.effects(fit, effect="days").get_xlabel()
    'effect on days'
    """
    require(fit, Fit, "fit_mixed")
    model: Any = fit.model
    require(model, MixedModel, "fit_mixed")
    j = _place("factor", factor, [model._factor_name(j) for j in range(model._n_factors)])
    place = _place("effect", effect, names := model._effect_names(j))
    rows = model._rows(fit._data)
    _, means, deviations = model._posterior(fit._data, rows)[j]
    order = means[:, place].argsort()[:: -(-len(means) // MOST_POINTS)]
    sorted_deviations = deviations[order, place]
    ax, ranks, is_few = axes_or_new(ax), np.arange(len(order)), len(order) <= _MOST_NAMED
    ax.axvline(0, color="0.5", linewidth=1)
    style = {"fmt": "o", "markersize": 4 if is_few else 1.5, "ecolor": "C0" if is_few else GREY}
    ax.errorbar(means[order, place], ranks, xerr=2 * sorted_deviations, elinewidth=1, **style)
    keys = group_keys(fit._data, rows, j)[order]
    ax.set_yticks(*((ranks, [plain(str(key)) for key in keys]) if is_few else ([],)))
    ax.set(xlabel=f"effect on {plain(names[place])}", ylabel=plain(model._factor_name(j)))
    return ax


def _place(role: str, wanted: int | str, names: list[str]) -> int:
    """Return the index in `names` of a factor or effect (`role`) given by name or number."""
    if wanted not in names and wanted not in range(len(names)):
        raise ValueError(f"the fit has no {role} {wanted!r}: only {', '.join(names)}")
    return names.index(wanted) if isinstance(wanted, str) else int(wanted)
