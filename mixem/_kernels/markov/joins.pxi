# Where a long series is cut, the messages that pass from one stretch to the next.
#
# A stretch takes the message that enters it to the one that leaves through a product of k x k
# matrices. That is built from the end where the message leaves. A chain forgets, so after some tens
# of rows its columns are proportional to rounding, and the other rows cannot change the result.
from libc.math cimport INFINITY, exp, fabs
from libc.string cimport memcpy, memset

from mixem._kernels.runtime cimport add_scaled, dot


cdef inline bint has_forgotten(const double* product, Py_ssize_t k) noexcept nogil:
    cdef double crossed
    cdef Py_ssize_t i, j
    for i in range(1, k):
        for j in range(1, k):
            crossed = product[i * k] * product[j]
            if fabs(product[i * k + j] * product[0] - crossed) > 1e-13 * crossed:
                return False
    return True


cdef inline void multiply_through(
    const Stretch* own, Py_ssize_t k, Py_ssize_t stride, bint is_forward, double* product,
    double* scratch,
) noexcept nogil:
    """product: out (k, k). scratch: (2 + k, k)."""
    cdef double* density = scratch
    cdef double* row = scratch + k
    cdef double* step = scratch + 2 * k
    cdef const double* logs
    cdef double top, total
    cdef Py_ssize_t i, j, t
    for i in range(k):
        for j in range(k):
            step[i * k + j] = own.transition[j * k + i if is_forward else i * k + j]
    memcpy(product, step, k * k * sizeof(double))
    for t in range(own.rows):
        logs, top, total = own.joint + (own.rows - 1 - t if is_forward else t), -INFINITY, 0
        for j in range(k):
            top = max(top, logs[j * stride])
        for j in range(k):
            density[j] = logs[j * stride] - top if top > -INFINITY else 0
            density[j] = exp(density[j]) if density[j] > -230 else 0
            total += product[j] * density[j]
        for j in range(k):
            density[j] /= total
        for i in range(k):
            for j in range(k):
                row[j] = product[i * k + j] * density[j]
            if t == own.rows - 1:
                memcpy(product + i * k, row, k * sizeof(double))
                continue
            memset(product + i * k, 0, k * sizeof(double))
            for j in range(k):
                add_scaled(product + i * k, row[j], step + j * k, k)
        if t % 4 == 3 and t < own.rows - 1 and has_forgotten(product, k):
            return


cdef inline void pass_on(
    const double* product, const double* entering, Py_ssize_t k, double* leaving
) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(k):
        leaving[i] = dot(product + i * k, entering, k)
        total += leaving[i]
    for i in range(k):
        leaving[i] /= total


cdef inline void count_crossing(
    const Stretch* earlier, Stretch* own, Py_ssize_t k
) noexcept nogil:
    """Add the transition into a stretch's first row to its results."""
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(k):
            own.result[1 + k + i * k + j] += (
                earlier.last[i] * own.transition[i * k + j] * (own.result[1 + j] / own.before[j])
            )
