"""The Normal family, for Gaussian mixture models, and the normal's conditional distributions."""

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
from mixem.families.base import BuiltIn, Family
from mixem.families.bound import Binding
from mixem.families.contracts.parameters import Entries, by_column
from mixem.families.contracts.presentation import Heading, described
from mixem.families.density import Density
from mixem.families.gaussian.covariance import STRUCTURES, Structure
from mixem.families.gaussian.density import NoisyDensity, NormalDensity, normal_layout
from mixem.families.gaussian.noisy import denoised, errors_like
from mixem.families.gaussian.noisy_steps import NoisySteps
from mixem.families.gaussian.steps import NormalSteps
from mixem.families.steps import Steps
from mixem.families.tails import Tails, of_normal, whitened

Covariance = Literal[
    "full", "tied", "diag", "spherical", "EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE",
    "EVE", "VVE", "EEV", "VEV", "EVV", "VVV",
]  # fmt: skip


class Normal(BuiltIn):
    """Normal (Gaussian) components, with parameters `mean` `(k, d)` and `covariance`.

    Parameters
    ----------
    covariance
        The covariance structure: "full" `(k, d, d)`, "tied" `(d, d)`, "diag" `(k, d)` or
        "spherical" `(k,)`. It may also be one of mclust's 14 codes, "EII" to "VVV", which are all
        stored as `(k, d, d)`.
    max_ratio
        An upper bound on the ratio of the largest variance to the smallest, across all components
        and directions. It keeps the likelihood bounded. With several columns it depends on their
        units.

    Notes
    -----
    The conjugate `Prior` is normal-inverse-Wishart. Its settings are:

    - `mean`: by default the mean of the data.
    - `shrinkage`: the weight of that mean, in rows. The default is 0.01.
    - `scale`: a number, a diagonal or a matrix. By default it is the columns' variances divided by
      k^(2/d).
    - `df`: the degrees of freedom, with which the prior weighs as much as `df + d + 2` rows.

    Without `df` the prior weighs as much as 6 rows. But if you give a `scale` and the covariances
    are not diagonal, `df` defaults to d + 2.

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
        covariance = covariance_of(columns)
        if not structure.matrices:
            covariance = variances_along(*[columns] * structure.column_axes)
        elif structure.imposed:
            d, volume, shape = len(names), structure.code[0], structure.code[1]
            is_common = "V" not in structure.code or (d == 1 and volume == "E")
            covariance = covariance._replace(
                exists=np.eye(d, dtype=bool) | (not structure.aligned),
                is_spherical=shape == "I",
                is_common=is_common,
            )
        return {"mean": along(columns, is_tested=True), "covariance": covariance}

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
        components = self._structure.each(params["covariance"], *params["mean"].shape)[None]
        if components.ndim == 3 and (noise is None or noise.ndim == 2):
            deviations = np.sqrt(components if noise is None else components + noise[:, None])
            return of_normal(errors / deviations, deviations)
        components = components if components.ndim == 4 else embedded(components)

        def covariances(rows: Any) -> Floats:
            if noise is None:
                return components
            added = noise[rows] if noise.ndim == 3 else embedded(noise[rows] * np.ones(len(order)))
            return components + added[:, None]

        return of_normal(*whitened(errors, covariances, order))

    def _landmarks(self, params: Params, z: Floats) -> Floats:
        """Return mean + z * sd for every component and normal score z, as one flat array.

        This avoids SciPy, which takes longer to import than a summary takes to compute.
        """
        return np.ravel(params["mean"].ravel() + np.sqrt(params["covariance"]).ravel() * z[:, None])

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        (mean, covariance), structure = params.values(), self._structure
        if not structure.matrices:
            variances = covariance[:, kept] if structure.column_axes else covariance
            return self, {"mean": mean[:, kept], "covariance": variances}
        mean, matrices, _ = given_entries(mean, structure.each(covariance, *mean.shape), kept, row)
        # A subset of the columns need not keep the equal volumes, shapes or orientations.
        family = Normal() if structure.imposed else self
        return family, {"mean": mean, "covariance": matrices[0] if structure.tied else matrices}


def given_entries(
    mean: Floats, matrices: Floats, kept: list[int], row: Floats
) -> tuple[Floats, Floats, Floats]:
    """Condition normal components on the entries of `row` that are not NaN.

    Returns the conditional means and covariances of the `kept` columns, and the squared Mahalanobis
    distances of the known entries. With a for the kept columns and b for the known ones, these are

        m_a + C_ab C_bb^-1 r,    C_aa - C_ab C_bb^-1 C_ba,    r' C_bb^-1 r,    where r = x_b - m_b.
    """
    known = np.flatnonzero(~np.isnan(row))
    root = np.linalg.cholesky(matrices[:, known][..., known])
    across = np.linalg.solve(root, matrices[:, known][..., kept])
    z = np.linalg.solve(root, (row[known] - mean[:, known])[..., None])
    remaining = mirrored(matrices[:, kept][..., kept] - across.swapaxes(1, 2) @ across)
    return mean[:, kept] + (across * z).sum(axis=1), remaining, (z * z).sum(axis=(1, 2))


def deviations(covariances: Floats, labels: Indices, rng: Random) -> Floats:
    """Draw a zero-mean normal vector for each label, from its component's covariance matrix or
    diagonal."""
    x = rng.standard_normal((len(labels), covariances.shape[1]))
    if covariances.ndim == 2:
        x *= np.sqrt(covariances)[labels]
        return x
    for c, root in enumerate(np.linalg.cholesky(covariances)):
        x[labels == c] = x[labels == c] @ root.T
    return x


def patterns(x: Floats) -> Iterator[tuple[Indices, Mask]]:
    """Group the rows by their pattern of missing values, and yield each group's rows and observed
    columns. Rows whose values are all missing are skipped."""
    observed = ~np.isnan(x)
    order = np.lexsort(np.packbits(observed, axis=1).T)
    changes = np.flatnonzero((observed[order[1:]] != observed[order[:-1]]).any(axis=1)) + 1
    for rows in np.split(order, changes):
        if len(rows) and observed[rows[0]].any():
            yield rows, observed[rows[0]]


def conditional_means(mean: Floats, matrices: Floats, sample: Sample, posterior: Floats) -> Floats:
    """Return imputed values `(n, d)`, of which only the missing entries are meaningful.

    With a for a row's missing columns and b for its observed ones, each component gives m_a + C_ab
    C_bb^-1 (x_b - m_b). The components are averaged by their posteriors.
    """
    expected = posterior @ mean
    for rows, observed in patterns(sample.x):
        known = matrices[:, observed]
        slopes = np.linalg.solve(known[:, :, observed], known[:, :, ~observed])
        x, missing = sample.x[rows][:, observed], (rows[:, None], np.flatnonzero(~observed))
        for c, slope in enumerate(slopes):
            expected[missing] += posterior[rows, c, None] * ((x - mean[c, observed]) @ slope)
    return expected
