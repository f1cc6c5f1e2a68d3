"""The StudentT family: multivariate t components, which are robust to outliers."""

from typing import Any, Self

import numpy as np

from mixem._support import checks
from mixem._support.description import Description, along, covariance_of
from mixem._support.layout import Layout
from mixem._support.numerics import stats
from mixem._support.types import Floats, Indices, Params, Random
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.families.base import BuiltIn, Family
from mixem.families.bound import Binding
from mixem.families.contracts.parameters import Entries, by_column, require_all
from mixem.families.contracts.presentation import Heading, described
from mixem.families.density import Density
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.families.gaussian.normal import conditional_means, deviations, given_entries
from mixem.families.gaussian.student_steps import (
    ALGORITHMS,
    Algorithm,
    StudentDensity,
    StudentSteps,
)
from mixem.families.steps import Steps
from mixem.families.tails import Tails, of_scipy, sums_before, whitened


class StudentT(BuiltIn):
    """Multivariate t components: `mean` `(k, d)`, `scale` `(k, d, d)` and `df` `(k,)`.

    Parameters
    ----------
    df
        The degrees of freedom of every component. By default they are estimated for each component,
        between 0.1 and 1e8.
    algorithm
        The EM step: "px" (parameter expansion), "ecm", "multicycle" or "ecme". All have the same
        optima, so the choice is not part of the model, and is neither compared nor saved.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", sections 4.2 and 4.3.1.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.StudentT(4), [0.4, 0.6], mean=[0, 9], scale=[1, 1])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.StudentT(4), k=2).model.params["scale"].round(0).tolist()
    [[[1.0]], [[1.0]]]
    """

    __module__ = "mixem"
    _declared_traits = BuiltIn._declared_traits | {"floor", "robust"}
    parameters = ("mean", "scale", "df")
    _takes = frozenset({"missing"})
    df: float | None
    algorithm: str

    def __init__(self, df: float | None = None, *, algorithm: Algorithm = "px") -> None:
        self._set(
            df=None if df is None else checks.number("df", df, 0, strict=True),
            algorithm=checks.one_of("algorithm", algorithm, ALGORITHMS),
        )

    def _settings(self) -> dict[str, Any]:
        return {} if self.df is None else {"df": self.df}

    def _layout(self, k: int, d: int) -> Layout:
        return Layout(k, {"mean": (k, d), "scale": (k, d, d), "df": (k,)})

    def _sized_like(self, equal: Family) -> Family:
        return self  # an equal family may have another algorithm

    def _defaults(self, k: int) -> Params:
        return {} if self.df is None else {"df": np.full(k, self.df)}

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        mean, df = by_column("mean", params["mean"], k), params["df"]
        scale = STRUCTURES["full"].checked(k, mean.shape[1], params["scale"], None, "scale")
        if df.shape not in ((), (k,)):
            raise ValueError(f"df must have shape ({k},), not {df.shape}")
        df = df + np.zeros(k)
        require_all(df > 0, "df", df, "be positive")
        if self.df is not None:
            require_all(df == self.df, "df", df, f"be {self.df:g}, as the family says")
        return self, mean.shape[1], {"mean": mean, "scale": scale, "df": df}

    def _free_entries(self, d: int) -> dict[str, Entries]:
        scale = STRUCTURES["full"].free_entries(d)
        return {"mean": Entries(d), "scale": scale, "df": Entries(int(self.df is None))}

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        root_scale = np.sqrt(params["scale"].diagonal(axis1=1, axis2=2))
        return described(
            {"mean": params["mean"], "sqrt(scale)": root_scale, "df": params["df"]}, names
        )

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        columns = [name for name, _ in names]
        mean = along(columns, is_tested=True)
        return {"mean": mean, "scale": covariance_of(columns), "df": along(low=0)}

    def _row_work(self, d: int) -> float:
        return 80 + 7 * d + 2 * d * d

    def _rows_needed(self, d: int) -> int:
        return d + 1

    def _density(self, layout: Layout, d: int) -> Density:
        return StudentDensity(layout, d, self.df)

    def _bind(self, binding: Binding) -> Steps:
        batch = binding.data_summary.batch
        density = StudentDensity(binding.layout, batch.d, self.df, batch.threads)
        return StudentSteps(binding, density, self.algorithm)

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        return conditional_means(params["mean"], params["scale"], sample, posterior)

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        df = params["df"][labels, None]
        scaling = np.sqrt(df / rng.chisquare(df))
        x: Floats = params["mean"][labels] + scaling * deviations(params["scale"], labels, rng)
        return x

    def _distribution(self, params: Params) -> Any:
        return stats.t(params["df"], params["mean"].ravel(), np.sqrt(params["scale"]).ravel())

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        """Return each entry's log tail probabilities, conditional on the earlier columns in
        `order`.

        Given m observed entries at the squared Mahalanobis distance D, an entry is t with df + m
        degrees of freedom, and its squared scale is multiplied by (df + D) / (df + m).
        """
        x, df = sample.x[:, None], params["df"][:, None]
        z, scale = whitened(x - params["mean"], lambda _: params["scale"][None], order)
        given_df = df + sums_before(1.0 * ~np.isnan(x), order)
        widening = np.sqrt((df + sums_before(z * z, order)) / given_df)
        tails = of_scipy(stats.t(given_df), z / widening)
        return tails._replace(density=tails.density - np.log(scale * widening))

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        """Return the family and the parameters of the `kept` columns, conditional on the entries of
        `row` that are not NaN.

        Given m entries at the squared Mahalanobis distance D, the degrees of freedom are df + m,
        and the conditional scale matrix is multiplied by (df + D) / (df + m).
        """
        mean, scale, distance = given_entries(params["mean"], params["scale"], kept, row)
        df, known = params["df"], int((~np.isnan(row)).sum())
        scale *= ((df + distance) / (df + known))[:, None, None]
        family = self if self.df is None else self._with(df=self.df + known)
        return family, {"mean": mean, "scale": scale, "df": df + known}
