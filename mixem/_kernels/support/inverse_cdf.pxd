# Drawing an index with given relative probabilities.
from mixem._kernels.support.runtime cimport dot


cdef enum:
    SKIPPED_AT_ONCE = 32  # indices whose probabilities are summed by one vectorized product


cdef inline Py_ssize_t pick(
    const double* values, const double* factors, Py_ssize_t n, Py_ssize_t step, double place
) noexcept nogil:
    """Draw an index in proportion to values[i * step] * factors[i], by the inverse CDF at `place`.

    `place` lies in [0, 1). `factors` may be NULL for ones, and otherwise `step` must be 1. If no
    index has a positive probability, the result is 0.
    """
    cdef double left = 0
    cdef double value
    cdef Py_ssize_t first = 0, last = 0, i
    for i in range(n if factors == NULL else 0):
        left += values[i * step]
    left = place * (left if factors == NULL else dot(values, factors, n))
    while factors != NULL and first + SKIPPED_AT_ONCE < n:
        value = dot(values + first, factors + first, SKIPPED_AT_ONCE)
        if not value < (1 - 1e-6) * left:  # the margin leaves rounding errors to the loop below
            break
        first, left = first + SKIPPED_AT_ONCE, left - value
    for i in range(first, n):
        value = values[i * step] * (1 if factors == NULL else factors[i])
        last = i if (value > 0) & (left >= 0) else last
        left -= value
        if left < 0 and n > SKIPPED_AT_ONCE:  # for a few values, a mispredicted exit costs more
            break
    return last
