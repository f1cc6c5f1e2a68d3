"""Normal components."""

from collections.abc import Iterator
from typing import Any, Literal, Self

import numpy as np

from mixem._support import checks
from mixem._support.description import Description, along, covariance_of, variances_along
from mixem._support.gram import embedded, mirrored
from mixem._support.layout import Layout
from mixem._support.numerics import stats
from mixem._support.types import Floats, Indices, Mask, Params, Random
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.families.base import BuiltIn, Entries, Family, Heading, by_column, described
from mixem.families.density import Density
from mixem.families.gaussian.covariance import STRUCTURES, Structure
from mixem.families.gaussian.density import NoisyDensity, NormalDensity, normal_layout
from mixem.families.gaussian.noisy import denoised, errors_like
from mixem.families.gaussian.noisy_steps import NoisySteps
from mixem.families.gaussian.steps import NormalSteps
from mixem.families.steps import Binding, Steps
from mixem.families.tails import Tails, of_normal, whitened

Covariance = Literal[
    "full", "tied", "diag", "spherical", "EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE",
    "EVE", "VVE", "EEV", "VEV", "EVV", "VVV",
]  # fmt: skip


class Normal(BuiltIn):
    """Normal components, with parameters `mean` `(k, d)` and `covariance`.

    Parameters
    ----------
    covariance
        "full" `(k, d, d)`, "tied" `(d, d)`, "diag" `(k, d)` or "spherical" `(k,)`. Or one of
        mclust's 14 codes, "EII" to "VVV", which are all `(k, d, d)`.
    max_ratio
        A bound on the largest variance over the smallest, across all components and directions.
        It keeps the likelihood bounded. With several columns it depends on their units.

    Notes
    -----
    The conjugate `Prior` is normal-inverse-Wishart. Its settings are `mean` (by default the
    data's), `shrinkage` (0.01 rows at that mean), `scale` (the columns' variances over k^(2/d)):
    a number, a diagonal or a matrix; and `df`. It weighs like `df + d + 2` rows. Without `df` it
    weighs like 6 rows, but a `scale` of your own for correlated columns has `df` = d + 2.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       sections 4 and 5.
    .. [PW] Peters and Walker 1978, "An iterative procedure for obtaining maximum-likelihood
       estimates of the parameters for a mixture of normal distributions".

    Examples
    --------
    >>> import mixem
    >>> x = mixem.datasets.faithful()
    >>> mixem.fit(x, mixem.Normal("diag"), k=2).model.params["mean"].round(1).tolist()
    [[2.0, 54.5], [4.3, 80.0]]
    """

    __module__ = "mixem"
    _declared_traits = BuiltIn._declared_traits | {"floor", "moments", "single"}
    parameters = ("mean", "covariance")
    _takes = frozenset({"missing", "upper", "window", "prior", "error_variance"})
    covariance: str
    max_ratio: float | None

    def __init__(self, covariance: Covariance = "full", *, max_ratio: float | None = None) -> None:
        self._set(
            covariance=checks.one_of("covariance", covariance, STRUCTURES),
            max_ratio=None if max_ratio is None else checks.number("max_ratio", max_ratio, 1),
        )
        if max_ratio is not None and not self._structure.takes_bound:
            raise ValueError(f"max_ratio cannot be kept together with the structure {covariance!r}")

    @property
    def _structure(self) -> Structure:
        return STRUCTURES[self.covariance]

    @property
    def _traits(self) -> frozenset[str]:
        shape, orientation = self._structure.code[1], self._structure.code[2]
        has_units = shape == "I" or (orientation != "I" and orientation != shape)
        return self._declared_traits | {"units"} if has_units else self._declared_traits

    def _settings(self) -> dict[str, Any]:
        bound = {} if self.max_ratio is None else {"max_ratio": self.max_ratio}
        return {"covariance": self.covariance, **bound}

    def _layout(self, k: int, d: int) -> Layout:
        return normal_layout(k, d, self._structure)

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        mean = by_column("mean", params["mean"], k)
        d = mean.shape[1]
        covariance = self._structure.checked(k, d, params["covariance"], self.max_ratio)
        return self, d, {"mean": mean, "covariance": covariance}

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return {"mean": Entries(d), "covariance": self._structure.free_entries(d)}

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        variances = self._structure.variances(params["covariance"], *params["mean"].shape)
        return described({"mean": params["mean"], "sd": np.sqrt(variances)}, names)

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        columns, structure = [name for name, _ in names], self._structure
        own = covariance_of(columns)
        if not structure.matrices:
            own = variances_along(*[columns] * structure.column_axes)
        elif structure.imposed:
            d, volume, shape = len(names), structure.code[0], structure.code[1]
            is_common = "V" not in structure.code or (d == 1 and volume == "E")
            own = own._replace(
                exists=np.eye(d, dtype=bool) | (not structure.aligned),
                is_spherical=shape == "I",
                is_common=is_common,
            )
        return {"mean": along(columns, is_tested=True), "covariance": own}

    def _row_work(self, d: int) -> float:
        return 30 + 7 * d + 2 * d * d * (not self._structure.aligned)

    def _rows_needed(self, d: int) -> int:
        if "V" not in self._structure.code:
            return 1
        return d + 1 if self._structure.code[2] == "V" or self.covariance[1:] == "VE" else 2

    def _density(self, layout: Layout, d: int) -> Density:
        return NormalDensity(layout.k, d, self._structure)

    def _bind(self, binding: Binding) -> Steps:
        batch = binding.data_summary.batch
        arguments = binding.layout.k, batch.d, self._structure, batch.threads
        if batch.sample.error_variance is not None:
            return NoisySteps(binding, NoisyDensity(*arguments), self.max_ratio)
        return NormalSteps(binding, NormalDensity(*arguments), self.max_ratio)

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        mean = params["mean"]
        matrices = self._structure.each(params["covariance"], *mean.shape)
        if sample.error_variance is not None:
            return denoised(mean, matrices, sample, posterior)
        if self._structure.aligned:
            return posterior @ mean
        return conditional_means(mean, matrices, sample, posterior)

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        mean = params["mean"]
        covariances = self._structure.each(params["covariance"], *mean.shape)
        x: Floats = mean[labels] + deviations(covariances, labels, rng)
        return (
            x if (noise := sample.error_variance) is None else x + errors_like(noise, x.shape, rng)
        )

    def _distribution(self, params: Params) -> Any:
        return stats.norm(params["mean"].ravel(), np.sqrt(params["covariance"]).ravel())

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        errors, noise = sample.x[:, None] - params["mean"], sample.error_variance
        own = self._structure.each(params["covariance"], *params["mean"].shape)[None]
        if own.ndim == 3 and (noise is None or noise.ndim == 2):
            deviations = np.sqrt(own if noise is None else own + noise[:, None])
            return of_normal(errors / deviations, deviations)
        own = own if own.ndim == 4 else embedded(own)

        def covariances(rows: Any) -> Floats:
            if noise is None:
                return own
            added = noise[rows] if noise.ndim == 3 else embedded(noise[rows] * np.ones(len(order)))
            return own + added[:, None]

        return of_normal(*whitened(errors, covariances, order))

    def _landmarks(self, params: Params, z: Floats) -> Floats:
        """Without SciPy, whose import takes longer than a summary."""
        return np.ravel(params["mean"].ravel() + np.sqrt(params["covariance"]).ravel() * z[:, None])

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        (mean, covariance), structure = params.values(), self._structure
        if not structure.matrices:
            own = covariance[:, kept] if structure.column_axes else covariance
            return self, {"mean": mean[:, kept], "covariance": own}
        mean, matrices, _ = given_cells(mean, structure.each(covariance, *mean.shape), kept, row)
        # Some columns need not have the volumes, shapes or orientations that all have in common.
        family = Normal() if structure.imposed else self
        return family, {"mean": mean, "covariance": matrices[0] if structure.tied else matrices}


