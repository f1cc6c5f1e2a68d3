"""Linear algebra on a stack of small matrices, whose ranks may differ.

Matrices of one shape go through NumPy together, and each gets the result that it would get alone.
"""

from collections.abc import Iterator

import numpy as np

from mixem._support import interruptible
from mixem._support.gram import LEAST_SPANNED, diagonals, outer, spanned_inverse
from mixem._support.types import Array, Floats, Indices, Mask


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def symmetrized(matrices: Floats) -> Floats:
    return (matrices + transposed(matrices)) / 2


def column_norms(matrices: Floats) -> Floats:
    norms: Floats = np.sqrt(np.einsum("...ij,...ij->...j", matrices, matrices))
    return norms


def equal_rows(table: Array) -> list[Indices]:
    """Group the identical rows of a 2-D array, and return the row indices of each group."""
    if (table == table[:1]).all():
        return [np.arange(len(table))] if len(table) else []
    order = np.lexsort(table.T)
    is_new = (table[order[1:]] != table[order[:-1]]).any(axis=1)
    return np.split(order, np.flatnonzero(is_new) + 1)


def square_roots(matrices: Floats) -> tuple[Floats, Mask]:
    """Factor each positive semi-definite matrix as R' R, and return R and a mask of
    its nonzero rows.

    The number of nonzero rows is the rank of the matrix.
    """
    rows, is_kept = np.zeros(matrices.shape), np.zeros(matrices.shape[:2], bool)
    is_used = diagonals(matrices) > 0
    for group in equal_rows(is_used):
        used = np.flatnonzero(is_used[group[0]])
        part = matrices[np.ix_(group, used, used)]
        scale = np.sqrt(diagonals(part))
        values, axes = interruptible.eigh(part / outer(scale))
        is_kept[group, : len(used)] = spans = values > LEAST_SPANNED
        root = transposed(axes) * np.sqrt(values * spans)[..., None] * scale[:, None]
        rows[np.ix_(group, np.arange(len(used)), used)] = root
    return rows, is_kept


def by_rank(rows: Floats, is_kept: Mask) -> Iterator[tuple[Indices, Floats]]:
    """Group stacked factors by their rank, which is their number of kept rows.

    For each rank, yield the indices of the matrices and an array (matrices, rank, columns) of their
    kept rows. The arguments are as `square_roots` returns them.
    """
    ranks = is_kept.sum(axis=1)
    for group in equal_rows(ranks[:, None]):
        kept = rows[group][is_kept[group]]
        yield group, kept.reshape(len(group), ranks[group[0]], rows.shape[2])


def conditioned(covariances: Floats, known: Mask) -> Floats:
    """Return the conditional covariance matrices, given the variables in the mask `known`.

    With K the known variables, that is the Schur complement C - C[:, K] C[K, K]^- C[K, :].
    Variables that the known ones determine get rows and columns of exact zeros.
    """
    known = known & (diagonals(covariances) > 0)
    if not len(affected := np.flatnonzero(known.any(axis=1))):
        return covariances
    result = covariances.copy()
    for group in equal_rows(known[affected]):
        whole, given = covariances[affected[group]], known[affected[group[0]]]
        across = whole[..., given]
        left = whole - across @ spanned_inverse(across[:, given])[0] @ transposed(across)
        is_left = (diagonals(left) > 1e-10 * diagonals(whole)) & ~given  # more than rounding
        result[affected[group]] = np.where(is_left[:, None] & is_left[..., None], left, 0)
    return result
