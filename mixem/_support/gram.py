"""Operations on small symmetric matrices, such as the weighted Gram matrices X'WX of covariates.

The functions accept any number of leading batch axes, unless they say otherwise.
"""

from collections.abc import Callable

import numpy as np

from mixem._support import interruptible
from mixem._support.types import Floats, Indices, Mask

# A linear predictor whose variance on the average row is above SEPARATED is known only to within
# odds or a ratio of e^30. Separation leaves such a variance by the time that the gains in
# log-likelihood are below any usual tol.
SEPARATED = 1e3
# The smallest eigenvalue that counts as nonzero, in a matrix scaled to a unit diagonal.
LEAST_SPANNED = 1e-12


def outer(vectors: Floats) -> Floats:
    """Return the outer product v v' of each vector with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Return the product A v of each matrix with its vector."""
    product: Floats = (matrices * vectors[..., None, :]).sum(axis=-1)
    return product


def mirrored(lower: Floats) -> Floats:
    """Return the symmetric matrices that have the given lower triangles."""
    index = np.arange(lower.shape[-1])
    return np.where(index[:, None] >= index, lower, lower.swapaxes(-1, -2))


def bordered(moments: Floats, p: int) -> Floats:
    """Return the (p + 1, p + 1) Gram matrix of the design [1, x], from the moments of x.

    The last axis of `moments` holds the count, the p sums and the p * p sums of products.
    """
    gram = np.zeros((*moments.shape[:-1], p + 1, p + 1))
    gram[..., 0] = moments[..., : p + 1]
    gram[..., 1:, 1:] = moments[..., p + 1 :].reshape(*moments.shape[:-1], p, p)
    return mirrored(gram)


def spanned_inverse(gram: Floats, diagonal: Floats | None = None) -> tuple[Floats, Indices]:
    """Return a generalized inverse of each Gram matrix, and its rank deficiency.

    The matrix is scaled by `diagonal` (by default its own diagonal), and inverted only along the
    eigenvectors whose eigenvalues are above LEAST_SPANNED.
    """
    diagonal = diagonals(gram) if diagonal is None else diagonal
    scale = outer(np.where(diagonal > 1e-280, diagonal, np.inf) ** -0.5)
    values, axes = interruptible.eigh(np.where(np.isfinite(scaled := gram * scale), scaled, 0))
    spanned = values > LEAST_SPANNED
    weighted = axes / np.where(spanned, values, np.inf)[..., None, :]
    return weighted @ axes.swapaxes(-1, -2) * scale, (~spanned).sum(axis=-1)


def completed(gram: Floats) -> Floats:
    """Return one Gram matrix made positive definite, by adding to it only in its null space.

    After scaling to a unit diagonal, eigenvalues up to LEAST_SPANNED are replaced by 1.
    """
    scale = outer(np.where(diagonals(gram) > 1e-280, diagonals(gram), 1) ** 0.5)
    values, axes = interruptible.eigh(gram / scale)
    found: Floats = scale * ((axes * np.where(values > LEAST_SPANNED, values, 1)) @ axes.T)
    return found


def depend_on_ridge(variances: Callable[[float], Floats]) -> Mask:
    """Return a mask of the regression coefficients that the data do not determine.

    `variances(r)` returns the coefficients' variances when a ridge, the information of r average
    rows, is added to the information of the data. A coefficient is undetermined if its variance
    changes by more than a factor of 2 between two tiny values of r.
    """
    weaker, stronger = variances(0.01 / SEPARATED), variances(1 / SEPARATED)
    found: Mask = (weaker > 2 * stronger) | (stronger > 2 * weaker)
    return found


def variances_at_origin(covariances: Floats, center: Floats) -> Floats:
    """Return the variances of regression coefficients, with the intercept moved to x = 0.

    `covariances` are those of (a, b), where a is the predictor at the covariate values `center`
    (p,). The intercept a - center' b has the variance v' C v, with v = (1, -center).
    """
    variances, intercept = diagonals(covariances).copy(), np.append(1, -center)
    variances[..., 0] = covariances @ intercept @ intercept
    return variances


def at_origin(coef: Floats, center: Floats) -> Floats:
    """Convert coefficients (models, k, 1 + p) from centered covariates to uncentered ones.

    The first coefficient a, the predictor at `center` (models, p), becomes the intercept
    a - center' b. Passing `-center` reverses the conversion.
    """
    moved = coef.copy()
    moved[..., 0] -= (coef[..., 1:] * center[:, None]).sum(axis=2)
    return moved


def diagonals(matrices: Floats) -> Floats:
    return matrices.diagonal(axis1=-2, axis2=-1)


def embedded(values: Floats) -> Floats:
    """Return diagonal matrices with `values` on their diagonals."""
    matrices: Floats = values[..., None] * np.eye(values.shape[-1])
    return matrices


def sandwich(outside: Floats, inside: Floats) -> Floats:
    """Return A B A' for A = `outside` and a symmetric B = `inside`, made exactly symmetric."""
    return mirrored(outside @ inside @ outside.swapaxes(-1, -2))


def root_of(covariance: Floats) -> Floats:
    """Return a square root L of a covariance matrix, with L L' = covariance.

    The matrix may be singular and badly scaled. L keeps any block-diagonal structure.
    """
    variances = diagonals(covariance)
    if np.count_nonzero(covariance) == np.count_nonzero(variances):
        # Most starts are diagonal, and the general path takes a tenth of the whole fit of a short
        # series.
        return np.sqrt(np.maximum(covariance, 0))
    scale = np.sqrt(np.maximum(variances, 0))
    values, axes = interruptible.eigh(covariance / outer(np.where(scale > 0, scale, np.inf)))
    weighted = axes * np.sqrt(np.maximum(values, 0))[..., None, :]
    root: Floats = scale[..., None] * mirrored(weighted @ axes.swapaxes(-1, -2))
    return root
