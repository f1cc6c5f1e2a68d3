# Cholesky factors and products of one component's symmetric, row-major matrices.
#
# They avoid LAPACK because they run inside parallel regions.
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memset

from mixem._kernels.support.runtime cimport add_scaled, dot


cdef inline double cholesky_row(
    Py_ssize_t d, Py_ssize_t i, const double* matrix, double* lower
) noexcept nogil:
    """Compute row i of the Cholesky factor left of its diagonal, and return its sum of squares.

    The diagonal of `lower` holds the reciprocals of the factor's diagonal.
    """
    cdef double* row = lower + i * d
    cdef Py_ssize_t j
    for j in range(i):
        row[j] = (matrix[i * d + j] - dot(row, lower + j * d, j)) * lower[j * d + j]
    return dot(row, row, i)


cdef inline double whitener(
    Py_ssize_t d, const double* matrix, const double* lowest, double* factor
) noexcept nogil:
    """Compute the inverse Cholesky factor W, with W matrix W' = I, and return log det(W).

    Returns infinity instead unless every pivot is finite and above lowest[i] / 2, or above zero if
    `lowest` is NULL.
    """
    cdef double log_determinant = 0
    cdef double product = 1  # diagonal entries whose logarithm has yet to be taken
    cdef double pivot, scale
    cdef double* row
    cdef Py_ssize_t i, j
    for i in range(d):
        pivot = matrix[i * d + i] - cholesky_row(d, i, matrix, factor)
        if not (0 if lowest == NULL else 0.5 * lowest[i]) < pivot < INFINITY:
            return INFINITY
        factor[i * d + i] = 1 / sqrt(pivot)
        product *= factor[i * d + i]
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + log(product), 1
    for i in range(d):
        row = factor + i * d
        for j in range(i):
            scale = -row[j] * row[i]
            row[j] = 0
            add_scaled(row, scale, factor + j * d, j + 1)
        for j in range(i + 1, d):
            row[j] = 0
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
