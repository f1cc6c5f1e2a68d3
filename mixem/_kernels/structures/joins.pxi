# The joins of a long series that is divided into segments: the forward and backward messages that
# pass from one segment to the next.
#
# A segment maps the message that enters it to the one that leaves by a product of k x k matrices,
# one for each row. The product is built from the end where the message leaves. A chain forgets its
# past, so after some tens of rows the product's columns are proportional up to rounding, and the
# remaining rows cannot change the result.
#
# With `in_logs`, the same code serves the Viterbi path: it works on logarithms, with the maximum in
# place of the sum.
from libc.math cimport INFINITY, exp, fabs, log

from mixem._kernels.support.runtime cimport Alarm, dot, is_raised


cdef inline double times(bint in_logs, double a, double b) noexcept nogil:
    return a + b if in_logs else a * b


cdef inline double over(bint in_logs, double a, double b) noexcept nogil:
    return a - b if in_logs else a / b


cdef inline double inner(
    bint in_logs, const double* one, const double* other, Py_ssize_t k
) noexcept nogil:
    """Return the dot product of two k-vectors, or with `in_logs` max_j (one[j] + other[j])."""
    cdef double total = -INFINITY
    cdef Py_ssize_t j
    if not in_logs:
        return dot(one, other, k)
    for j in range(k):
        total = max(total, one[j] + other[j])
    return total


cdef inline bint has_forgotten(bint in_logs, const double* product, Py_ssize_t k) noexcept nogil:
    """Return whether `product` has rank one up to rounding, so further rows cannot matter."""
    cdef double crossed, error
    cdef Py_ssize_t i, j
    for i in range(1, k):
        for j in range(1, k):
            crossed = times(in_logs, product[i * k], product[j])
            error = fabs(times(in_logs, product[i * k + j], product[0]) - crossed)
            if error > 1e-13 * (1 + fabs(crossed) if in_logs else crossed):
                return False
    return True


cdef inline void multiply_through(
    bint in_logs, const Segment* segment, Py_ssize_t k, Py_ssize_t stride, bint is_forward,
    double* product, double* scratch, Alarm* alarm, int thread,
) noexcept nogil:
    """Write the matrix `product` (k, k) that carries a message through a segment, up to a factor.

    A forward message of the Viterbi algorithm goes only as far as the segment's last row. Any other
    message goes on to the adjacent row beyond the segment. `scratch` is (2 + k, k).
    """
    cdef Py_ssize_t rows = segment.rows - (in_logs and is_forward)
    cdef double* density = scratch
    cdef double* row = scratch + k
    cdef double* columns = scratch + 2 * k
    cdef const double* logs
    cdef double top
    cdef Py_ssize_t i, j, t
    for i in range(k):
        for j in range(k):
            top = segment.transition[j * k + i if is_forward else i * k + j]
            product[i * k + j] = columns[j * k + i] = log(top) if in_logs else top
    for t in range(rows):
        if t % 4 == 0 and is_raised(alarm, thread, 8.0 * k * k * (k + 20)):
            return
        logs, top = segment.joint + (rows - 1 - t if is_forward else t), -INFINITY
        for j in range(k):
            top = max(top, logs[j * stride])
        for j in range(k):
            density[j] = max(-INFINITY, logs[j * stride] - top) if top > -INFINITY else 0
            if not in_logs:
                density[j] = exp(density[j]) if density[j] > -230 else 0
        top = inner(in_logs, product, density, k)
        for j in range(k):
            density[j] = over(in_logs, density[j], top)
        for i in range(k):
            for j in range(k):
                row[j] = times(in_logs, product[i * k + j], density[j])
            for j in range(k):
                product[i * k + j] = (
                    row[j] if t == rows - 1 else inner(in_logs, row, columns + j * k, k)
                )
        if t % 4 == 3 and t < rows - 1 and has_forgotten(in_logs, product, k):
            return


cdef inline void pass_on(
    bint in_logs, const double* product, const double* entering, Py_ssize_t k, double* leaving
) noexcept nogil:
    """Carry a message through a segment: leaving = product * entering, normalized.

    The result sums to one, or with `in_logs` has zero as its first entry.
    """
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(k):
        leaving[i] = inner(in_logs, product + i * k, entering, k)
        total += leaving[i]
    total = leaving[0] if in_logs else total
    for i in range(k):
        leaving[i] = over(in_logs, leaving[i], total)


cdef inline void pin_last_state(
    Segment* segment, Segment* following, Py_ssize_t k, Py_ssize_t stride
) noexcept nogil:
    """Fix the Viterbi state of a segment's last row, in its `after` and in `following.before`.

    On entry, `following.before` holds the forward message to that row. Each segment then finds its
    path between two fixed states, so the paths fit together even where several are equally likely.
    """
    cdef double best = -INFINITY
    cdef double value
    cdef Py_ssize_t state = 0
    cdef Py_ssize_t c
    for c in range(k):
        value = (
            following.before[c] + segment.joint[c * stride + segment.rows - 1] + segment.after[c]
        )
        if value > best:
            best, state = value, c
    for c in range(k):
        segment.after[c] = 0 if c == state else -INFINITY
        following.before[c] = log(segment.transition[state * k + c])


cdef inline void count_crossing(
    const Segment* earlier, Segment* segment, Py_ssize_t k
) noexcept nogil:
    """Add the expected transition from `earlier` into a segment's first row to its counts.

    For the states i and j it is filtered_i * P_ij * smoothed_j / predicted_j.
    """
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(k):
            segment.result[1 + k + i * k + j] += (
                earlier.last[i] * segment.transition[i * k + j]
                * (segment.result[1 + j] / segment.before[j])
            )
