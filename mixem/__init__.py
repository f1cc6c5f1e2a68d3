"""Finite mixture models by maximum likelihood, with EM.

>>> fit = mixem.fit(x, k=3)  # doctest: +SKIP
>>> fit.model.predict(x)  # doctest: +SKIP
"""

from importlib import import_module
from types import ModuleType

from mixem import solvers
from mixem._info import get_include, info
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning
from mixem._version import __version__
from mixem.data.sample import Sample
from mixem.families import Normal
from mixem.families.prior import Prior
from mixem.fitting.fit import fit
from mixem.fitting.result import Fit
from mixem.mixture import Mixture
from mixem.model_file import load, save
from mixem.solvers.solve import solve

__all__ = [
    "ConvergenceWarning",
    "DegenerateWarning",
    "Fit",
    "Mixture",
    "Normal",
    "Prior",
    "Sample",
    "__version__",
    "fit",
    "get_include",
    "info",
    "load",
    "save",
    "solve",
    "solvers",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("datasets",):
        return import_module(f"mixem.{name}")
    raise AttributeError(f"module 'mixem' has no attribute {name!r}")
