"""Switching regressions (RW 2.2), and mixtures of generalised linear models."""

from collections.abc import Collection, Iterable
from typing import Any, ClassVar, Self

import numpy as np

from mixem._support import checks
from mixem._support.description import Description, along, positive
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Mask, Params, Random
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.data.terms import Terms, covariate_labels
from mixem.families.base import BuiltIn, Family
from mixem.families.bound import Binding
from mixem.families.contracts.data import Fault
from mixem.families.contracts.parameters import Entries, require_all
from mixem.families.contracts.presentation import Heading, described
from mixem.families.gaussian.normal import Normal
from mixem.families.regression.density import NormalRegressionDensity, RegressionDensity
from mixem.families.regression.links import REGRESSION_LINKS, CensoredNormal, Link, link_of
from mixem.families.regression.steps import RegressionSteps
from mixem.families.steps import Steps
from mixem.families.tails import Tails

_NORMAL = Normal()


class Regression(BuiltIn):
    """A response whose distribution depends on a linear predictor of the sample's `covariates`.

    The parameters are `coef` `(k, p)`, with the intercept first, and the response's `variance`,
    `size`, `shape` or `sigma` `(k,)` if it has one. A categorical covariate has a coefficient for
    each level except its first.

    A normal response may have several columns. `coef` is then `(k, d, p)`, and `covariance` is
    `(k, d, d)`.

    Parameters
    ----------
    intercept
        False makes each regression go through the origin.
    response
        The family of the response: `Normal()`; `Poisson()`, `NegativeBinomial()` or `Gamma()`, with
        the log link; `Binomial()`, `Bernoulli()` or `BetaBinomial()`, with the logit link; or
        `Weibull()`, `LogNormal()` or `Exponential()`, whose log scale is linear in the covariates.
        The sample's `exposure` or `trials` are used as in that family. Normal responses and
        lifetimes accept `upper` and `window`. Poisson, negative binomial and binomial responses
        accept a window that excludes only zero.
    shared
        The covariates whose coefficient all components share, by name or by number from 0.
    using
        The covariates that this response depends on, by name or by number. By default it depends on
        all of them.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> rng = np.random.default_rng(0)
    >>> dose = rng.uniform(0, 10, 2000)
    >>> y = np.repeat([1, 3], 1000) * (1 + dose) + rng.normal(size=2000)
    >>> fit = mixem.fit(mixem.Sample(y, covariates=dose), mixem.Regression(), k=2)
    >>> fit.model.params["coef"].round().tolist()
    [[1.0, 1.0], [3.0, 3.0]]
    >>> y = rng.poisson(np.exp(np.repeat([1, 3], 1000) + dose / 5))
    >>> counts = mixem.Sample(y, covariates=dose)
    >>> family = mixem.Regression(response=mixem.Poisson(), shared=[0])
    >>> mixem.fit(counts, family, k=2).model.params["coef"].round(1).tolist()
    [[1.0, 0.2], [3.0, 0.2]]
    """

    __module__ = "mixem"
    _declared_traits = BuiltIn._declared_traits | {"floor"}
    parameters: tuple[str, ...] = ("coef", "variance")
    _takes = frozenset({"covariates", "upper", "window"})
    intercept: bool
    response: Family = _NORMAL
    shared: tuple[int | str, ...] = ()
    using: tuple[int | str, ...] | None = None
    _multivariate: "ClassVar[type[Regression]]"  # the subclass for several normal responses

    def __init__(
        self,
        intercept: bool = True,
        *,
        response: Family = _NORMAL,
        shared: str | int | Iterable[str | int] = (),
        using: str | int | Iterable[str | int] | None = None,
    ) -> None:
        checks.flag("intercept", intercept)
        labels = covariate_labels("shared", shared)
        self._set(intercept=bool(intercept), response=response, shared=labels)
        if using is not None:
            self._set(using=covariate_labels("using", using))
            if not self.using:
                raise ValueError(f"using is empty: without covariates, use {response!r} itself")
        if self._link.formula != "normal":
            self._set(
                parameters=("coef", *self._link.parameters),
                discrete=response.discrete,
                _takes=frozenset({"covariates"})
                | response._takes & ({"trials", "exposure"} | self._link.cuts),
                _lowest=response._lowest,
                _declared_traits=BuiltIn._declared_traits | response._traits & {"levels"},
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_slopes" in state:  # a pickle of the first release
            state["_covariates"] = Terms(state.pop("_slopes"), state.pop("_covariate_names", None))
        self._set(**state)

    def _settings(self) -> dict[str, Any]:
        response = {} if self._is_normal else {"response": self.response}
        return (
            {"intercept": self.intercept}
            | response
            | ({"shared": list(self.shared)} if self.shared else {})
            | ({"using": list(self.using)} if self.using else {})
        )

    @property
    def _is_normal(self) -> bool:
        return isinstance(self.response, Normal)

    @property
    def _link(self) -> Link:
        return link_of(self.response, REGRESSION_LINKS)

    @property
    def _terms(self) -> Terms:
        assert self._covariates is not None
        return self._covariates

    @property
    def _used(self) -> Mask | slice:
        """Selects the terms of the covariates in `using`, from all terms except the intercept."""
        if self.using is None:
            return slice(None)
        return self._terms.chosen(self.using, "using", self.intercept)

    @property
    def _labels(self) -> list[str]:
        """The names of the coefficients, beginning with the intercept if there is one."""
        slopes = np.array(self._terms.labels(self.intercept)[self.intercept :], object)
        return ["intercept"] * self.intercept + [*slopes[self._used]]

    @property
    def _is_shared(self) -> Mask:
        """A mask of the coefficients that all components share."""
        if not (self.shared or self.using):  # a shortcut: a small fit asks dozens of times
            return np.zeros(self.intercept + len(self._terms.sources(self.intercept)), bool)
        slopes = self._terms.chosen(self.shared, "shared", self.intercept)
        if slopes.sum() > slopes[self._used].sum():
            raise ValueError(
                f"shared has a covariate that is not in using={list(self.using or ())}"
            )
        return np.concatenate([np.zeros(int(self.intercept), bool), slopes[self._used]])

    def _design(self, sample: Sample) -> Floats:
        """Return the sample's design matrix for the terms in use, without an intercept column."""
        design = self._terms.design(*_covariates(sample), "covariates", self.intercept)
        return design if self.using is None else design[:, self._used]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Regression) and self._multivariate in (type(self), type(other)):
            return self._settings() == other._settings()
        return super().__eq__(other)

    def __hash__(self) -> int:
        return hash(Regression)

    def _with_responses(self, has_several: bool) -> Any:
        """Return this family as an instance of the class for one response, or of the class for
        several normal responses. A user's subclass is returned unchanged."""
        kind = self._multivariate if has_several and self._is_normal else Regression
        if type(self) is kind or type(self) not in (Regression, self._multivariate):
            return self
        family = object.__new__(kind)
        family._set(**vars(self))
        return family

    def _with_names(self, names: Collection[str]) -> Any:
        return self._with_responses("covariance" in names)

    def _sized(self, sample: Sample) -> Any:
        family = self._with_responses(sample.x.shape[1] > 1)
        return family._with(_covariates=_covariates(sample)[1].checked("covariates"))

    def _check_fields(self, sample: Sample) -> None:
        super()._check_fields(sample)
        self._terms.coded(*_covariates(sample), "covariates")
        if not self._is_normal:
            self._layout(1, sample.x.shape[1])
            self._link.family._sizes(sample)
        if self.discrete and sample.window is not None:
            low, high = sample.window
            if np.any(np.ceil(low) > 1) or np.any(high < np.inf):
                raise ValueError(
                    "a regression of counts takes only the window (1, inf), which leaves out zero"
                )

    def _outside(self, sample: Sample) -> list[Fault]:
        return self.response._outside(sample)

    def _layout(self, k: int, d: int) -> Layout:
        if d != 1:
            raise ValueError(f"{self!r} needs an x of one column, the response, not {d}")
        response_shapes = dict.fromkeys(self.parameters[1:], (k,))
        return Layout(k, {"coef": (k, len(self._is_shared)), **response_shapes})

    def _with_coef(self, k: int, coef: Floats) -> Self:
        """Validate the coefficients `(k, p)` of one response, and return the family with covariates
        that match them."""
        least = 1 + self.intercept
        if coef.ndim != 2 or len(coef) != k or coef.shape[1] < least:
            raise ValueError(f"coef must have shape ({k}, p) with p from {least}, not {coef.shape}")
        terms = self._covariates
        if self.using is not None:
            terms = terms if terms is not None and terms.width else _only(self.using)
        elif terms is None or not (terms.names or terms.levels or terms.title):
            terms = Terms(coef.shape[1] - self.intercept)
        family = self._with(_covariates=terms)
        if len(is_shared := family._is_shared) != coef.shape[1]:
            raise ValueError(f"coef does not match the covariates {terms.headings}")
        if np.ptp(coef[:, is_shared], axis=0).any():
            raise ValueError(
                "the coefficients of shared covariates must be equal in all components"
            )
        return family

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        family = self._with_coef(k, params["coef"])
        for name in self.parameters[1:]:
            if params[name].shape != (k,):
                raise ValueError(f"{name} must have shape ({k},), not {params[name].shape}")
            require_all(params[name] > 0, name, params[name], "be positive")
        return family, 1, params

    def _free_entries(self, d: int) -> dict[str, Entries]:
        coef = Entries(int((~self._is_shared).sum()), int(self._is_shared.sum()))
        return {"coef": coef} | dict.fromkeys(self.parameters[1:], Entries(1))

    def _common_entries(self, name: str) -> Mask | None:
        return self._is_shared if name == "coef" and self.shared else None

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        shown = (
            {"coef": params["coef"], "sd": np.sqrt(params["variance"])}
            if self._is_normal
            else params
        )
        return described(shown, [*map(Heading, self._labels)])

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        coef = along(self._labels, is_tested=True)
        return {"coef": coef} | {name: positive(name) for name in self.parameters[1:]}

    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        sample = sample._as_exact(self._lowest)
        design, sizes = self._design(sample), self._link.given_sizes(sample)
        return self._link.encoder(design.shape[1]).points(sample.x, sizes, threads, design)

    def _row_work(self, d: int) -> float:
        extra = 0 if self._is_normal else self.response._row_work(1)
        return 40 + extra + 2 * (len(self._is_shared) - self.intercept + 3) ** 2

    def _rows_needed(self, d: int) -> int:
        return self._free_entries(d)["coef"].each + len(self.parameters) - 1 or 1

    def _rows_to_interpolate(self, d: int) -> int:
        return self._rows_needed(d) + int(self._is_shared.sum())

    def _density(self, layout: Layout, d: int) -> RegressionDensity:
        kind = NormalRegressionDensity if self._is_normal else RegressionDensity
        return kind(layout, self._link, self._design, self.intercept, self._is_shared)

    def _bind(self, binding: Binding) -> Steps:
        density = self._density(binding.layout, 1)
        if self._is_normal and binding.is_cut:
            link = CensoredNormal(self._link.family)
            density = RegressionDensity(
                binding.layout, link, self._design, self.intercept, self._is_shared
            )
        return RegressionSteps(binding, density, self._labels)

    def _predictors(self, coef: Floats, design: Floats) -> Floats:
        """Return the linear predictor `(n, k)` of each row under each component."""
        products: Floats = design @ coef[:, self.intercept :].T
        return products + coef[:, 0] if self.intercept else products

    def _responses(self, predictor: Floats, extra: list[Floats], sample: Sample) -> Any:
        """Return the frozen SciPy distribution of the responses at a linear predictor. `extra` has
        the response's further parameter, if any."""
        family = self._link.family
        return family._given(self._link.response(predictor, *extra), family._sizes(sample))

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        coef, *extra = params.values()
        means = self._predictors(coef, self._design(sample))
        if not self._is_normal:
            means = self._responses(means, extra, sample).mean()
        expected: Floats = (posterior * means).sum(axis=1, keepdims=True)
        return expected

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        coef, *extra = params.values()
        line = self._predictors(coef, self._design(sample))[np.arange(len(labels)), labels, None]
        extra = [values[labels, None] for values in extra]
        if self._is_normal:
            return np.asarray(rng.normal(line, np.sqrt(extra[0])))
        drawn = self._responses(line, extra, sample).rvs(size=line.shape, random_state=rng)
        return np.asarray(drawn, float)

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        coef, *extra = params.values()
        predictor = self._predictors(coef, self._design(sample))[..., None]
        return self._link.tails(predictor, [values[:, None] for values in extra], sample)

    def _distribution(self, params: Params) -> Any:
        raise ValueError("a regression has no distribution without its covariates")


def _covariates(sample: Sample) -> tuple[Floats, Terms]:
    """Return the sample's covariates and their Terms, or raise ValueError if it has none."""
    if sample.covariates is None:
        raise ValueError("Regression needs covariates: pass Sample(y, covariates=...)")
    return sample.covariates, sample._terms["covariates"]


def _only(labels: tuple[int | str, ...]) -> Terms:
    """Return the smallest Terms that include the covariates with these names or numbers, for a
    model that was built from parameters and has seen no data."""
    names = tuple(label for label in labels if isinstance(label, str))
    return Terms(len(names), names) if names else Terms(max(map(int, labels)) + 1)
