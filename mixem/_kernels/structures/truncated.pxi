# The mixing weights w of independent rows that each have their own truncation window.
#
# The statistics are the k counts n_c, and then the k counts e_c that would be expected from the
# rows' windows alone. The gradient in w_c is (n_c - e_c) / w_c. The M-step sets w_c in proportion
# to w_c n_c / e_c, which is the exact maximum if all rows have the same window.


cdef inline double over_expected(
    const Operations* table, const Point* point, Py_ssize_t c, double value
) noexcept nogil:
    """Return `value` / e_c, or zero if component c lies outside all windows."""
    cdef double expected = point.statistics[table.k + c]
    return value / expected if expected > 0 else 0


cdef void maximize_truncated(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(table.k):
        context.scratch[c] = over_expected(table, point, c, point.theta[c] * point.statistics[c])
    cdef const unsigned char* is_free = (<const Independent*>table).is_free
    share_out(table.k, is_free, point.theta, context.scratch, point.update)


cdef void truncated_score(const Operations* table, Context* _context, Point* point) noexcept nogil:
    cdef const double* expected = point.statistics + table.k
    cdef Py_ssize_t c
    for c in range(table.k):
        point.vector[c] = (
            (point.statistics[c] - expected[c]) / point.theta[c] if expected[c] > 0 else 0
        )


cdef void truncated_step(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """Carry out PRECONDITION: multiply `vector` by S diag(1 / e) S, where S = diag(w) - w w' is the
    derivative of the weights in their logarithms."""
    cdef double* vector = point.vector
    cdef double mean = dot(point.theta, vector, table.k)
    cdef Py_ssize_t c
    for c in range(table.k):
        vector[c] = over_expected(table, point, c, point.theta[c] * (vector[c] - mean))
    mean = dot(point.theta, vector, table.k)
    for c in range(table.k):
        vector[c] = point.theta[c] * (vector[c] - mean)


cdef class TruncatedRows(IndependentRows):
    """The M-step of the mixing weights when each row has its own truncation window."""

    def __cinit__(self, k, size, n_statistics, *_arguments):
        cdef Operations* table = &self.structure.operations
        require(n_statistics == 2 * k, "size")
        table.functions[<int>MAXIMIZE] = maximize_truncated
        table.functions[<int>SCORE] = truncated_score
        table.functions[<int>PRECONDITION] = truncated_step
