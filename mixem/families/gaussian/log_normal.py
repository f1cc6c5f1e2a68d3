"""Log-normal components, which are fitted as normal components on the logarithms of the values."""

from typing import Any

import numpy as np

from mixem._kernels.families.gaussian import LogEncoder, LogNormalFamily
from mixem._support.layout import Layout
from mixem._support.numerics import stats
from mixem._support.types import Array, Floats, Mask, Params
from mixem.data.sample import Sample
from mixem.families.bound import Binding
from mixem.families.density import Density
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.families.gaussian.density import NormalDensity
from mixem.families.gaussian.steps import NormalSteps
from mixem.families.steps import Steps
from mixem.families.table_density import Encoding
from mixem.families.tails import Tails, of_normal
from mixem.families.univariate.base import ANY, POSITIVE, Univariate

# The normal parameter that corresponds to each log-normal one.
_NAMES = {"mu": "mean", "sigma": "covariance", "weights": "weights"}


class LogNormal(Univariate):
    """Positive values whose logs are normal, with mean `mu` and standard deviation `sigma`.

    Its `Prior` is that of `Normal("diag")`, on the logs.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.LogNormal(), [0.4, 0.6], mu=[1, 4], sigma=[0.5, 0.5])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.LogNormal(), k=2).model.params["mu"].round(0).tolist()
    [[1.0], [4.0]]
    """

    __module__ = "mixem"
    _declared_traits = Univariate._declared_traits | {"floor"}
    parameters = ("mu", "sigma")
    _ranges = (ANY, POSITIVE)
    _takes = frozenset({"missing", "upper", "window", "prior"})
    _support, _lowest = "positive values", 0.0

    def support(self, x: Floats) -> Mask:
        return x > 0

    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        return LogEncoder(sample.x.shape[1]).points(super()._locate(sample), None, threads)

    def distribution(self, mu: Floats, sigma: Floats) -> Any:
        return stats.lognorm(sigma, scale=np.exp(mu))

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        logs = np.log(np.maximum(sample.x[:, None], 0))
        tails = of_normal((logs - params["mu"]) / params["sigma"], params["sigma"])
        return tails._replace(density=np.where(np.isinf(logs), -np.inf, tails.density - logs))

    def _density(self, layout: Layout, d: int) -> Density:
        return _OnLogs(layout.k, d, STRUCTURES["diag"])

    def _bind(self, binding: Binding) -> Steps:
        k, batch = binding.layout.k, binding.data_summary.batch
        fixed = {_NAMES[name]: mask for name, mask in binding.fixed.items()}
        density = _OnLogs(k, batch.d, STRUCTURES["diag"], batch.threads)
        steps = NormalSteps(binding._replace(fixed=fixed), density)
        # The floor is on the variance of the values, which depends on both parameters.
        if binding.floor is not None and (binding.free("mu") != binding.free("sigma")).any():
            raise ValueError(f"{self!r} cannot keep a floor while only some parameters are fixed")
        steps.floored &= binding.free("mu")[:, None]
        steps.ascends_on_floor = False
        return steps


class _OnLogs(NormalDensity):
    """The E-step of log-normal components: that of diagonal normal ones on log(x).

    Its working coordinates have the variance sigma^2 in place of sigma.
    """

    kernel_type = LogNormalFamily
    on_logs = True

    def encoding(self, sample: Sample) -> Encoding:
        return Encoding(LogEncoder(self.d), sample.x)
