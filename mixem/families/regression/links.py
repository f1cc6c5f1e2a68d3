"""What a regression needs to know of each kind of response, beside what its family knows."""

from typing import Any

import numpy as np

from mixem._kernels.families.regression import RegressionEncoder
from mixem._support.numerics import special
from mixem._support.types import Floats, Params
from mixem.data.sample import Sample
from mixem.families.discrete.polya import BetaBinomial
from mixem.families.gaussian.log_normal import LogNormal
from mixem.families.gaussian.normal import Normal
from mixem.families.tails import Tails, of_normal
from mixem.families.univariate.base import Univariate
from mixem.families.univariate.binomial import Bernoulli, Binomial
from mixem.families.univariate.exponential import Exponential
from mixem.families.univariate.gamma import Gamma
from mixem.families.univariate.negative_binomial import (
    NegativeBinomial,
)
from mixem.families.univariate.poisson import Poisson
from mixem.families.univariate.weibull import Weibull

_INTERVALS = frozenset({"upper", "window"})


class Link:
    """The log link, for Poisson counts. Other responses override what differs."""

    formula = "poisson"  # of the kernel
    is_log = True
    parameters: tuple[str, ...] = ()  # beside the coefficients
    cuts = frozenset({"window"})  # the fields of a sample that cut its rows

    def __init__(self, family: Univariate) -> None:
        self.family = family

    def encoder(self, p: int) -> RegressionEncoder:
        """Of rows with so many covariates."""
        return RegressionEncoder(p, self.formula, getattr(self.family, "_formulas", None))

    def encoded(self, y: Floats, sizes: Floats) -> tuple[Floats, Floats | None]:
        """The responses as the kernel takes them, and their own part of the log-density."""
        columns, log_base = self.encoder(0).encode(y[:, None], sizes[:, None], 1)
        return columns[:, 0], log_base

    def rough(self, y: Floats, sizes: Floats) -> Floats:
        """The predictor that each row suggests by itself."""
        return self.encoder(0).points(y[:, None], sizes[:, None], 1)[:, 0]

    def given_sizes(self, sample: Sample) -> Floats | None:
        """The trials or exposure as a column, or None if they are all one."""
        return self.family._sizes(sample)

    def sizes(self, sample: Sample) -> Floats:
        """Each row's trials or exposure."""
        sizes = self.given_sizes(sample)
        return np.broadcast_to(1.0 if sizes is None else sizes[:, 0], len(sample))

    def dispersion(self, own: float) -> float:
        """The response's parameter as the kernel takes it, and the reverse."""
        return 1 / own

    def mean(self, predictor: Floats) -> Floats:
        """For one trial, or one unit of exposure."""
        return np.exp(predictor) if self.is_log else special.expit(predictor)

    def response(self, predictor: Floats, *own: Floats) -> Params:
        """The parameters of the response's family."""
        return dict(zip(self.family.parameters, (self.mean(predictor), *own), strict=True))

    def tails(self, predictor: Floats, own: list[Floats], sample: Sample) -> Tails:
        """For residuals: the response's own, at a linear predictor `(rows, k, 1)`."""
        return self.family._tails(self.response(predictor, *own), sample, [0])


class _NegativeBinomial(Link):
    formula, parameters = "negative binomial", ("size",)


class _Gamma(Link):
    formula, parameters, cuts = "gamma", ("shape",), frozenset[str]()

    def dispersion(self, own: float) -> float:
        return own

    def response(self, predictor: Floats, *own: Floats) -> Params:
        return {"shape": own[0], "scale": np.exp(predictor) / own[0]}


class _Logit(Link):
    formula, is_log = "binomial", False


class _BetaBinomial(_Logit):
    """Its `size` is a + b."""

    formula, parameters, cuts = "beta-binomial", ("size",), frozenset[str]()

    def encoder(self, p: int) -> RegressionEncoder:
        return RegressionEncoder(p, self.formula, "binomial")

    def response(self, predictor: Floats, *own: Floats) -> Params:
        return {"a": own[0] * self.mean(predictor), "b": own[0] * self.mean(-predictor)}


class _Exponential(Link):
    """Accelerated failure time: the log of the scale is linear."""

    formula, cuts = "exponential", _INTERVALS

    def response(self, predictor: Floats, *own: Floats) -> Params:
        return dict(zip(self.family.parameters, (*own, np.exp(predictor)), strict=True))


class _Weibull(_Exponential):
    formula, parameters = "weibull", ("shape",)


class _LogNormal(_Exponential):
    formula, parameters = "log-normal", ("sigma",)

    def response(self, predictor: Floats, *own: Floats) -> Params:
        return {"mu": predictor, "sigma": own[0]}


class _Identity(Link):
    """For a mixed model's kernels, to which its parameter is the precision."""

    formula, parameters, is_log = "normal", ("variance",), False
    cuts = _INTERVALS

    def given_sizes(self, sample: Sample) -> None:
        return None

    def mean(self, predictor: Floats) -> Floats:
        return predictor

    def tails(self, predictor: Floats, own: list[Floats], sample: Sample) -> Tails:
        deviation = np.sqrt(own[0])
        return of_normal((sample.x[:, None] - predictor) / deviation, deviation)


class CensoredNormal(_Identity):
    """Rows that are intervals have no least squares."""

    formula = "censored normal"


LINKS: dict[type, type[Link]] = {
    Poisson: Link, NegativeBinomial: _NegativeBinomial, Gamma: _Gamma, Binomial: _Logit,
    Bernoulli: _Logit,
}  # fmt: skip


REGRESSION_LINKS = LINKS | {
    BetaBinomial: _BetaBinomial, Weibull: _Weibull, LogNormal: _LogNormal,
    Exponential: _Exponential,
}  # fmt: skip


def link_of(response: Any, links: dict[type, type[Link]] = LINKS) -> Link:
    """By default, only of the responses that mixed models have too."""
    if type(response) is Normal and response._settings() == {"covariance": "full"}:
        return _Identity(response)  # type: ignore[arg-type]
    if type(response) not in links:
        *others, last = (f"{kind.__name__}()" for kind in (Normal, *links))
        raise ValueError(f"response must be {', '.join(others)} or {last}, not {response!r:.60}")
    return links[type(response)](response)
