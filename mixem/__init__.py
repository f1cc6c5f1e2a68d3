"""Finite mixture models by maximum likelihood, with EM.

>>> fit = mixem.fit(x, k=3)  # doctest: +SKIP
>>> fit.model.predict(x)  # doctest: +SKIP
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mixem import _interrupts, _moved, solvers  # noqa: F401  (the first guards the other imports)
from mixem._info import get_include, info
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning
from mixem._version import __version__
from mixem.data.chunked.chunks import Chunks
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
from mixem.fitting.fit import fit
from mixem.fitting.many import fit_many
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.models.mixture import Mixture
from mixem.prior import Prior
from mixem.solvers.solve import solve

if TYPE_CHECKING:
    from mixem.fitting.online import OnlineMixture
    from mixem.inference.bootstrap import bootstrap, likelihood_ratio_test
    from mixem.inference.convergence import convergence_rate
    from mixem.inference.errors import fisher_information, parameter_covariance, standard_errors
    from mixem.inference.selection import Selection, select, select_many
    from mixem.models.file import load, save
    from mixem.nonparametric.applications import emission_rates, interval_distribution
    from mixem.nonparametric.npmle import npmle
    from mixem.nonparametric.weights import fit_weights

# Imported at first use, to keep `import mixem` short.
_LATER = {
    "fitting.online": ("OnlineMixture",),
    "inference.bootstrap": ("bootstrap", "likelihood_ratio_test"),
    "inference.convergence": ("convergence_rate",),
    "inference.errors": ("fisher_information", "parameter_covariance", "standard_errors"),
    "inference.selection": ("Selection", "select", "select_many"),
    "models.file": ("load", "save"),
    "nonparametric.applications": ("emission_rates", "interval_distribution"),
    "nonparametric.npmle": ("npmle",),
    "nonparametric.weights": ("fit_weights",),
}
_SUBMODULES = ("datasets", "plot", "sklearn")

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Chunks",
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
    "OnlineMixture",
    "PointMass",
    "Poisson",
    "Prior",
    "Regression",
    "Sample",
    "Selection",
    "StudentT",
    "Uniform",
    "VonMises",
    "Weibull",
    "__version__",
    "bootstrap",
    "convergence_rate",
    "emission_rates",
    "fisher_information",
    "fit",
    "fit_many",
    "fit_weights",
    "get_include",
    "info",
    "interval_distribution",
    "likelihood_ratio_test",
    "load",
    "npmle",
    "parameter_covariance",
    "save",
    "select",
    "select_many",
    "solve",
    "solvers",
    "standard_errors",
]


def __getattr__(name: str) -> Any:
    for module, names in _LATER.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"mixem.{module}"), name))
    if name in _SUBMODULES:
        return import_module(f"mixem.{name}")
    if name == "_C_API":  # compiled extensions look for it under this name
        return import_module("mixem._kernels.c_table").capsule
    raise AttributeError(f"module 'mixem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
