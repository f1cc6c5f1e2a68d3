"""The link function and the parameters of each kind of regression response."""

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
    """How a response's distribution depends on the linear predictor.

    This base class is the log link for Poisson counts. Other responses override what differs.
    """

    formula = "poisson"  # the name of the kernel's formulas
    is_log = True
    parameters: tuple[str, ...] = ()  # the response's parameters other than the coefficients
    cuts = frozenset({"window"})  # the sample fields for censoring and truncation that it accepts

    def __init__(self, family: Univariate) -> None:
        self.family = family

    def encoder(self, p: int) -> RegressionEncoder:
        """Return the compiled encoder for rows with p covariates."""
        return RegressionEncoder(p, self.formula, getattr(self.family, "_formulas", None))

    def encoded(self, y: Floats, sizes: Floats) -> tuple[Floats, Floats | None]:
        """Return the responses as the kernel takes them, and the part of their log-density that has
        no parameters."""
        columns, log_base = self.encoder(0).encode(y[:, None], sizes[:, None], 1)
        return columns[:, 0], log_base

    def rough(self, y: Floats, sizes: Floats) -> Floats:
        """Return a rough value of the linear predictor for each row, from its response alone."""
        return self.encoder(0).points(y[:, None], sizes[:, None], 1)[:, 0]

    def given_sizes(self, sample: Sample) -> Floats | None:
        """Return the trials or exposure as a column, or None if they are all one."""
        return self.family._sizes(sample)

    def sizes(self, sample: Sample) -> Floats:
        """Return each row's trials or exposure, which are one by default."""
        sizes = self.given_sizes(sample)
        return np.broadcast_to(1.0 if sizes is None else sizes[:, 0], len(sample))

    def dispersion(self, value: float) -> float:
        """Convert the response's further parameter to the form that the kernel takes, by default
        its reciprocal. The function is its own inverse."""
        return 1 / value

    def mean(self, predictor: Floats) -> Floats:
        """Return the mean response for one trial or one unit of exposure: the inverse link."""
        return np.exp(predictor) if self.is_log else special.expit(predictor)

    def response(self, predictor: Floats, *extra: Floats) -> Params:
        """Return the parameters of the response's family, from the linear predictor and any further
        parameter."""
        return dict(zip(self.family.parameters, (self.mean(predictor), *extra), strict=True))

    def tails(self, predictor: Floats, extra: list[Floats], sample: Sample) -> Tails:
        """Return the responses' log tail probabilities at a linear predictor `(rows, k, 1)`, for
        residuals."""
        return self.family._tails(self.response(predictor, *extra), sample, [0])


class _NegativeBinomial(Link):
    formula, parameters = "negative binomial", ("size",)


class _Gamma(Link):
    formula, parameters, cuts = "gamma", ("shape",), frozenset[str]()

    def dispersion(self, value: float) -> float:
        return value

    def response(self, predictor: Floats, *extra: Floats) -> Params:
        return {"shape": extra[0], "scale": np.exp(predictor) / extra[0]}


class _Logit(Link):
    formula, is_log = "binomial", False


class _BetaBinomial(_Logit):
    """The logit link for a beta-binomial response, whose parameter `size` is a + b."""

    formula, parameters, cuts = "beta-binomial", ("size",), frozenset[str]()

    def encoder(self, p: int) -> RegressionEncoder:
        return RegressionEncoder(p, self.formula, "binomial")

    def response(self, predictor: Floats, *extra: Floats) -> Params:
        return {"a": extra[0] * self.mean(predictor), "b": extra[0] * self.mean(-predictor)}


class _Exponential(Link):
    """The link of an accelerated failure time model, in which the log of the scale is linear."""

    formula, cuts = "exponential", _INTERVALS

    def response(self, predictor: Floats, *extra: Floats) -> Params:
        return dict(zip(self.family.parameters, (*extra, np.exp(predictor)), strict=True))


class _Weibull(_Exponential):
    formula, parameters = "weibull", ("shape",)


class _LogNormal(_Exponential):
    formula, parameters = "log-normal", ("sigma",)

    def response(self, predictor: Floats, *extra: Floats) -> Params:
        return {"mu": predictor, "sigma": extra[0]}


class _Identity(Link):
    """The identity link for a normal response. For the kernels of mixed models, `dispersion`
    converts its variance to a precision."""

    formula, parameters, is_log = "normal", ("variance",), False
    cuts = _INTERVALS

    def given_sizes(self, sample: Sample) -> None:
        return None

    def mean(self, predictor: Floats) -> Floats:
        return predictor

    def tails(self, predictor: Floats, extra: list[Floats], sample: Sample) -> Tails:
        deviation = np.sqrt(extra[0])
        return of_normal((sample.x[:, None] - predictor) / deviation, deviation)


class CensoredNormal(_Identity):
    """The identity link for a censored or truncated normal response, which least squares cannot
    fit."""

    formula = "censored normal"


# The links of the responses that both regressions and mixed models accept.
LINKS: dict[type, type[Link]] = {
    Poisson: Link, NegativeBinomial: _NegativeBinomial, Gamma: _Gamma, Binomial: _Logit,
    Bernoulli: _Logit,
}  # fmt: skip


REGRESSION_LINKS = LINKS | {
    BetaBinomial: _BetaBinomial, Weibull: _Weibull, LogNormal: _LogNormal,
    Exponential: _Exponential,
}  # fmt: skip


def link_of(response: Any, links: dict[type, type[Link]] = LINKS) -> Link:
    """Return the Link for a response family, or raise ValueError if it is neither normal nor in
    `links`. The default table has only the responses that mixed models accept."""
    if type(response) is Normal and response._settings() == {"covariance": "full"}:
        return _Identity(response)  # type: ignore[arg-type]
    if type(response) not in links:
        *others, last = (f"{kind.__name__}()" for kind in (Normal, *links))
        raise ValueError(f"response must be {', '.join(others)} or {last}, not {response!r:.60}")
    return links[type(response)](response)
