"""Helpers that all plots share: axes, argument checks, labels and legends."""

from typing import Any

from mixem.data.sample import Sample
from mixem.fitting.results.fit import Fit
from mixem.models.continuous import ContinuousModel
from mixem.models.mixture import Mixture

MOST_POINTS = 5000
GREY = "0.82"


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("pictures need matplotlib: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def require(value: object, kind: type, source: str) -> None:
    """Raise TypeError unless `value` is of the `kind` that the function named `source` returns."""
    if not isinstance(value, kind):
        raise TypeError(f"this picture needs what {source} returns, not {type(value).__name__}")


def fitted_rows(fit: Fit) -> Sample:
    """Return the Sample that a model of any kind was fitted to."""
    require(fit, Fit, "fit")
    if isinstance(fit.model, ContinuousModel):
        return fit._rows_as_given
    if fit._row_variances:
        raise ValueError("the fit's rows have their own variances, which its model does not hold")
    return fit._sample


def column_of(model: Mixture | ContinuousModel, column: int | str) -> tuple[int, str]:
    """Return the index and the axis label of a column that is given by name or number."""
    names = model._names
    if column not in names and column not in range(model._d):
        raise ValueError(f"the fit has no column {column!r}")
    index = names.index(column) if isinstance(column, str) else int(column)
    return index, plain(names[index])


def plain(label: str) -> str:
    """Escape the dollar signs in a label, which matplotlib would read as the start of a formula."""
    return label.replace("$", r"\$")


def shortened(label: str, most: int = 40) -> str:
    """Escape a label, and replace its middle by an ellipsis if it has more than `most` characters.

    Both ends are kept, since similar labels differ at one end or the other.
    """
    half = most // 2
    return plain(label if len(label) <= most else f"{label[:half]}\u2026{label[1 - half :]}")


def styled(model: Mixture, c: int) -> dict[str, str]:
    """Return the colour and legend label of component c.

    Pass the fit's original model, so that the legend shows the same weights as the summary.
    """
    return {"color": f"C{c}", "label": f"{c}: weight {model.weights[c]:.2g}"}


def legend(ax: Any, entries: int, **place: Any) -> None:
    """Add a legend, unless it would have more than 15 entries."""
    if entries <= 15:
        ax.legend(frameon=False, fontsize="small", ncols=1 + (entries > 8), **place)
