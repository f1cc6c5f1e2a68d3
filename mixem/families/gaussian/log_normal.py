"""Log-normal components: normal ones on the logs."""

from typing import Any

import numpy as np

from mixem._support.numerics import quietly, stats
from mixem._support.types import Floats
from mixem.data.batch import Batch
from mixem.families import tails
from mixem.families.density import Density
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.families.gaussian.density import NormalDensity
from mixem.families.gaussian.steps import NormalSteps
from mixem.families.layout import Layout
from mixem.families.steps import Binding, Steps
from mixem.families.univariate.base import ANY, POSITIVE, PositiveVariable

_NAMES = {"mu": "mean", "sigma": "covariance", "weights": "weights"}


class LogNormal(PositiveVariable):
    """Positive values whose logs are normal, with mean `mu` and standard deviation `sigma`.

    Its `Prior` is that of `Normal("diag")`, on the logs.
    """

    __module__ = "mixem"
    parameters = ("mu", "sigma")
    _ranges = (ANY, POSITIVE)
    _takes = frozenset({"missing", "upper", "window", "prior"})

    def distribution(self, mu: Floats, sigma: Floats) -> Any:
        return stats.lognorm(sigma, scale=np.exp(mu))

    def _density(self, layout: Layout, d: int) -> Density:
        return _OnLogs(layout.k, d, STRUCTURES["diag"])

    def _bind(self, binding: Binding) -> Steps:
        fixed = {_NAMES[name]: mask for name, mask in binding.fixed.items()}
        return NormalSteps(binding._replace(fixed=fixed), STRUCTURES["diag"], None, _OnLogs)


class _OnLogs(NormalDensity):
    """It works with the variance in place of sigma."""

    @quietly
    def encode(self, batch: Batch) -> Batch:
        x = batch.sample.x.astype(float)
        outside = (x <= 0) | (x == np.inf)
        logs = np.where(outside, np.nan, np.log(x))
        log_base = np.where(outside.any(axis=1), -np.inf, -np.nansum(logs, axis=1))
        return batch.recoded(logs, log_base=log_base)

    def _spreads(self, theta: Floats, change: np.ufunc) -> Floats:
        last = self.means.stop
        return np.concatenate([theta[:, :last], change(theta[:, last:])], axis=1)

    def working(self, theta: Floats) -> Floats:
        return self._spreads(theta, np.square)

    def public(self, theta: Floats) -> Floats:
        return self._spreads(theta, np.sqrt)

    def interval(self, theta: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        return self.normal_interval(theta, *tails.logarithms(low, high))
