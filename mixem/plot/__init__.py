"""Plots of fits, with matplotlib. Each function draws on `ax` or on new axes, and returns them."""

from mixem.plot.classes import profiles
from mixem.plot.diagnostics import convergence, gradient, selection
from mixem.plot.groups import effects
from mixem.plot.mixtures import components, ellipses
from mixem.plot.quantiles import residuals
from mixem.plot.states import segmentation, series

__all__ = [
    "components",
    "convergence",
    "effects",
    "ellipses",
    "gradient",
    "profiles",
    "residuals",
    "segmentation",
    "selection",
    "series",
]
