"""Mixtures, hidden Markov, state-space and mixed models, fitted by expectation-maximization (EM).

>>> import mixem
>>> x = mixem.datasets.faithful()
>>> mixem.fit(x, k=2).model.predict(x)[:4].tolist()
[1, 0, 1, 0]
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# _interrupts comes first, so that it handles Ctrl-C during the other imports.
from mixem import _interrupts, _moved, families, solvers  # noqa: F401
from mixem._info import c_api_address, get_include, info
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning
from mixem._version import __version__
from mixem.data.by_column import Columns
from mixem.data.chunked.chunks import Chunks
from mixem.data.sample import Sample
from mixem.families import *  # noqa: F403  (so that a new family is listed in one place)
from mixem.fitting.fit import fit
from mixem.fitting.many import fit_many
from mixem.fitting.results import provider as _provider
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.fits import Fits
from mixem.latent.markov import Markov
from mixem.latent.potts import Potts
from mixem.models.hidden_field import HiddenField
from mixem.models.hidden_markov import HiddenMarkov
from mixem.models.mixture import Mixture
from mixem.prior import Prior
from mixem.solvers.solve import solve

if TYPE_CHECKING:
    from mixem import datasets as datasets
    from mixem import plot as plot
    from mixem import sklearn as sklearn
    from mixem.embedding.plan import Plan
    from mixem.fitting.mixed.fit import fit_mixed
    from mixem.fitting.online import OnlineMixture
    from mixem.fitting.state_space.fit import fit_state_space
    from mixem.inference.bootstrap import bootstrap, likelihood_ratio_test
    from mixem.inference.chosen import Selection
    from mixem.inference.convergence import convergence_rate
    from mixem.inference.errors import fisher_information, parameter_covariance, standard_errors
    from mixem.inference.posterior.sample import sample_posterior
    from mixem.inference.selection import select, select_many
    from mixem.models.mixed.model import MixedModel
    from mixem.models.state_space import StateSpace
    from mixem.nonparametric.applications import emission_rates, interval_distribution
    from mixem.nonparametric.npmle import npmle
    from mixem.nonparametric.weights import fit_weights
    from mixem.storage import load, save

# Public names by module. They are imported at first use, to keep `import mixem` fast.
_LATER = {
    "embedding.plan": ("Plan",),
    "fitting.mixed.fit": ("fit_mixed",),
    "fitting.online": ("OnlineMixture",),
    "fitting.state_space.fit": ("fit_state_space",),
    "inference.bootstrap": ("bootstrap", "likelihood_ratio_test"),
    "inference.chosen": ("Selection",),
    "inference.convergence": ("convergence_rate",),
    "inference.errors": ("fisher_information", "parameter_covariance", "standard_errors"),
    "inference.posterior.sample": ("sample_posterior",),
    "inference.selection": ("select", "select_many"),
    "models.mixed.model": ("MixedModel",),
    "models.state_space": ("StateSpace",),
    "nonparametric.applications": ("emission_rates", "interval_distribution"),
    "nonparametric.npmle": ("npmle",),
    "nonparametric.weights": ("fit_weights",),
    "storage": ("load", "save"),
}
_SUBMODULES = ("datasets", "plot", "sklearn")
_provider.connect(lambda: import_module("mixem.inference.estimates"))

__all__ = [
    "Chunks", "Columns", "ConvergenceWarning", "DegenerateWarning", "Fit", "Fits", "HiddenField",
    "HiddenMarkov", "Markov", "MixedModel", "Mixture", "OnlineMixture", "Plan", "Potts", "Prior",
    "Sample", "Selection", "StateSpace", "__version__", "bootstrap", "c_api_address",
    "convergence_rate", "emission_rates", "fisher_information", "fit", "fit_many", "fit_mixed",
    "fit_state_space", "fit_weights", "get_include", "info", "interval_distribution",
    "likelihood_ratio_test", "load", "npmle", "parameter_covariance", "sample_posterior", "save",
    "select", "select_many", "solve", "solvers", "standard_errors",
]  # fmt: skip
__all__ += families.__all__


def _imported(name: str) -> Any:
    """Import a lazily loaded public name or submodule. It serves as the package's `__getattr__`."""
    for module, names in _LATER.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"mixem.{module}"), name))
    if name in _SUBMODULES:
        return import_module(f"mixem.{name}")
    if name == "_C_API":  # compiled extensions look for it under this name
        return import_module("mixem._kernels.c_api.function_table").capsule
    raise AttributeError(f"module 'mixem' has no attribute {name!r}")


if not TYPE_CHECKING:  # with __getattr__, a type checker would accept any misspelt name
    __getattr__ = _imported


def __dir__() -> list[str]:
    return __all__
