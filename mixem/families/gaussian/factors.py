"""The FactorAnalyzer family, for mixtures of factor analysers."""

from typing import Any, Self

import numpy as np

from mixem._support import checks
from mixem._support.description import Description, along, numbered, variances_along
from mixem._support.gram import outer, times
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices, Params, Random
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.families.base import BuiltIn, Family
from mixem.families.bound import Binding
from mixem.families.contracts.parameters import Entries, by_column, require_all
from mixem.families.contracts.presentation import Heading, described
from mixem.families.density import Density
from mixem.families.gaussian.factor_steps import (
    ALGORITHMS,
    Algorithm,
    FactorDensity,
    FactorSteps,
    regression_on_rows,
)
from mixem.families.gaussian.normal import Normal, deviations, patterns
from mixem.families.steps import Steps
from mixem.families.tails import Tails, of_normal


class FactorAnalyzer(BuiltIn):
    """Normal components with covariance `loadings @ loadings.T + diag(noise)`.

    The parameters are `mean` `(k, d)`, `loadings` `(k, d, n_factors)` and `noise` `(k, d)`. Any
    rotation of the loadings gives the same model.

    Parameters
    ----------
    n_factors
        The number of factors in each component. It must be below the number of columns.
    algorithm
        The EM step. "aecm" updates the loadings and the noise with the factors as missing data.
        "ecme" then maximises the likelihood itself over the noise, which can save iterations but
        takes more passes over the data in each. Both have the same optima, so the choice is not
        part of the model, and is neither compared nor saved.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", sections 4.2.2 and 5.3.1.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 5))
    >>> x[:800] += 10
    >>> model = mixem.fit(x, mixem.FactorAnalyzer(1), k=2).model
    >>> model.weights.round(1).tolist(), model.params["loadings"].shape
    ([0.6, 0.4], (2, 5, 1))
    """

    __module__ = "mixem"
    _declared_traits = BuiltIn._declared_traits | {"floor"}
    parameters = ("mean", "loadings", "noise")
    _takes = frozenset({"missing"})
    n_factors: int
    algorithm: str = "aecm"

    def __init__(self, n_factors: int, *, algorithm: Algorithm = "aecm") -> None:
        self._set(
            n_factors=checks.integer("n_factors", n_factors, 1),
            algorithm=checks.one_of("algorithm", algorithm, ALGORITHMS),
        )

    def _settings(self) -> dict[str, Any]:
        return {"n_factors": self.n_factors}

    def _sized_like(self, equal: Family) -> Family:
        return self  # an equal family may have another algorithm

    def _layout(self, k: int, d: int) -> Layout:
        if self.n_factors >= d:
            raise ValueError(f"n_factors={self.n_factors} must be below the {d} columns of x")
        return Layout(k, {"mean": (k, d), "loadings": (k, d, self.n_factors), "noise": (k, d)})

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        d = by_column("mean", params["mean"], k).shape[1]
        noise, shape = by_column("noise", params["noise"], k, d), (k, d, self.n_factors)
        require_all(noise > 0, "noise", noise, "be positive")
        if params["loadings"].shape != shape:
            raise ValueError(f"loadings must have shape {shape}, not {params['loadings'].shape}")
        return self, d, params

    def _free_entries(self, d: int) -> dict[str, Entries]:
        q = self.n_factors
        # The loadings less their rotations, but no more than a full covariance matrix would add.
        loadings = min(d * q - q * (q - 1) // 2, d * (d - 1) // 2)
        return {"mean": Entries(d), "loadings": Entries(loadings), "noise": Entries(d)}

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        sd = np.sqrt(params["noise"] + (params["loadings"] ** 2).sum(axis=2))
        return described({"mean": params["mean"], "sd": sd, "noise": params["noise"]}, names)

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        columns = [name for name, _ in names]
        return {
            "mean": along(columns, is_tested=True),
            "loadings": along(columns, numbered(self.n_factors, "factor"), is_tested=True),
            "noise": variances_along(columns),
        }

    def _row_work(self, d: int) -> float:
        return 30 + (7 + 8 * self.n_factors) * d

    def _rows_needed(self, d: int) -> int:
        return self.n_factors + 2

    def _density(self, layout: Layout, d: int) -> Density:
        return FactorDensity(layout, d)

    def _bind(self, binding: Binding) -> Steps:
        return FactorSteps(binding, self.algorithm)

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        mean, loadings, noise = params.values()
        expected = posterior @ mean
        for rows, observed in patterns(sample.x):
            slopes = regression_on_rows(loadings[:, observed], noise[:, observed])
            for c, slope in enumerate(slopes):
                factors = (sample.x[rows][:, observed] - mean[c, observed]) @ slope.T
                expected[rows] += posterior[rows, c, None] * (factors @ loadings[c].T)
        return expected

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        """Return the family and the parameters of the `kept` columns, conditional on the entries of
        `row` that are not NaN.

        With the loadings L and the noise D of those known entries, the factors have the precision P
        = I + L' D^-1 L and the mean P^-1 L' D^-1 (x - mean). If no more columns are kept than there
        are factors, the result is a Normal.
        """
        (mean, loadings, noise), known = params.values(), ~np.isnan(row)
        scaled = loadings[:, known] / noise[:, known, None]
        precision = np.eye(self.n_factors) + scaled.swapaxes(1, 2) @ loadings[:, known]
        root = np.linalg.inv(np.linalg.cholesky(precision))
        factors = root @ ((row[known] - mean[:, known])[..., None] * scaled).sum(axis=1)[..., None]
        loadings, noise = loadings[:, kept] @ root.swapaxes(1, 2), noise[:, kept]
        mean = mean[:, kept] + (loadings @ factors)[..., 0]
        if len(kept) > self.n_factors:
            return self, {"mean": mean, "loadings": loadings, "noise": noise}
        covariance = loadings @ loadings.swapaxes(1, 2) + noise[..., None] * np.eye(len(kept))
        return Normal(), {"mean": mean, "covariance": covariance}

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        """Return each entry's log tail probabilities, conditional on the earlier columns in
        `order`.

        The factors' distribution is updated by one column at a time, as in a Kalman filter.
        """
        errors, loadings = sample.x[:, None] - params["mean"], params["loadings"]
        z, deviations = np.empty((2, *errors.shape))
        mean, covariance = np.zeros(self.n_factors), np.eye(self.n_factors)
        for j in order:
            across = times(covariance, loadings[:, j])
            deviation = np.sqrt((across * loadings[:, j]).sum(axis=-1) + params["noise"][:, j])
            z[..., j] = (errors[..., j] - (mean * loadings[:, j]).sum(axis=-1)) / deviation
            deviations[..., j], gain = deviation, across / deviation[..., None]
            if (is_missing := np.isnan(z[..., j, None])).any():
                gain = np.where(is_missing, 0, gain)
            mean = mean + gain * np.where(is_missing, 0, z[..., j, None])
            covariance = covariance - outer(gain)
        return of_normal(z, deviations)

    def _turned_to(self, params: Params, reference: Params) -> Params:
        """Rotate each model's loadings towards the reference's, by orthogonal Procrustes analysis
        with the columns weighted by 1 / noise."""
        loadings = params["loadings"]
        weighted = reference["loadings"] / reference["noise"][..., None]
        left, _, right = np.linalg.svd(loadings.swapaxes(-1, -2) @ weighted)
        return params | {"loadings": loadings @ (left @ right)}

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        x: Floats = params["mean"][labels] + deviations(params["noise"], labels, rng)
        factors = rng.standard_normal((len(labels), self.n_factors))
        for c, loadings in enumerate(params["loadings"]):
            x[labels == c] += factors[labels == c] @ loadings.T
        return x
