"""Eigendecompositions, pseudo-inverses, square roots and SVDs of matrices that may be singular.

Matrices are row-major. If memory runs out or the call is interrupted, the results are meaningless
and the context's alarm is raised.
"""
import numpy as np

from libc.math cimport INFINITY, hypot, isfinite

from mixem._kernels.engine.operations cimport allocate, fail, is_aborted, release
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.support.arrays cimport matrix as rows_of, vector
from mixem._kernels.support.matrices cimport gram, whitener
from mixem._kernels.support.products cimport copy, mirror

from mixem._support import interruptible
from mixem._support.gram import LEAST_SPANNED

include "../families/eigen.pxi"


cdef enum:
    LARGEST_EIGH = 200  # for larger matrices, LAPACK is much faster
    LARGEST_CHOLESKY = 800  # this size takes under 0.2 s, so Ctrl-C can wait for it
    MOST_SWEEPS = 60  # of Jacobi's method, which converges quadratically after about five

cdef double LEAST_VALUE = LEAST_SPANNED  # smaller eigenvalues of a scaled matrix count as zero


cdef void by_lapack(
    Context* context, Py_ssize_t n, const double* matrix, double* values, double* axes
) noexcept with gil:
    """Compute a symmetric matrix's eigenvalues and eigenvectors (as rows) by LAPACK, via Python."""
    try:
        given = np.empty((n, n))
        copy(rows_of(given, n, n), matrix, n * n)
        found, columns = interruptible.eigh(given)
        rows = np.ascontiguousarray(columns.T)
        copy(values, vector(found, n), n)
        copy(axes, rows_of(rows, n, n), n * n)
    except BaseException as error:
        fail(context, error)


cdef void eigh(
    Context* context, Py_ssize_t n, double* matrix, double* values, double* axes
) noexcept nogil:
    """Compute the eigenvalues of a symmetric matrix, unsorted, and its eigenvectors as rows.

    The eigenvectors go to `axes`, and the matrix is overwritten. Only its lower triangle is read,
    and an entry that is not finite counts as zero.
    """
    cdef double norm = 1e-300
    cdef Py_ssize_t i
    cdef double* scratch
    if n == 0 or is_raised(&context.control.alarm, context.thread, 10.0 * n * n * n):
        return
    mirror(n, matrix)
    for i in range(n * n):
        matrix[i] = matrix[i] if isfinite(matrix[i]) else 0
        norm = max(norm, fabs(matrix[i]))
    if n > LARGEST_EIGH and context.control.alarm.ask != NULL:  # the C API cannot call Python
        by_lapack(context, n, matrix, values, axes)
        return
    scratch = allocate(context, 2 * n)
    if scratch == NULL:
        return
    for i in range(n * n):
        matrix[i] /= norm
    eigen(n, matrix, values, axes, scratch)
    for i in range(n):
        values[i] *= norm
    release(context, scratch)


cdef void from_spectrum(
    Context* context, Py_ssize_t n, const double* values, const double* axes, double* matrix
) noexcept nogil:
    """Compute matrix = axes' diag(values) axes, which reverses `eigh`."""
    cdef Py_ssize_t i, j
    memset(matrix, 0, n * n * sizeof(double))
    for i in range(n):
        if is_raised(&context.control.alarm, context.thread, n * n):
            break
        for j in range(n if values[i] != 0 else 0):
            add_scaled(matrix + j * n, values[i] * axes[i * n + j], axes + i * n, j + 1)
    mirror(n, matrix)


cdef inline double inverse_root(double square) noexcept nogil:
    """Return 1 / sqrt(square), or zero if `square` is tiny, negative or not finite."""
    return 1 / sqrt(square) if 1e-280 < square < INFINITY else 0


cdef Py_ssize_t invert_in_units(
    Context* context, Py_ssize_t n, const double* matrix, const double* diagonal, double* inverse,
    bint may_block,
) noexcept nogil:
    """Compute a scale-invariant pseudo-inverse of a positive semi-definite matrix M.

    With D = diag(sqrt(diagonal)) and C = inv(D) M inv(D), the result is inv(D) pinv(C) inv(D).
    Returns the rank deficiency: the number of directions that M does not span.

    A NULL `diagonal` stands for the diagonal of M. A variable whose entry in it is zero is left
    out. `inverse` may be the same array as `matrix`. `may_block` allows a Cholesky factorization of
    any size, although that does not check for Ctrl-C.
    """
    cdef double* scaled = allocate(context, 2 * n * (n + 1))
    cdef double* axes = scaled + n * n
    cdef double* scale = axes + n * n
    cdef double* values = scale + n
    cdef double trace = INFINITY  # of inv(C), which bounds the eigenvalues of inv(C)
    cdef Py_ssize_t unspanned = 0, i, j
    if is_raised(&context.control.alarm, context.thread, <double>n * n * n):
        release(context, scaled)
        return 0
    for i in range(n):
        scale[i] = inverse_root(matrix[i * n + i] if diagonal == NULL else diagonal[i])
        for j in range(i + 1):
            scaled[i * n + j] = matrix[i * n + j] * (scale[i] * scale[j])
            if not isfinite(scaled[i * n + j]):
                scaled[i * n + j] = 0
        scaled[i * n + i] += scale[i] == 0
        unspanned += scale[i] == 0
    if (may_block or n <= LARGEST_CHOLESKY) and whitener(n, scaled, NULL, axes) < INFINITY:
        trace = dot(axes, axes, n * n)
    if trace * LEAST_VALUE < 1:
        gram(n, axes, inverse)
    else:
        eigh(context, n, scaled, values, axes)
        for i in range(n):
            unspanned += not values[i] > LEAST_VALUE
            values[i] = 1 / values[i] if values[i] > LEAST_VALUE else 0
        from_spectrum(context, n, values, axes, inverse)
    for i in range(n):
        for j in range(n):
            inverse[i * n + j] *= scale[i] * scale[j]
    release(context, scaled)
    return unspanned


