# Checks of the arrays that a C caller passes, shared by c_api/ and plans/.
from libc.math cimport INFINITY
from libc.stddef cimport ptrdiff_t


cdef inline bint is_distribution(const double* weights, ptrdiff_t k) noexcept nogil:
    """Return whether the k weights are non-negative and sum to 1, to within 1e-6."""
    cdef double total = 0
    cdef ptrdiff_t c
    for c in range(k):
        total += weights[c] if weights[c] >= 0 else INFINITY
    return abs(total - 1) <= 1e-6
