"""The covariance structures of normal components: full, tied, diagonal, spherical and mclust's
14."""

from dataclasses import dataclass

import numpy as np

from mixem._kernels.families.covariances import Covariances
from mixem._kernels.families.eigendecomposed import impose
from mixem._kernels.families.gaussian import NormalFamily
from mixem._support.gram import outer
from mixem._support.types import Floats
from mixem.families.contracts.parameters import Entries


@dataclass(frozen=True)
class Structure:
    """A covariance structure: how the components' covariance matrices are constrained and stored.

    Unless stated otherwise, the methods take covariances with any number of leading batch axes.
    """

    name: str
    # mclust's code: the volume, the shape and the orientation are each Equal, Variable or the
    # Identity.
    code: str
    column_axes: int = 2  # the number of axes in one component's stored covariance
    tied: bool = False  # one matrix is stored for all components

    @property
    def matrices(self) -> bool:
        """Whether covariances are stored as matrices, and not as diagonals or scalars."""
        return self.column_axes == 2

    @property
    def storage(self) -> str:
        """The storage form that the kernels use: "full", "tied", "diag" or "spherical"."""
        return "full" if self.name == self.code else self.name

    @property
    def imposed(self) -> bool:
        """Whether the M-step must impose the structure, because it is stored as full matrices."""
        return self.name == self.code and self.code != "VVV"

    @property
    def aligned(self) -> bool:
        """Whether the covariances are diagonal, so that their axes are aligned with the columns."""
        return self.code[2] == "I"

    @property
    def takes_bound(self) -> bool:
        """Whether `max_ratio` can be used: clipping the eigenvalues of the maximum-likelihood
        covariances must preserve the structure."""
        return self.code == "EEV" or not self.kernel(1, 1).traits[0]

    def step_work(self, k: int, d: int) -> float:
        """Return a rough count of the operations that factorize or update one model's
        covariances."""
        per_cube = 300.0 if self.imposed else 2.0  # imposing it iterates eigendecompositions
        return per_cube * k * d**3 if self.matrices else 0.0

    def kernel(self, k: int, d: int, threads: int = 0) -> Covariances:
        storage = ("full", "tied", "diag", "spherical").index(self.storage)
        return Covariances(k, d, storage, self.code, self.imposed, threads)

    def shape(self, k: int, d: int) -> tuple[int, ...]:
        return (() if self.tied else (k,)) + (d,) * self.column_axes

    def free_entries(self, d: int) -> Entries:
        """Count the free covariance parameters: 1 for the volume, d - 1 for the shape, and d
        (d - 1) / 2 for the orientation, each either per component, shared, or absent."""
        sizes = dict.fromkeys("VEI", 0)
        for letter, size in zip(self.code, (1, d - 1, d * (d - 1) // 2), strict=True):
            sizes[letter] += size
        return Entries(each=sizes["V"], common=sizes["E"])

    def square(self, vectors: Floats) -> Floats:
        """Return the vectors' outer products, or only their diagonals if the structure stores no
        matrices."""
        return outer(vectors) if self.matrices else vectors * vectors

    def each(self, covariance: Floats, k: int, d: int) -> Floats:
        """Return a read-only view of the covariances with one for each component: matrices
        `(k, d, d)`, or diagonals `(k, d)`."""
        if self.tied:
            return np.broadcast_to(covariance[..., None, :, :], (*covariance.shape[:-2], k, d, d))
        if self.column_axes == 0:
            return np.broadcast_to(covariance[..., None], (*covariance.shape, d))
        return covariance

    def fold(self, gradient: Floats) -> Floats:
        """Reduce a gradient in the per-component form of `each` to the stored shape, by summing
        over the entries that are one parameter."""
        if self.tied or self.column_axes == 0:
            gradient = gradient.sum(axis=-3 if self.tied else -1)
        return gradient

    def variances(self, covariance: Floats, k: int, d: int) -> Floats:
        """Return each component's marginal variances, as `(k, d)`."""
        each = self.each(covariance, k, d)
        return each.diagonal(axis1=-2, axis2=-1) if self.matrices else each

    def checked(
        self, k: int, d: int, covariance: Floats, max_ratio: float | None, name: str = "covariance"
    ) -> Floats:
        """Validate the covariances of one model, and return them symmetric and in the stored shape.

        They must be positive definite, have this structure, and respect `max_ratio`. `name` is the
        parameter's name in messages.
        """
        shape = self.shape(k, d)
        if d == 1 and covariance.ndim <= 1 and covariance.size == np.prod(shape):
            covariance = covariance.reshape(shape)
        if covariance.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape} when it is {self.name!r}, not {covariance.shape}"
            )
        if self.matrices and (covariance != covariance.swapaxes(-1, -2)).any():
            deviations = np.sqrt(np.abs(covariance.diagonal(axis1=-2, axis2=-1)))
            mirrored = covariance.swapaxes(-1, -2)
            if (abs(covariance - mirrored) > 1e-6 * outer(deviations)).any():
                raise ValueError(f"{name} must be symmetric")
            covariance = (covariance + mirrored) / 2
        theta = np.concatenate([np.ones(k + k * d), covariance.ravel()])
        kernel = NormalFamily(self.kernel(k, d))
        coefficients = np.empty((1, kernel.coefficient_size))
        kernel.apply("prepare", np.zeros(1, np.intp), theta=theta[None], coefficients=coefficients)
        offset = coefficients[0, :k]
        if np.isnan(offset).any():
            whose = "" if self.tied else f" of component {np.isnan(offset).argmax()}"
            raise ValueError(f"{name}{whose} is not positive definite")
        if self.imposed:
            impose(self.code, d, theta[None], theta[None].copy(), np.ones((1, k)), 1)
            deviations = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
            # The tolerance is loose, as the volume of a collapsed matrix is known to few digits.
            change = theta[k + k * d :].reshape(shape) - covariance
            if not (abs(change) < 1e-3 * outer(deviations)).all():
                raise ValueError(f"covariance does not have the structure {self.name!r}")
        if max_ratio is not None:
            values = np.linalg.eigvalsh(covariance) if self.matrices else covariance
            if values.max() * (1 - 1e-9 - 1e-14 * max_ratio) > max_ratio * values.min():
                raise ValueError(
                    f"covariance has variances in a ratio of {values.max() / values.min():g}, "
                    f"above max_ratio={max_ratio:g}"
                )
        return covariance


_CODES = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV"
STRUCTURES = {
    structure.name: structure
    for structure in [
        Structure("full", "VVV"),
        Structure("tied", "EEE", tied=True),
        Structure("diag", "VVI", 1),
        Structure("spherical", "VII", 0),
        *(Structure(code, code) for code in _CODES.split()),
    ]
}


def least_variances(mean: Floats, variance: Floats) -> Floats:
    """Return the variances `(sets, d)` at which a component counts as collapsed, from each data
    set's column means and variances."""
    return STRUCTURES["diag"].kernel(1, mean.shape[1]).limits(mean, variance)[:, 0]