cdef Py_ssize_t invert_spanned(Context* context, Py_ssize_t n, double* matrix) noexcept nogil:
    """Replace a positive semi-definite matrix by its pseudo-inverse; return its rank deficiency.

    The matrix is first scaled to a unit diagonal: see `invert_in_units`.
    """
    if n == 1:
        matrix[0] = 1 / matrix[0] if matrix[0] > 1e-280 else 0
        return matrix[0] == 0
    return invert_in_units(context, n, matrix, NULL, matrix, False)


cdef void take_root(Context* context, Py_ssize_t n, double* matrix) noexcept nogil:
    """Replace a covariance matrix by a square root L, such that L L' equals the matrix.

    L is the standard deviations times the symmetric root of the correlation matrix, so the
    covariance may be singular and in any units.
    """
    cdef bint is_diagonal = True
    cdef Py_ssize_t i, j
    for i in range(n * n):
        is_diagonal &= matrix[i] == 0 or i % (n + 1) == 0
    if is_diagonal:
        for i in range(n):
            matrix[i * (n + 1)] = sqrt(max(matrix[i * (n + 1)], 0.0))
        return
    cdef double* axes = allocate(context, n * (n + 2))
    cdef double* values = axes + n * n
    cdef double* scale = values + n
    if not is_aborted(context):
        for i in range(n):
            scale[i] = inverse_root(matrix[i * n + i])
            for j in range(i + 1):
                matrix[i * n + j] *= scale[i] * scale[j]
        eigh(context, n, matrix, values, axes)
        for i in range(n):
            values[i] = sqrt(max(values[i], 0.0))
        from_spectrum(context, n, values, axes, matrix)
        for i in range(n * n):
            matrix[i] = matrix[i] / scale[i // n] if scale[i // n] else 0
    release(context, axes)


cdef inline void rotate(
    Py_ssize_t n, double* one, double* other, double c, double s
) noexcept nogil:
    """Apply the Givens rotation with cosine c and sine s to two rows of length n, in place."""
    cdef Py_ssize_t j
    for j in range(n):
        one[j], other[j] = c * one[j] - s * other[j], s * one[j] + c * other[j]


cdef void complete(Py_ssize_t n, double* rows, Py_ssize_t missing) noexcept nogil:
    """Replace the zero row `missing` by a unit vector that is orthogonal to all other rows.

    The other rows must be orthonormal or zero.
    """
    cdef double* row = rows + missing * n
    cdef double least = INFINITY, covered, size
    cdef Py_ssize_t best = 0, i, j
    for j in range(n):
        covered = 0
        for i in range(n):
            covered += rows[i * n + j] ** 2
        if covered < least:
            least, best = covered, j
    row[best], size = 1, sqrt(1 - least)
    for i in range(n):
        add_scaled(row, -rows[i * n + best] * (i != missing), rows + i * n, n)
    for j in range(n):
        row[j] /= size


cdef void svd(
    Py_ssize_t n, const double* matrix, double* left, double* values, double* right
) noexcept nogil:
    """Compute the singular value decomposition matrix = left' diag(values) right, unsorted.

    `left` and `right` have orthonormal rows. Pairs of rows are rotated until they are orthogonal:
    the one-sided Jacobi method (Golub and Van Loan, Matrix Computations, 8.6.3), which suits small
    matrices.
    """
    cdef double one, other, between, ratio, tangent, c, largest = 0
    cdef bint has_rotated = True
    cdef Py_ssize_t sweeps = 0, i, j
    copy(right, matrix, n * n)
    for i in range(n * n):
        left[i] = i % (n + 1) == 0
    while has_rotated and sweeps < MOST_SWEEPS:
        has_rotated, sweeps = False, sweeps + 1
        for i in range(n):
            for j in range(i):
                one = dot(right + i * n, right + i * n, n)
                other = dot(right + j * n, right + j * n, n)
                between = dot(right + i * n, right + j * n, n)
                if fabs(between) > 4 * DBL_EPSILON * sqrt(one) * sqrt(other) > 0:
                    ratio, has_rotated = (other - one) / (2 * between), True
                    tangent = copysign(1, ratio) / (fabs(ratio) + hypot(1, ratio))
                    c = 1 / sqrt(1 + tangent * tangent)
                    rotate(n, right + i * n, right + j * n, c, c * tangent)
                    rotate(n, left + i * n, left + j * n, c, c * tangent)
    for i in range(n):
        values[i] = sqrt(dot(right + i * n, right + i * n, n))
        largest = max(largest, values[i])
    for i in range(n):
        for j in range(n):
            right[i * n + j] = right[i * n + j] / values[i] if values[i] > 1e-14 * largest else 0
    for i in range(n):
        if not values[i] > 1e-14 * largest:  # this row holds only rounding error
            complete(n, right, i)
