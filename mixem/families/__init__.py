"""The component families: the distributions that the components of a mixture can have.

A family supplies log-densities, statistics and an M-step, and does not depend on any solver.
families/base.py says what a family must define.
"""

import re

from mixem.families.background import PointMass, Uniform
from mixem.families.base import Family
from mixem.families.composite.independent import Independent
from mixem.families.composite.nested import Nested
from mixem.families.discrete.categorical import Categorical, Multinomial
from mixem.families.discrete.polya import BetaBinomial, DirichletMultinomial
from mixem.families.gaussian.factors import FactorAnalyzer
from mixem.families.gaussian.log_normal import LogNormal
from mixem.families.gaussian.normal import Normal
from mixem.families.gaussian.student import StudentT
from mixem.families.growth.family import MixedRegression
from mixem.families.regression import several  # noqa: F401  (it completes Regression)
from mixem.families.regression.family import Regression
from mixem.families.univariate.beta import Beta
from mixem.families.univariate.binomial import Bernoulli, Binomial, Geometric
from mixem.families.univariate.exponential import Exponential
from mixem.families.univariate.exponential_family import ExponentialFamily
from mixem.families.univariate.gamma import Gamma
from mixem.families.univariate.negative_binomial import NegativeBinomial
from mixem.families.univariate.poisson import Poisson
from mixem.families.univariate.von_mises import VonMises
from mixem.families.univariate.weibull import Weibull

__all__ = [
    "Bernoulli", "Beta", "BetaBinomial", "Binomial", "Categorical", "DirichletMultinomial",
    "Exponential", "ExponentialFamily", "FactorAnalyzer", "Family", "Gamma", "Geometric",
    "Independent", "LogNormal", "MixedRegression", "Multinomial", "NegativeBinomial", "Nested",
    "Normal", "PointMass", "Poisson", "Regression", "StudentT", "Uniform",
    "VonMises", "Weibull",
]  # fmt: skip

# The built-in families, by their names in model files and on the command line. For example,
# StudentT is "student-t".
FAMILIES: dict[str, type[Family]] = {
    re.sub(r"\B(?=[A-Z])", "-", name).lower(): globals()[name]
    for name in __all__
    if not name.endswith("Family")
}
