"""Finite mixture models by maximum likelihood, with EM.

>>> fit = mixem.fit(x, k=3)  # doctest: +SKIP
>>> fit.model.predict(x)  # doctest: +SKIP
"""

from importlib import import_module
from typing import Any

from mixem import solvers
from mixem._info import get_include, info
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning
from mixem._version import __version__
from mixem.data.sample import Sample
from mixem.families import (
    Bernoulli,
    Beta,
    Binomial,
    Categorical,
    Exponential,
    ExponentialFamily,
    FactorAnalyzer,
    Family,
    Gamma,
    Geometric,
    Independent,
    LogNormal,
    Multinomial,
    NegativeBinomial,
    Normal,
    PointMass,
    Poisson,
    Regression,
    StudentT,
    Uniform,
    VonMises,
    Weibull,
)
from mixem.families.prior import Prior
from mixem.fitting.fit import fit
from mixem.fitting.fits import Fits
from mixem.fitting.many import fit_many
from mixem.fitting.result import Fit
from mixem.inference.convergence import convergence_rate
from mixem.mixture import Mixture
from mixem.model_file import load, save
from mixem.nonparametric.applications import emission_rates, interval_distribution
from mixem.nonparametric.npmle import npmle
from mixem.nonparametric.weights import fit_weights
from mixem.solvers.solve import solve

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "ConvergenceWarning",
    "DegenerateWarning",
    "Exponential",
    "ExponentialFamily",
    "FactorAnalyzer",
    "Family",
    "Fit",
    "Fits",
    "Gamma",
    "Geometric",
    "Independent",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "PointMass",
    "Poisson",
    "Prior",
    "Regression",
    "Sample",
    "StudentT",
    "Uniform",
    "VonMises",
    "Weibull",
    "__version__",
    "convergence_rate",
    "emission_rates",
    "fit",
    "fit_many",
    "fit_weights",
    "get_include",
    "info",
    "interval_distribution",
    "load",
    "npmle",
    "save",
    "solve",
    "solvers",
]


def __getattr__(name: str) -> Any:
    if name in ("datasets",):
        return import_module(f"mixem.{name}")
    if name == "_C_API":  # compiled extensions look for it under this name
        return import_module("mixem._kernels.c_table").capsule
    raise AttributeError(f"module 'mixem' has no attribute {name!r}")
