"""Switching regressions (RW 2.2)."""

from typing import Any, Self

import numpy as np

from mixem._support import checks
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Indices, Params, Random
from mixem.data.convert.arrays import Columns
from mixem.data.sample import Sample
from mixem.families.base import BuiltIn, Entries, Heading, described, require_all
from mixem.families.density import Density
from mixem.families.gaussian.regression_steps import RegressionDensity, RegressionSteps
from mixem.families.steps import Binding, Steps


class Regression(BuiltIn):
    """One column, normal about a linear function of the sample's `covariates`.

    The parameters are `coef` `(k, p)`, with the intercept first, and `variance` `(k,)`.

    Parameters
    ----------
    intercept
        False makes each line go through the origin.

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
    """

    __module__ = "mixem"
    _own_traits = BuiltIn._own_traits | {"floor"}
    parameters = ("coef", "variance")
    _takes = frozenset({"covariates"})
    intercept: bool
    _slopes: int

    def __init__(self, intercept: bool = True) -> None:
        checks.flag("intercept", intercept)
        self._set(intercept=bool(intercept))

    def _sized(self, sample: Sample) -> Self:
        return self._with(
            _slopes=_covariates(sample).shape[1], _covariate_names=sample.covariate_names
        )

    def _check_fields(self, sample: Sample) -> None:
        super()._check_fields(sample)
        if (count := _covariates(sample).shape[1]) != self._slopes:
            raise ValueError(f"the model has {self._slopes} covariates, but the sample has {count}")
        known, given = self._covariate_names, sample.covariate_names
        if known and given and known != given:
            raise ValueError(f"the model has the covariates {known}, but the sample has {given}")

    def _layout(self, k: int, d: int) -> Layout:
        if d != 1:
            raise ValueError(f"Regression needs an x of one column, the response, not {d}")
        return Layout(k, {"coef": (k, self._slopes + self.intercept), "variance": (k,)})

    def _checked(self, k: int, params: Params, columns: Columns) -> tuple[Self, int, Params]:
        coef, variance = params["coef"], params["variance"]
        if coef.ndim != 2 or len(coef) != k or coef.shape[1] <= self.intercept:
            least = 1 + self.intercept
            raise ValueError(f"coef must have shape ({k}, p) with p from {least}, not {coef.shape}")
        if self._covariate_names and len(self._covariate_names) != coef.shape[1] - self.intercept:
            raise ValueError(f"coef does not match the covariates {self._covariate_names}")
        if variance.shape != (k,):
            raise ValueError(f"variance must have shape ({k},), not {variance.shape}")
        require_all(variance > 0, "variance", variance, "be positive")
        return self._with(_slopes=coef.shape[1] - self.intercept), 1, params

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return {"coef": Entries(self._slopes + self.intercept), "variance": Entries(1)}

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        covariates = self._covariate_names or [str(j) for j in range(self._slopes)]
        terms = ["intercept", *covariates] if self.intercept else covariates
        shown = {"coef": params["coef"], "sd": np.sqrt(params["variance"])}
        return described(shown, [Heading(term) for term in terms])

    def _points(self, sample: Sample) -> Array:
        return np.hstack([_covariates(sample), sample.x])

    def _row_work(self, d: int) -> float:
        return 40 + 2 * (self._slopes + 3) ** 2

    def _rows_needed(self, d: int) -> int:
        return self._slopes + self.intercept + 1

    def _density(self, layout: Layout, d: int) -> Density:
        return RegressionDensity(layout, self.intercept)

    def _bind(self, binding: Binding) -> Steps:
        return RegressionSteps(binding, self.intercept)

    def _lines(self, params: Params, sample: Sample) -> Floats:
        coef = params["coef"]
        lines: Floats = _covariates(sample) @ coef[:, self.intercept :].T
        return lines + coef[:, 0] if self.intercept else lines

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        expected: Floats = (posterior * self._lines(params, sample)).sum(axis=1, keepdims=True)
        return expected

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        line = self._lines(params, sample)[np.arange(len(labels)), labels]
        return np.asarray(rng.normal(line, np.sqrt(params["variance"])[labels]))[:, None]

    def _distribution(self, params: Params) -> Any:
        raise ValueError("a regression has no distribution without its covariates")


def _covariates(sample: Sample) -> Floats:
    if sample.covariates is None:
        raise ValueError("Regression needs covariates: pass Sample(y, covariates=...)")
    return sample.covariates
