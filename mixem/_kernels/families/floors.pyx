"""Raising a covariance matrix to a variance floor.

For a sample covariance S and a diagonal matrix F of minimum variances, this finds the
maximum-likelihood covariance C such that C - F is positive semidefinite. In the basis that makes
both S and F diagonal, C is the greater of the two along each axis. With F^(1/2) (S + F)^-1
F^(1/2) = U diag(share) U', that is

    C = S + F^(1/2) U diag(max(2 - 1 / share, 0)) U' F^(1/2).

The shares lie between 0 and 1 whatever the columns' units, and either matrix may be singular.
"""
from libc.math cimport isfinite, sqrt
from libc.string cimport memcpy

from mixem._kernels.support.matrices cimport cholesky_row, gram, whitener
from mixem._kernels.support.runtime cimport add_scaled
from mixem._kernels.vector.structs cimport LINE, round_up

include "eigen.pxi"


cdef Py_ssize_t raise_workspace(Py_ssize_t d) noexcept nogil:
    """Return the number of doubles of scratch that `raise_matrix` needs."""
    return round_up(2 * d * d + 4 * d, LINE)


cdef bint is_definite(Py_ssize_t d, const double* values, double* lower) noexcept nogil:
    """Return whether a symmetric matrix is positive definite. `lower` is scratch."""
    cdef double pivot
    cdef Py_ssize_t i
    for i in range(d):
        pivot = values[i * d + i] - cholesky_row(d, i, values, lower)
        if not pivot > 0:
            return False
        lower[i * d + i] = 1 / pivot
    return True


cdef bint raise_matrix(
    Py_ssize_t d, double* covariance, const double* least, double* scratch
) noexcept nogil:
    """Raise a covariance in place, so that covariance - diag(least) is positive semidefinite.

    Returns whether the floor was active. If it was not, the matrix is unchanged, bit for bit.
    """
    cdef double* values = scratch
    cdef double* axes = values + d * d
    cdef double* shares = axes + d * d
    cdef double* root = shares + d
    cdef double* axis
    cdef double shortfall
    cdef bint raised = False
    cdef Py_ssize_t a, i, j
    memcpy(values, covariance, d * d * sizeof(double))
    for i in range(d):
        values[i * d + i] -= least[i]
    if is_definite(d, values, axes):
        return False
    for i in range(d):
        values[i * d + i] = covariance[i * d + i] + least[i]
        root[i] = sqrt(least[i])
    if not isfinite(whitener(d, values, NULL, axes)):
        return False
    for i in range(d):
        for j in range(i + 1):
            axes[i * d + j] *= root[j]
    gram(d, axes, values)
    eigen(d, values, shares, axes, root + d)
    for a in range(d):
        if shares[a] > 0.5:
            raised, shortfall, axis = True, 2 - 1 / shares[a], axes + a * d
            for j in range(d):
                axis[j] *= root[j]
            for i in range(d):
                if axis[i] != 0:
                    add_scaled(covariance + i * d, shortfall * axis[i], axis, i + 1)
    for i in range(d):
        for j in range(i):
            covariance[j * d + i] = covariance[i * d + j]
    return raised
