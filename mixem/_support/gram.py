"""Small symmetric matrices, such as the weighted products of covariates, in any number of leading
axes."""

from collections.abc import Callable

import numpy as np

from mixem._support import interruptible
from mixem._support.types import Floats, Indices, Mask

# A predictor whose variance is above this, on the average row, is known only to within odds or a
# ratio of e^30. That is what separation leaves, once its gains are below any usual tol.
SEPARATED = 1e3
LEAST_SPANNED = 1e-12  # of an eigenvalue, in the units of the diagonal


def outer(vectors: Floats) -> Floats:
    return vectors[..., :, None] * vectors[..., None, :]


def times(matrices: Floats, vectors: Floats) -> Floats:
    product: Floats = (matrices * vectors[..., None, :]).sum(axis=-1)
    return product


def mirrored(lower: Floats) -> Floats:
    index = np.arange(lower.shape[-1])
    return np.where(index[:, None] >= index, lower, lower.swapaxes(-1, -2))


def bordered(moments: Floats, p: int) -> Floats:
    """From a sweep's count, sums and products of p columns: the products with a one in front."""
    gram = np.zeros((*moments.shape[:-1], p + 1, p + 1))
    gram[..., 0] = moments[..., : p + 1]
    gram[..., 1:, 1:] = moments[..., p + 1 :].reshape(*moments.shape[:-1], p, p)
    return mirrored(gram)


def spanned_inverse(gram: Floats, diagonal: Floats | None = None) -> tuple[Floats, Indices]:
    """Within the directions that the rows span, and how many they do not. That is judged against
    the `diagonal`, by default its own."""
    diagonal = diagonals(gram) if diagonal is None else diagonal
    scale = outer(np.where(diagonal > 1e-280, diagonal, np.inf) ** -0.5)
    values, axes = interruptible.eigh(np.where(np.isfinite(scaled := gram * scale), scaled, 0))
    spanned = values > LEAST_SPANNED
    weighted = axes / np.where(spanned, values, np.inf)[..., None, :]
    return weighted @ axes.swapaxes(-1, -2) * scale, (~spanned).sum(axis=-1)


def completed(gram: Floats) -> Floats:
    """One matrix, made positive definite by adding to it only where the rows do not span."""
    scale = outer(np.where(diagonals(gram) > 1e-280, diagonals(gram), 1) ** 0.5)
    values, axes = interruptible.eigh(gram / scale)
    found: Floats = scale * ((axes * np.where(values > LEAST_SPANNED, values, 1)) @ axes.T)
    return found


def depend_on_ridge(variances: Callable[[float], Floats]) -> Mask:
    """The coefficients that the data do not determine.

    `variances` gives theirs when the information of so many average rows is added to that of the
    data. A coefficient is undetermined if its variance follows that amount, however small it is.
    """
    weaker, stronger = variances(0.01 / SEPARATED), variances(1 / SEPARATED)
    found: Mask = (weaker > 2 * stronger) | (stronger > 2 * weaker)
    return found


def variances_at_origin(covariances: Floats, anchor: Floats) -> Floats:
    """The variances of coefficients, from their covariance matrices with the first one taken at
    the anchor (p,) and not at the origin."""
    variances, intercept = diagonals(covariances).copy(), np.append(1, -anchor)
    variances[..., 0] = covariances @ intercept @ intercept
    return variances


def at_origin(coef: Floats, anchor: Floats) -> Floats:
    """Coefficients (models, k, 1 + p) whose first is the value at the anchor (models, p), with the
    intercept in its place. With the anchor negated it is the reverse."""
    moved = coef.copy()
    moved[..., 0] -= (coef[..., 1:] * anchor[:, None]).sum(axis=2)
    return moved


def diagonals(matrices: Floats) -> Floats:
    return matrices.diagonal(axis1=-2, axis2=-1)


def embedded(values: Floats) -> Floats:
    matrices: Floats = values[..., None] * np.eye(values.shape[-1])
    return matrices


def sandwich(outside: Floats, inside: Floats) -> Floats:
    return mirrored(outside @ inside @ outside.swapaxes(-1, -2))


def root_of(covariance: Floats) -> Floats:
    """L with L L' = the covariance, which may be singular and in any units. Blocks are kept."""
    variances = diagonals(covariance)
    if np.count_nonzero(covariance) == np.count_nonzero(variances):
        # Diagonal, as most starts are: the general way is a tenth of a short series' whole fit.
        return np.sqrt(np.maximum(covariance, 0))
    scale = np.sqrt(np.maximum(variances, 0))
    values, axes = interruptible.eigh(covariance / outer(np.where(scale > 0, scale, np.inf)))
    weighted = axes * np.sqrt(np.maximum(values, 0))[..., None, :]
    root: Floats = scale[..., None] * mirrored(weighted @ axes.swapaxes(-1, -2))
    return root
