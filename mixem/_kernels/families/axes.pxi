# Symmetric matrices along orthogonal axes, which are the rows of a matrix.
from libc.math cimport copysign, fabs, hypot, sqrt
from libc.string cimport memset

from mixem._kernels.support.runtime cimport add_scaled, dot

include "eigen.pxi"


# Axis i becomes cosine * (axis i) + sine * (axis j).
cdef struct Turn:
    Py_ssize_t i
    Py_ssize_t j
    double cosine
    double sine


cdef inline double length(double a, double b) noexcept nogil:
    """hypot, which is slow, is needed only where the squares leave the range of a double."""
    cdef double square = a * a + b * b
    return sqrt(square) if 1e-290 < square < 1e290 else hypot(a, b)


cdef inline Turn half_turn(Py_ssize_t i, Py_ssize_t j, double cosine, double sine) noexcept nogil:
    """By half of the angle with this cosine and sine."""
    cdef double larger = sqrt((1 + fabs(cosine)) / 2)
    if cosine >= 0:
        return Turn(i, j, larger, sine / (2 * larger))
    return Turn(i, j, fabs(sine) / (2 * larger), copysign(larger, sine))


cdef inline void turn_pairs(
    Py_ssize_t d, const Turn* turn, double* values, Py_ssize_t across, Py_ssize_t along
) noexcept nogil:
    cdef double* first = values + turn.i * across
    cdef double* second = values + turn.j * across
    cdef double one, other
    cdef Py_ssize_t at
    for at in range(d):
        one, other = first[at * along], second[at * along]
        first[at * along] = turn.cosine * one + turn.sine * other
        second[at * along] = turn.cosine * other - turn.sine * one


cdef inline void turn_rows(Py_ssize_t d, const Turn* turn, double* axes) noexcept nogil:
    turn_pairs(d, turn, axes, d, 1)


cdef inline void turn_symmetric(Py_ssize_t d, const Turn* turn, double* values) noexcept nogil:
    turn_pairs(d, turn, values, d, 1)
    turn_pairs(d, turn, values, 1, d)


cdef bint diagonalize_by_qr(
    Py_ssize_t d, double* values, double* axes, double* scratch
) noexcept nogil:
    """False, with `values` unchanged, unless every eigenvalue is right to about seven digits. The
    likelihood's error is of second order in that. Scratch: d (d + 3)."""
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
    """The eigenvalues fall. Jacobi's method keeps the small ones of badly scaled columns, but
    beyond three columns it takes several times as long as the QR algorithm."""
    if d > 3 and diagonalize_by_qr(d, values, axes, scratch):
        return
    cdef bint turned = True
    cdef double level, skew, size
    cdef Turn turn
    cdef Py_ssize_t _sweep, i, j
    memset(axes, 0, d * d * sizeof(double))
    for i in range(d):
        axes[i * d + i] = 1
    for _sweep in range(60):
        if not turned:
            break
        turned = False
        for i in range(d):
            for j in range(i + 1, d):
                level, skew = (values[i * d + i] - values[j * d + j]) / 2, values[i * d + j]
                if level < 0 or skew * skew > 1e-31 * fabs(values[i * d + i] * values[j * d + j]):
                    size = length(level, skew)
                    turn = half_turn(i, j, level / size, skew / size)
                    turn_rows(d, &turn, axes)
                    turn_symmetric(d, &turn, values)
                    values[i * d + j] = values[j * d + i] = 0
                    turned = True


cdef void express_along(
    Py_ssize_t d, const double* axes, double* values, double* scratch
) noexcept nogil:
    """Replace values by axes values axes'."""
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
    """axes' diag(variances) axes."""
    cdef Py_ssize_t i, j, axis
    memset(values, 0, d * d * sizeof(double))
    for i in range(d):
        for axis in range(d):
            add_scaled(values + i * d, variances[axis] * axes[axis * d + i], axes + axis * d, i + 1)
        for j in range(i):
            values[j * d + i] = values[i * d + j]
