# Eigenvalues and eigenvectors of a symmetric matrix whose norm is about one. The accuracy is
# absolute, not relative. Householder reflections make the matrix tridiagonal, and QR steps with
# Wilkinson's shift make it diagonal (Golub and Van Loan, Matrix Computations, 8.3).
from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memset

from mixem._kernels.support.runtime cimport add_scaled, dot


cdef void tridiagonalize(
    Py_ssize_t d, double* values, double* diagonal, double* subdiagonal, double* work
) noexcept nogil:
    """Reduce the symmetric `values` to tridiagonal form, written to `diagonal` and `subdiagonal`.

    Row i of `values` keeps, right of the diagonal, the vector v of its reflection I - v v'.
    """
    cdef double* v
    cdef double* rest
    cdef double tail, scale
    cdef Py_ssize_t i, j, n
    for i in range(d):
        n, v, rest = d - i - 1, values + i * d + i + 1, values + (i + 1) * (d + 1)
        diagonal[i] = values[i * d + i]
        subdiagonal[i] = v[0] if n else 0
        tail = dot(v + 1, v + 1, n - 1) if n > 1 else 0
        if tail < 1e-40:
            memset(v, 0, n * sizeof(double))
            continue
        subdiagonal[i] = -copysign(sqrt(v[0] * v[0] + tail), v[0])
        v[0] -= subdiagonal[i]
        scale = sqrt(2 / (v[0] * v[0] + tail))
        for j in range(n):
            v[j] *= scale
        for j in range(n):
            work[j] = dot(rest + j * d, v, n)
        add_scaled(work, -0.5 * dot(work, v, n), v, n)
        for j in range(n):
            add_scaled(rest + j * d, -v[j], work, n)
            add_scaled(rest + j * d, -work[j], v, n)


cdef void shifted_step(
    Py_ssize_t d, Py_ssize_t first, Py_ssize_t last, double* diagonal, double* subdiagonal,
    double* axes,
) noexcept nogil:
    """Take one implicit QR step, with Wilkinson's shift, on an unreduced tridiagonal block.

    The bulge is chased from row `first` to row `last`, and the rotations are applied to `axes`.
    """
    cdef double half = (diagonal[last - 1] - diagonal[last]) / 2
    cdef double square = subdiagonal[last - 1] * subdiagonal[last - 1]
    cdef double shift = diagonal[last] - square / (half + copysign(sqrt(half**2 + square), half))
    cdef double x = diagonal[first] - shift
    cdef double bulge = subdiagonal[first]
    cdef double size, c, s, one, other, between
    cdef double* row
    cdef Py_ssize_t i, j
    for i in range(first, last):
        size = sqrt(x * x + bulge * bulge)
        if size == 0:
            return
        c, s = x / size, bulge / size
        if i > first:
            subdiagonal[i - 1] = size
        one, other, between = diagonal[i], diagonal[i + 1], subdiagonal[i]
        diagonal[i] = c * c * one + 2 * c * s * between + s * s * other
        diagonal[i + 1] = one + other - diagonal[i]
        x = subdiagonal[i] = c * s * (other - one) + (c * c - s * s) * between
        if i + 1 < last:
            bulge = s * subdiagonal[i + 1]
            subdiagonal[i + 1] *= c
        row = axes + i * d
        for j in range(d):
            one, other = row[j], row[d + j]
            row[j] = c * one + s * other
            row[d + j] = c * other - s * one


cdef void eigen(
    Py_ssize_t d, double* values, double* diagonal, double* axes, double* scratch
) noexcept nogil:
    """Write a symmetric matrix's eigenvalues to `diagonal` and its eigenvectors to `axes`.

    The eigenvectors are rows, and are not sorted. The matrix `values` is overwritten, and `scratch`
    holds 2 d doubles.
    """
    cdef double* subdiagonal = scratch
    cdef double* row
    cdef const double* v
    cdef Py_ssize_t last = d - 1
    cdef Py_ssize_t _step, first, i, j
    tridiagonalize(d, values, diagonal, subdiagonal, scratch + d)
    memset(axes, 0, d * d * sizeof(double))
    for i in range(d - 1, -1, -1):
        axes[i * d + i], v = 1, values + i * d + i + 1
        for j in range(i + 1, d):
            row = axes + j * d + i + 1
            add_scaled(row, -dot(row, v, d - i - 1), v, d - i - 1)
    for _step in range(30 * d):  # about two steps per eigenvalue are usual
        while last > 0 and fabs(subdiagonal[last - 1]) <= 8 * DBL_EPSILON:
            last -= 1
        if last == 0:
            return
        first = last - 1
        while first > 0 and fabs(subdiagonal[first - 1]) > 8 * DBL_EPSILON:
            first -= 1
        shifted_step(d, first, last, diagonal, subdiagonal, axes)
