"""Estimators with the scikit-learn interface. Importing this module requires scikit-learn."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError("mixem.sklearn needs scikit-learn: pip install scikit-learn")

from mixem.sklearn.any_family import MixtureModel
from mixem.sklearn.gaussian import GaussianMixture

__all__ = ["GaussianMixture", "MixtureModel"]
