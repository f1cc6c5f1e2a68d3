# Operations that several families share: SCORE from the cache, and floors on plain variances.
from libc.string cimport memcpy, memset

from mixem._kernels.engine.operations cimport Context, Operations, Point


cdef inline void cached_score(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """SCORE: copy the gradient that the M-step has left at the front of the cache."""
    memcpy(point.vector + table.k, point.cache + table.k, (table.size - table.k) * sizeof(double))


# The remaining functions are for a parameter vector that ends in the (k, d) variances to which the
# variance floors apply.


cdef inline void last_variances(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """VARIANCES: copy the (k, d) variances from the end of the parameter vector."""
    cdef Py_ssize_t n = table.k * table.d
    memcpy(point.variances, point.theta + table.size - n, n * sizeof(double))


cdef inline void raise_last(const Operations* table, Point* point, double* theta) noexcept nogil:
    """Raise the variances that end `theta` to their floors, and mark the affected components."""
    cdef Py_ssize_t n = table.k * table.d, i
    cdef double* variances = theta + table.size - n
    memset(point.at_floor, 0, table.k)
    for i in range(n):
        if point.least[i] > 0 and variances[i] < point.least[i]:
            variances[i], point.at_floor[i // table.d] = point.least[i], True


cdef inline void raise_last_variances(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """RAISE_TO: raise the variances that end `point.vector` to their floors."""
    raise_last(table, point, point.vector)


cdef inline void floor_last_variances(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """FLOOR_UPDATE: raise the update's variances to their floors, and project the cached score.

    A variance that is at its floor, up to rounding, cannot decrease. So a negative gradient in that
    variance is set to zero.
    """
    cdef Py_ssize_t first = table.size - table.k * table.d, i
    for i in range(first, table.size):
        if point.cache[i] < 0 and point.theta[i] <= point.least[i - first] * (1 + 1e-9):
            point.cache[i] = 0
    raise_last(table, point, point.update)
