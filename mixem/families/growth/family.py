"""Mixtures of linear mixed models (Verbeke and Lesaffre 1996)."""

from collections.abc import Iterable
from itertools import compress
from typing import Any, Self

import numpy as np

from mixem._support.description import Description, along, covariance_of, positive
from mixem._support.gram import diagonals, mirrored, outer, root_of
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Array, Floats, Indices, Mask, Params, Random
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.data.terms import Terms, covariate_labels
from mixem.families.base import BuiltIn
from mixem.families.bound import Binding
from mixem.families.contracts.parameters import Entries, require_all
from mixem.families.contracts.presentation import Heading, described
from mixem.families.growth.density import (
    GroupDensity,
    Predictions,
    RowDensity,
    groups_of,
    repeats_of,
)
from mixem.families.growth.steps import GrowthSteps
from mixem.families.growth.terms import GrowthTerms, growth_terms
from mixem.families.steps import Steps
from mixem.families.tails import Tails, of_normal


class MixedRegression(BuiltIn):
    """A linear mixed model over the sample's `group` in each component: a growth mixture model.

    Each group, such as a subject, belongs to one component, and has a random intercept and random
    slopes about that component's regression on the `covariates`. The parameters are `coef`
    `(k, p)`, with the intercept first; the `covariance` `(k, q, q)` of the random effects, in the
    order of `coef`; and the residual `variance` `(k,)`. With `k=1` it is the model of `fit_mixed`.
    If a fitted model's methods get rows without `group`, each row is a separate group.

    Parameters
    ----------
    slopes
        The covariates with a random slope, by name or by number from 0.
    shared
        The covariates whose coefficient all components share, by name or by number from 0.

    References
    ----------
    .. [VL] Verbeke and Lesaffre 1996, "A linear mixed-effects model with heterogeneity in the
       random-effects population".

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> rng = np.random.default_rng(0)
    >>> subject, time = np.divmod(np.arange(2000), 5)
    >>> slope = np.repeat([-1, 2], 200) + rng.normal(0, 0.3, 400)
    >>> y = 10 + rng.normal(size=400)[subject] + slope[subject] * time + rng.normal(size=2000)
    >>> sample = mixem.Sample(y, covariates=time, group=subject)
    >>> fit = mixem.fit(sample, mixem.MixedRegression(slopes=[0]), k=2)
    >>> sorted(fit.model.params["coef"].round().tolist())
    [[10.0, -1.0], [10.0, 2.0]]
    """

    __module__ = "mixem"
    _declared_traits = frozenset({"averages", "floor", "groups"})
    parameters = ("coef", "covariance", "variance")
    _takes = frozenset({"covariates", "missing"})
    slopes: tuple[int | str, ...]
    shared: tuple[int | str, ...]

    def __init__(
        self,
        slopes: str | int | Iterable[str | int] = (),
        *,
        shared: str | int | Iterable[str | int] = (),
    ) -> None:
        if isinstance(slopes, dict):
            raise TypeError(
                "MixedRegression has one grouping factor, so slopes must list covariates, and "
                "cannot be a dict"
            )
        self._set(
            slopes=covariate_labels("slopes", slopes), shared=covariate_labels("shared", shared)
        )

    def _settings(self) -> dict[str, Any]:
        given = {"slopes": self.slopes, "shared": self.shared}
        return {name: list(labels) for name, labels in given.items() if labels}

    @property
    def _growth(self) -> GrowthTerms:
        return growth_terms(self._covariates, self.slopes, self.shared)

    def _sized(self, sample: Sample) -> Self:
        if sample.covariates is None:
            return self._with(_covariates=None)
        return self._with(_covariates=sample._terms["covariates"].checked("covariates"))

    def _check_fields(self, sample: Sample) -> None:
        super()._check_fields(sample)
        self._growth.design(sample._rows(slice(0)))

    def _layout(self, k: int, d: int) -> Layout:
        if d != 1:
            raise ValueError(f"MixedRegression needs an x of one column, the response, not {d}")
        p, q = len(is_random := self._growth.is_random), int(is_random.sum())
        return Layout(k, {"coef": (k, p), "covariance": (k, q, q), "variance": (k,)})

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        coef, terms = params["coef"], self._covariates
        if coef.ndim != 2 or len(coef) != k or not coef.size:
            raise ValueError(f"coef must have shape ({k}, p), not {coef.shape}")
        if terms is None or not (terms.names or terms.levels or terms.title):
            terms = Terms(coef.shape[1] - 1) if coef.shape[1] > 1 else None
        family = self._with(_covariates=terms)
        if params["covariance"].shape == (k,):
            params = params | {"covariance": params["covariance"][:, None, None]}
        for name, values in params.items():
            if values.shape != (shape := family._layout(k, 1).shapes[name]):
                raise ValueError(f"{name} must have shape {shape}, not {values.shape}")
        if np.ptp(coef[:, family._growth.is_shared], axis=0).any():
            raise ValueError(
                "the coefficients of shared covariates must be equal in all components"
            )
        require_all(params["variance"] > 0, "variance", params["variance"], "be positive")
        matrices, roots = params["covariance"], root_of(mirrored(params["covariance"]))
        scale = outer(np.sqrt(abs(diagonals(matrices))))
        if (abs(roots @ roots.swapaxes(1, 2) - matrices) > 1e-6 * scale).any():
            raise ValueError("covariance must be symmetric and positive semi-definite")
        return family, 1, params | {"covariance": mirrored(matrices)}

    def _free_entries(self, d: int) -> dict[str, Entries]:
        _, is_random, is_shared = self._growth
        q, n_shared = int(is_random.sum()), int(is_shared.sum())
        return {
            "coef": Entries(len(is_shared) - n_shared, n_shared),
            "covariance": Entries(q * (q + 1) // 2),
            "variance": Entries(1),
        }

    def _common_entries(self, name: str) -> Mask | None:
        return self._growth.is_shared if name == "coef" and self.shared else None

    def _check_constraints(self, groups: dict[str, Array], is_fixed: dict[str, Array]) -> None:
        """Raise ValueError unless each random-effects covariance is tied or fixed as a whole
        matrix.

        The fit works with the matrices' square roots, which are equal only if whole matrices are.
        """
        numbers = groups["covariance"].reshape(len(groups["covariance"]), -1)
        q = groups["covariance"].shape[-1]
        tied = numbers[numbers.any(axis=1)][:, np.tri(q, dtype=bool).ravel()]
        distinct = np.unique(tied, axis=0)
        is_whole = tied.all() and len(np.unique(distinct)) == distinct.size
        if is_fixed["covariance"].any() or not is_whole:
            raise ValueError(
                "the covariance of a MixedRegression can be equal or fixed only as a whole matrix: "
                'use equal=["covariance"] or fixed=["covariance"]'
            )

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        labels, is_random = self._growth.labels, self._growth.is_random
        deviations = np.sqrt(diagonals(params["covariance"]))
        return (
            described({"coef": params["coef"]}, [*map(Heading, labels)])
            | described({"sd of": deviations}, [*map(Heading, compress(labels, is_random))])
            | {"residual sd": np.sqrt(params["variance"])}
        )

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        labels = self._growth.labels
        return {
            "coef": along(labels, is_tested=True),
            "covariance": covariance_of([*compress(labels, self._growth.is_random)]),
            "variance": positive("variance"),
        }

    @quietly
    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        """Return the same point for all rows of a group, so that a start keeps them together.

        The coordinates are the group's slope on each covariate that is not shared, and its mean
        response. A covariate that is constant within the group gives that constant in place of a
        slope, or zero if it has a random slope.
        """
        if sample.group is None:
            raise ValueError("MixedRegression is fitted to groups: pass Sample(y, group=...)")
        terms, groups, repeats = self._growth, groups_of(sample), repeats_of(sample)
        totals = np.bincount(groups, repeats)

        def average(values: Floats) -> Floats:
            return (np.bincount(groups, np.where(repeats > 0, values * repeats, 0)) / totals)[
                groups
            ]

        y, design, coordinates = sample.x[:, 0].astype(float), terms.design(sample), []
        level = average(y)
        for j in np.flatnonzero(~terms.is_shared)[1:]:
            center = average(design[:, j])
            variance = average((design[:, j] - center) ** 2)
            slope = average((design[:, j] - center) * (y - level)) / variance
            is_varied = variance > 1e-20 * center**2
            coordinates.append(np.where(is_varied, slope, center * (not terms.is_random[j])))
        return np.where(np.isnan(sample.x), np.nan, np.column_stack([*coordinates, level]))

    def _row_work(self, d: int) -> float:
        return 60 + 2 * (len(self._growth.is_random) + 2) ** 2

    def _rows_needed(self, d: int) -> int:
        return self._free_entries(d)["coef"].each + 1

    def _density(self, layout: Layout, d: int) -> RowDensity:
        return RowDensity(layout, self._growth)

    def _bind(self, binding: Binding) -> Steps:
        return GrowthSteps(binding, GroupDensity(binding.layout, self._growth))

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        fitted = Predictions.of(self._growth, params, sample).fitted
        expected: Floats = (posterior * fitted).sum(axis=1, keepdims=True)
        return expected

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        design, groups = self._growth.design(sample), groups_of(sample)
        z, roots = design[:, self._growth.is_random], root_of(params["covariance"])
        standard = rng.standard_normal((groups.max(initial=-1) + 1, z.shape[1]))[groups]
        line = (design * params["coef"][labels]).sum(axis=1)
        line += np.einsum("na,nab,nb->n", z, roots[labels], standard)
        return np.asarray(rng.normal(line, np.sqrt(params["variance"][labels])))[:, None]

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        means, variances, _ = Predictions.of(self._growth, params, sample)
        deviations = np.sqrt(variances + params["variance"])[..., None]
        return of_normal((sample.x - means)[..., None] / deviations, deviations)

    def _distribution(self, params: Params) -> Any:
        raise ValueError("a MixedRegression has no distribution without its covariates and groups")
