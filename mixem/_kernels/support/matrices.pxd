# Cholesky factors and products of one component's symmetric, row-major matrices.
#
# They avoid LAPACK because they run inside parallel regions.
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memset

from mixem._kernels.support.runtime cimport add_scaled, dot


cdef inline double cholesky_row(
    Py_ssize_t d, Py_ssize_t i, const double* matrix, double* lower
) noexcept nogil:
    """Compute row i of the factorization matrix = L D L', where L is unit lower triangular.

    `lower` holds L below its diagonal. On its diagonal the caller stores 1 / D, the reciprocals of
    the pivots. Returns the part of matrix[i, i] that the earlier rows explain, which leaves the
    pivot D[i]. This form needs no square root, whose latency would be most of the time for small d.
    """
    cdef double* row = lower + i * d
    cdef double explained = 0
    cdef double unscaled
    cdef Py_ssize_t j
    for j in range(i):
        row[j] = matrix[i * d + j] - dot(row, lower + j * d, j)
    for j in range(i):
        unscaled = row[j]
        row[j] = unscaled * lower[j * d + j]
        explained += unscaled * row[j]
    return explained


cdef inline double whitener(
    Py_ssize_t d, const double* matrix, const double* lowest, double* factor
) noexcept nogil:
    """Compute the inverse Cholesky factor W, with W matrix W' = I, and return log det(W).

    Returns infinity instead unless every pivot is finite and above lowest[i] / 2, or above zero if
    `lowest` is NULL.
    """
    return weighted_whitener(d, matrix, lowest, factor, 1)


cdef inline double weighted_whitener(
    Py_ssize_t d, const double* matrix, const double* lowest, double* factor, double weight
) noexcept nogil:
    """Compute W = D^(-1/2) L^-1 as `whitener` says, but return log(weight * det(W))."""
    cdef double log_determinant = 0
    cdef double product = weight  # factors whose logarithm has yet to be taken
    cdef double pivot, scale
    cdef double* row
    cdef Py_ssize_t i, j
    for i in range(d):
        pivot = matrix[i * d + i] - cholesky_row(d, i, matrix, factor)
        if not (0 if lowest == NULL else 0.5 * lowest[i]) < pivot < INFINITY:
            return INFINITY
        factor[i * d + i] = 1 / pivot
    for i in range(d):  # invert L
        row = factor + i * d
        for j in range(i):
            row[j] = -row[j]
            add_scaled(row, row[j], factor + j * d, j)
    for i in range(d):
        row = factor + i * d
        row[i] = scale = sqrt(row[i])
        for j in range(i):
            row[j] *= scale
        for j in range(i + 1, d):
            row[j] = 0
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + log(product), 1
        product *= scale
    return log_determinant + log(product)


cdef inline void gram(Py_ssize_t d, const double* lower, double* product) noexcept nogil:
    """Compute product = lower' lower. For the result of `whitener`, that is the inverse matrix."""
    cdef Py_ssize_t row, i, j
    memset(product, 0, d * d * sizeof(double))
    for i in range(d):
        for row in range(i, d):
            add_scaled(product + i * d, lower[row * d + i], lower + row * d, i + 1)
        for j in range(i):
            product[j * d + i] = product[i * d + j]


cdef inline void sandwich(
    Py_ssize_t d, double scale, const double* outer, double* inner, double* scratch
) noexcept nogil:
    """Replace `inner` by scale * outer inner outer, where both matrices are symmetric."""
    cdef Py_ssize_t i, j
    for i in range(d):
        for j in range(d):
            scratch[i * d + j] = dot(outer + i * d, inner + j * d, d)
    # Averaging keeps the rounding errors of an ill-conditioned product out of the directions
    # that matter. Mirroring one triangle would not.
    for i in range(d):
        for j in range(i + 1):
            inner[i * d + j] = inner[j * d + i] = 0.5 * scale * (
                dot(scratch + i * d, outer + j * d, d) + dot(scratch + j * d, outer + i * d, d)
            )
