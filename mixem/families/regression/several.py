"""Multivariate normal regression: several responses with a full covariance matrix.

_kernels/families/regression_several.pxi has the formulas.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from mixem._kernels.families.regression import SeveralResponses
from mixem._support import coefficients, gram
from mixem._support.conditions import DEPENDENT, Finding
from mixem._support.description import Description, along, covariance_of
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices, Params, Random
from mixem.data.batch import Batch
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.families.bound import Binding
from mixem.families.contracts.parameters import Entries
from mixem.families.contracts.presentation import Heading
from mixem.families.gaussian.centers import CenteredDensity
from mixem.families.gaussian.covariance import STRUCTURES, least_variances
from mixem.families.regression.family import Regression
from mixem.families.regression.steps import NO_VARIATION
from mixem.families.steps import Steps
from mixem.families.tails import Tails, of_normal, whitened


class _Density(CenteredDensity):
    """The E-step of multivariate normal regressions. An encoded row holds the covariates and then
    the responses."""

    kernel: SeveralResponses
    skips_missing = False

    def __init__(self, layout: Layout, rows: Callable[[Sample], Floats], intercept: bool) -> None:
        self.rows, self.intercept, (_, d, self.terms) = rows, intercept, layout.shapes["coef"]
        super().__init__(layout, d, SeveralResponses(layout.k, d, intercept, self.terms))

    @property
    def center_size(self) -> int:
        return self.terms - self.intercept + self.d

    def kernel_of(self, k: int) -> SeveralResponses:
        return SeveralResponses(k, self.d, self.intercept, self.terms)

    def encode(self, batch: Batch) -> Batch:
        return batch.recoded(self.rows(batch.sample))


class _Steps(Steps):
    """The EM steps of multivariate normal regressions, with the diagnosis of unidentified
    coefficients."""

    density: _Density
    may_be_irregular = True
    start_steps = 2

    def __init__(self, binding: Binding, density: _Density, labels: list[str]) -> None:
        super().__init__(binding, density, density.kernel)
        d, self.free, self.labels = density.d, binding.free("coef"), labels
        mean, variance = (
            self.data_summary.mean[:, -d:].copy(),
            self.data_summary.variance[:, -d:].copy(),
        )
        limits = least_variances(mean, variance)
        self.centers = self.data_summary.mean[:, :-d] * density.intercept
        self.floored[:] = binding.free("covariance")[:, None]
        density.kernel.bind(
            self.centers, np.hstack([mean, variance, limits]), self.free, binding.free("covariance")
        )
        sums = self.points.moments("products", np.hstack([self.centers, mean]))[:, 1:]
        self.products = self._of_terms(sums) / sums[:, :1, None]
        self.n_unidentified = gram.spanned_inverse(self.products)[1] * d * self.free.sum()

    def _of_terms(self, moments: Floats) -> Floats:
        """Extract the cross-products X' X of the regression terms from a sweep's moments of the
        covariates and the responses."""
        terms = slice(1 - self.density.intercept, -self.density.d)
        return gram.bordered(moments, self.density.center_size)[..., terms, terms].copy()

    def covariate_means(self, index: int) -> Params:
        return {"coef": self.centers[index]} if self.density.intercept else {}

    def undetermined(self, index: int, theta: Floats, results: Floats) -> list[Finding]:
        products, k = self.products[index], self.layout.k
        information = self._of_terms(results[0, 1:].reshape(k, -1))
        masks = coefficients.undetermined(
            information / self.data_summary.row_weight[index], np.tile(products, (k, 1, 1)),
            gram.completed(products), self.covariate_means(index).get("coef"),
        )  # fmt: skip
        texts = DEPENDENT.format("{}", "covariates"), "the coefficient of {} " + NO_VARIATION
        masks = (masks & self.free[:, None])[:, :, None]  # the same for every response
        return coefficients.findings(self.layout, "coef", masks, self.labels, texts)


class Multivariate(Regression):
    """The class of a normal Regression once it has seen a response of several columns.

    Users cannot tell the difference: it equals that Regression, and is shown and saved as one.
    """

    __module__ = "mixem"
    parameters = ("coef", "covariance")
    _takes = frozenset({"covariates"})

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _blank, (), vars(self)

    def _layout(self, k: int, d: int) -> Layout:
        if self.shared:
            raise ValueError(
                "shared is for one response. For several, give those coefficients one number in "
                'equal={"coef": ...}'
            )
        return Layout(k, {"coef": (k, d, len(self._is_shared)), "covariance": (k, d, d)})

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        if (coef := params["coef"]).ndim != 3 or coef.shape[1] < 2:
            raise ValueError(
                f"with a covariance, coef must have shape ({k}, d, p), not {coef.shape}"
            )
        family, d = self._with_coef(k, coef[:, 0]), coef.shape[1]
        covariance = STRUCTURES["full"].checked(k, d, params["covariance"], None)
        return family, d, {"coef": coef, "covariance": covariance}

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return {"coef": Entries(d * len(self._is_shared)), "covariance": Entries(d * (d + 1) // 2)}

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        rows: Params = {}
        for a, (name, _) in enumerate(names):
            terms = zip(self._labels, params["coef"][:, a].T, strict=True)
            rows |= {f"{name}: coef {label}": values for label, values in terms}
            rows[f"{name}: sd"] = np.sqrt(params["covariance"][:, a, a])
        return rows

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        columns = [name for name, _ in names]
        coef = along(columns, self._labels, is_tested=True)
        return {"coef": coef, "covariance": covariance_of(columns)}

    def _locate(self, sample: Sample, threads: int = 1) -> Floats:
        return np.hstack([self._design(sample), sample.x], dtype=float)

    def _row_work(self, d: int) -> float:
        return 40 + 2 * (len(self._is_shared) + d + 1) ** 2

    def _rows_needed(self, d: int) -> int:
        return len(self._is_shared) + d

    def _density(self, layout: Layout, d: int) -> Any:
        return _Density(layout, self._locate, self.intercept)

    def _bind(self, binding: Binding) -> Steps:
        return _Steps(binding, self._density(binding.layout, 0), self._labels)

    def _means(self, params: Params, sample: Sample) -> Floats:
        """Return the mean responses `(n, k, d)` of each row under each component."""
        k, d, terms = params["coef"].shape
        lines = self._predictors(params["coef"].reshape(-1, terms), self._design(sample))
        return lines.reshape(len(sample), k, d)

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        return np.asarray(np.einsum("nk,nkd->nd", posterior, self._means(params, sample)))

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        x = self._means(params, sample)[np.arange(len(labels)), labels]
        for c, root in enumerate(np.linalg.cholesky(params["covariance"])):
            x[labels == c] += rng.standard_normal(((labels == c).sum(), len(root))) @ root.T
        return x

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        errors = sample.x[:, None] - self._means(params, sample)
        return of_normal(*whitened(errors, lambda _: params["covariance"][None], order))


def _blank() -> Multivariate:
    """Create an uninitialised Multivariate, for unpickling. Pickle cannot look that class up,
    because it claims the module "mixem", which does not export it."""
    return object.__new__(Multivariate)


Multivariate.__name__ = "Regression"
Regression._multivariate = Multivariate