def given_cells(
    mean: Floats, matrices: Floats, kept: list[int], row: Floats
) -> tuple[Floats, Floats, Floats]:
    """The normal means and covariances of some columns, and the known cells' squared distances."""
    known = np.flatnonzero(~np.isnan(row))
    root = np.linalg.cholesky(matrices[:, known][..., known])
    across = np.linalg.solve(root, matrices[:, known][..., kept])
    away = np.linalg.solve(root, (row[known] - mean[:, known])[..., None])
    left = mirrored(matrices[:, kept][..., kept] - across.swapaxes(1, 2) @ across)
    return mean[:, kept] + (across * away).sum(axis=1), left, (away * away).sum(axis=(1, 2))


def deviations(covariances: Floats, labels: Indices, rng: Random) -> Floats:
    """Normal draws about zero, from a matrix or a diagonal for each component."""
    x = rng.standard_normal((len(labels), covariances.shape[1]))
    if covariances.ndim == 2:
        x *= np.sqrt(covariances)[labels]
        return x
    for c, root in enumerate(np.linalg.cholesky(covariances)):
        x[labels == c] = x[labels == c] @ root.T
    return x


def patterns(x: Floats) -> Iterator[tuple[Indices, Mask]]:
    """The rows in groups with the same observed columns, if they have any."""
    observed = ~np.isnan(x)
    order = np.lexsort(np.packbits(observed, axis=1).T)
    changes = np.flatnonzero((observed[order[1:]] != observed[order[:-1]]).any(axis=1)) + 1
    for rows in np.split(order, changes):
        if len(rows) and observed[rows[0]].any():
            yield rows, observed[rows[0]]


def conditional_means(mean: Floats, matrices: Floats, sample: Sample, posterior: Floats) -> Floats:
    expected = posterior @ mean
    for rows, observed in patterns(sample.x):
        known = matrices[:, observed]
        slopes = np.linalg.solve(known[:, :, observed], known[:, :, ~observed])
        x, gaps = sample.x[rows][:, observed], (rows[:, None], np.flatnonzero(~observed))
        for c, slope in enumerate(slopes):
            expected[gaps] += posterior[rows, c, None] * ((x - mean[c, observed]) @ slope)
    return expected
