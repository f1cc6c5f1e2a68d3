# Plane rotations and eigendecompositions of symmetric (d, d) matrices, for eigendecomposed.pyx.
# Throughout, `axes` is an orthogonal matrix whose rows are the axes.
from libc.math cimport copysign, fabs, hypot, sqrt
from libc.string cimport memset

from mixem._kernels.support.runtime cimport add_scaled, dot

include "eigen.pxi"


# A plane (Givens) rotation, which replaces axis i by cosine * (axis i) + sine * (axis j).
cdef struct Rotation:
    Py_ssize_t i
    Py_ssize_t j
    double cosine
    double sine


cdef inline double length(double a, double b) noexcept nogil:
    """Return sqrt(a^2 + b^2), using the slow `hypot` only near underflow or overflow."""
    cdef double square = a * a + b * b
    return sqrt(square) if 1e-290 < square < 1e290 else hypot(a, b)


cdef inline Rotation half_rotation(
    Py_ssize_t i, Py_ssize_t j, double cosine, double sine
) noexcept nogil:
    """Return the rotation of axes i and j by half the angle that has this cosine and sine."""
    cdef double larger = sqrt((1 + fabs(cosine)) / 2)
    if cosine >= 0:
        return Rotation(i, j, larger, sine / (2 * larger))
    return Rotation(i, j, fabs(sine) / (2 * larger), copysign(larger, sine))


cdef inline void rotate_pairs(
    Py_ssize_t d, const Rotation* rotation, double* values, Py_ssize_t across, Py_ssize_t along
) noexcept nogil:
    """Apply a plane rotation to two rows, or to two columns, of a (d, d) matrix in place.

    `across` is the stride between the rows or columns, and `along` is the stride within one.
    """
    cdef double* first = values + rotation.i * across
    cdef double* second = values + rotation.j * across
    cdef double one, other
    cdef Py_ssize_t at
    for at in range(d):
        one, other = first[at * along], second[at * along]
        first[at * along] = rotation.cosine * one + rotation.sine * other
        second[at * along] = rotation.cosine * other - rotation.sine * one


cdef inline void rotate_rows(Py_ssize_t d, const Rotation* rotation, double* axes) noexcept nogil:
    rotate_pairs(d, rotation, axes, d, 1)


cdef inline void rotate_symmetric(
    Py_ssize_t d, const Rotation* rotation, double* values
) noexcept nogil:
    """Replace the symmetric matrix S in `values` by R S R', where R is the rotation."""
    rotate_pairs(d, rotation, values, d, 1)
    rotate_pairs(d, rotation, values, 1, d)


cdef bint diagonalize_by_qr(
    Py_ssize_t d, double* values, double* axes, double* scratch
) noexcept nogil:
    """Diagonalise `values` as `diagonalize` does, but by the QR algorithm.

    Returns False, with `values` unchanged, unless every eigenvalue is accurate to about seven
    digits. The error of the likelihood is of second order in that of the eigenvalues. `scratch`
    holds d (d + 3) doubles.
    """
    cdef double* spectrum = scratch + d * d
    cdef double trace = 0
    cdef Py_ssize_t i, j, largest
    for i in range(d):
        trace += values[i * d + i]
    for i in range(d):
        if not values[i * d + i] > 1e-8 * trace:
            return False
    for i in range(d * d):
        scratch[i] = values[i] / trace
    eigen(d, scratch, spectrum, axes, spectrum + d)
    for i in range(d):
        largest = i
        for j in range(i + 1, d):
            largest = j if spectrum[j] > spectrum[largest] else largest
        if not spectrum[largest] > 1e-8:
            return False
        spectrum[i], spectrum[largest] = spectrum[largest], spectrum[i]
        for j in range(d):
            axes[i * d + j], axes[largest * d + j] = axes[largest * d + j], axes[i * d + j]
    memset(values, 0, d * d * sizeof(double))
    for i in range(d):
        values[i * d + i] = trace * spectrum[i]
    return True


cdef void diagonalize(Py_ssize_t d, double* values, double* axes, double* scratch) noexcept nogil:
    """Replace the symmetric `values` by the diagonal matrix of its eigenvalues, largest first.

    The rows of `axes` receive the eigenvectors. Jacobi's method keeps the small eigenvalues of
    badly scaled columns accurate, but for d > 3 it takes several times as long as the QR algorithm,
    which is therefore tried first.
    """
    if d > 3 and diagonalize_by_qr(d, values, axes, scratch):
        return
    cdef bint has_rotated = True
    cdef double level, skew, size
    cdef Rotation rotation
    cdef Py_ssize_t _sweep, i, j
    memset(axes, 0, d * d * sizeof(double))
    for i in range(d):
        axes[i * d + i] = 1
    for _sweep in range(60):
        if not has_rotated:
            break
        has_rotated = False
        for i in range(d):
            for j in range(i + 1, d):
                level, skew = (values[i * d + i] - values[j * d + j]) / 2, values[i * d + j]
                if level < 0 or skew * skew > 1e-31 * fabs(values[i * d + i] * values[j * d + j]):
                    size = length(level, skew)
                    rotation = half_rotation(i, j, level / size, skew / size)
                    rotate_rows(d, &rotation, axes)
                    rotate_symmetric(d, &rotation, values)
                    values[i * d + j] = values[j * d + i] = 0
                    has_rotated = True


cdef void express_along(
    Py_ssize_t d, const double* axes, double* values, double* scratch
) noexcept nogil:
    """Express the symmetric matrix S in `values` in the basis `axes`: S becomes axes S axes'."""
    cdef Py_ssize_t i, j
    for i in range(d):
        for j in range(d):
            scratch[i * d + j] = dot(axes + i * d, values + j * d, d)
    for i in range(d):
        for j in range(i + 1):
            values[i * d + j] = values[j * d + i] = dot(scratch + i * d, axes + j * d, d)


cdef void compose(
    Py_ssize_t d, const double* axes, const double* variances, double* values
) noexcept nogil:
    """Write the covariance matrix axes' diag(variances) axes to `values`."""
    cdef Py_ssize_t i, j, axis
    memset(values, 0, d * d * sizeof(double))
    for i in range(d):
        for axis in range(d):
            add_scaled(values + i * d, variances[axis] * axes[axis * d + i], axes + axis * d, i + 1)
        for j in range(i):
            values[j * d + i] = values[i * d + j]
